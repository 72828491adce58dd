"""The seam between the solver and the long side: handles on arrays that have a row for each stored row.

A fit with a penalty touches its row factor only through ``Rows``. Every function here is applied block by
block and never alters its arguments, and every sum follows the tree of ``tree.py``. So the bits are the same
wherever the arrays live. ``GatheredRows`` keeps them in this process, and ``resident/`` on the workers.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from .._folders.tall import Tall
from .._kernels import layout
from .._runtime.blas import one_blas_thread
from .._runtime.machine import local_threads
from .._store.matrix import Matrix
from .plan import SMALL
from .tree import Sums, tree_sum
from .work import Operand, Pass, PassResult, RowOperand


class RowFactor(Protocol):
    """An m x width array that never changes. As an argument below, it stands for one block's rows."""

    def array(self) -> Any:
        """A NumPy array; or a ``Tall`` one, which costs nothing until it is read."""


class Rows(Protocol):
    """A ``lasting`` array serves a whole fit, so it is worth keeping near the entries.

    The ``dtype`` of a new array is by default that of the view.
    """

    def sweep(self, work: Pass, lasting: bool = False) -> tuple[Sums, RowFactor]:
        """A pass over the entries."""

    def map(
        self, function: Callable[..., Any], width: int, *args: Any, lasting: bool = False, dtype: Any = None
    ) -> RowFactor:
        """``function(out, *args)`` fills each block of a new array. The work may wait until it is needed."""

    def sum(self, function: Callable[..., Sums], *args: Any) -> Sums:
        """The sum of ``function(*args)`` over the blocks."""

    def place(
        self, rows_at: Callable[[slice], np.ndarray], width: int, lasting: bool = False, dtype: Any = None
    ) -> RowFactor:
        """An array that this process supplies a block at a time, padded with zeros to ``width``."""


class Flat(Tall):
    """A ``Tall`` array of one column, without its second axis."""

    def __init__(self, column: Tall) -> None:
        self.column = column
        pieces = [partial(_flat_piece, column, k) for k in range(len(column.starts) - 1)]
        super().__init__(column.starts, pieces, (), column.dtype)


def _flat_piece(column: Tall, k: int) -> np.ndarray:
    return column.loaders[k]()[:, 0]


def flat(column: Any) -> Any:
    return Flat(column) if isinstance(column, Tall) else column[:, 0]


def saved_form(array: Any) -> Any:
    """A ``Tall`` array that is on the workers, as one that is in their shared folder."""
    return array.settled() if hasattr(array, "settled") else array


class Gathered(RowOperand):
    def array(self) -> np.ndarray:
        return self.value


class GatheredRows:
    """Passes carry the rows to the entries and back. All else runs on this machine's threads."""

    def __init__(self, matrix: Matrix, run: Callable[[Pass], PassResult]) -> None:
        self.dtype = np.dtype(np.float64)  # the view's
        self._height, self._run = matrix.shape[0], run
        self._blocks = [slice(*bounds) for bounds in pairwise(matrix.row_starts.tolist())]
        threads = 1 if matrix.n_entries < SMALL else min(local_threads(), len(self._blocks))
        self._pool = ThreadPoolExecutor(threads, "r2rils-rows") if threads > 1 else None

    def sweep(self, work: Pass, lasting: bool = False) -> tuple[Sums, RowFactor]:
        sums, rows = self._run(work)
        return sums, Gathered(rows, lasting)

    def map(
        self, function: Callable[..., Any], width: int, *args: Any, lasting: bool = False, dtype: Any = None
    ) -> RowFactor:
        out = Gathered(self._empty(width, dtype), lasting)
        self._each(function, (out, *args))
        return out

    def sum(self, function: Callable[..., Sums], *args: Any) -> Sums:
        return tree_sum(self._each(function, args), len(self._blocks))

    def place(
        self, rows_at: Callable[[slice], np.ndarray], width: int, lasting: bool = False, dtype: Any = None
    ) -> RowFactor:
        out = self._empty(width, dtype)
        for rows in self._blocks:
            out[rows] = layout.padded(rows_at(rows), width, out.dtype)
        return Gathered(out, lasting)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def _empty(self, width: int, dtype: Any) -> np.ndarray:
        return layout.empty((self._height, width), dtype or self.dtype)

    def _each(self, function: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
        def call(rows: slice) -> Any:
            with one_blas_thread():
                return function(*(arg.for_rows(rows) if isinstance(arg, Operand) else arg for arg in args))

        return list((map if self._pool is None else self._pool.map)(call, self._blocks))
