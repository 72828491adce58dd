"""Matrices in memory, whose ids are positions: their cells as batches, and dense arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import psutil
import pyarrow as pa

from ..._errors import InputError
from ..entries import BATCH_ENTRIES, NO_VALUES
from ..faults import Faults, Serials, option, warn
from ..notation import Notation
from ..options import ReadOptions
from ..source import Batch, Source
from ..values import read_values
from .weights import weights_of_shape

MAX_SIDE = 2**31 - 1
_BYTES_A_SIDE = 32  # the least that a store and a fit hold for each row and each column
FILL_CURE = "To fill its gaps as it is, use fill(data, rank)."


def checked_shape(name: str, shape: Any) -> tuple[int, int]:
    """A declared shape, refused before anything of its size is allocated."""
    if len(shape) != 2:
        cure = f" {FILL_CURE}" if len(shape) > 2 else ""
        raise InputError(f"{name} has the shape {tuple(shape)}. A matrix needs two dimensions.{cure}")
    m, n = map(int, shape)
    if min(m, n) < 0:
        raise InputError(f"{name} declares the impossible shape {m} x {n}. Write it again.")
    if max(m, n) > MAX_SIDE or (m + n) * _BYTES_A_SIDE > psutil.virtual_memory().total:
        raise InputError(
            f"{name} declares {m:,} x {n:,}, too many rows or columns for this machine to hold (at most "
            f"{MAX_SIDE:,} a side, at {_BYTES_A_SIDE} bytes each). If most are empty, give the entries as "
            "triplets, where only the ids that occur count."
        )
    return m, n


def check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind == "c":
        raise InputError(f"{name} is complex, and only real matrices can be completed. Take its real part.")
    if dtype.kind not in "biufO":
        raise InputError(f"{name} holds values of type {dtype}. Convert it to numbers, with NaN for gaps.")


def check_indices(matrix: Any) -> None:
    """For a compressed sparse matrix from a file, since SciPy's conversions check no bounds."""
    if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
        raise ValueError("its index pointers decrease")
    matrix.check_format(full_check=True)


class Cells:
    """Makes batches from the positions and values of a matrix's cells."""

    def __init__(self, name: str, shape: Any, options: ReadOptions, pairs: bool) -> None:
        if options.layout == "pairs" and not pairs:
            raise InputError(f"{name} is a matrix, and the layout pairs is for tables of ids. Leave it out.")
        self.name, self.shape, self._pairs = name, checked_shape(name, shape), pairs
        self._notation, self._skip = Notation.of(options), options.skip_bad_lines
        self._weighted = options.weight_values is not None

    def of_block(self, shape: tuple[int, int]) -> Cells:
        """The same for one block of the matrix, with positions within it."""
        block = copy(self)
        block.name, block.shape = f"a block of {self.name}", shape
        return block

    def source(self, parts: list[Callable[[], Iterator[Batch]]], **details: Any) -> Source:
        return Source(self.name, parts, shape=self.shape, weighted=self._weighted, **details)

    def scattered(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, weights: Any = None) -> Batch:
        """``weights`` has one weight for each value, or is a function of the rows and the columns."""
        for positions, size in zip((rows, cols), self.shape, strict=True):
            if len(positions) and not (positions.min() >= 0 and positions.max() < size):
                raise InputError(f"{self.name} has entries outside its shape {self.shape}. Build it again.")
        weights = weights(rows, cols) if callable(weights) else weights
        return self._batch(values, weights, lambda k: (rows[k], cols[k]))

    def consecutive(self, values: np.ndarray, start: int, fortran: bool = False) -> Batch:
        """Cells from the flat position ``start`` on, by rows or (``fortran``) by columns."""
        line = self.shape[0] if fortran else self.shape[1]
        step = -1 if fortran else 1
        return self._batch(values, None, lambda k: np.divmod(start + np.arange(len(values))[k], line)[::step])

    def block(self, array: np.ndarray, weights: Any, top: int = 0, left: int = 0) -> Iterator[Batch]:
        """The cells of a dense or masked block whose corner is at ``top``, ``left``."""
        height = max(1, BATCH_ENTRIES // max(array.shape[1], 1))
        for i in range(0, array.shape[0], height):
            for j in range(0, array.shape[1], BATCH_ENTRIES):
                window = slice(i, i + height), slice(j, j + BATCH_ENTRIES)
                yield self._tile(
                    array[window], None if weights is None else weights[window], top + i, left + j
                )

    def _tile(self, tile: np.ndarray, weights: Any, top: int, left: int) -> Batch:
        values = np.asarray(tile).ravel()
        if np.ma.is_masked(tile):
            values = np.where(np.ma.getmaskarray(tile).ravel(), np.nan, values)

        def place(k: Any) -> tuple[Any, Any]:
            i, j = np.divmod(np.arange(len(values))[k], tile.shape[1])
            return i + top, j + left

        if weights is not None:
            weights = (weights.toarray() if hasattr(weights, "toarray") else weights).ravel()
        return self._batch(values, weights, place)

    def _batch(self, values: np.ndarray, weights: Any, place: Callable[[Any], Any]) -> Batch:
        faults = Faults(lambda k: "{}, row {}, column {}".format(self.name, *place(k)), skip=self._skip)
        numbers, bad, weights = read_values(values, weights, Serials(0, len(values)), self._notation, faults)
        bad_cells = faults.settle()
        absent = np.isnan(numbers) | bad if bad_cells else np.isnan(numbers)
        left_out = int(np.count_nonzero(absent))
        kept = np.flatnonzero(~absent) if left_out else slice(None)
        rows, cols = (pa.array(positions.astype(np.int64, copy=False)) for positions in place(kept))
        numbers, weights = (
            NO_VALUES if self._pairs else numbers[kept],
            None if weights is None else weights[kept],
        )
        return Batch(rows, cols, numbers, left_out - bad_cells, bad_cells, weights)


def open_dense(array: np.ndarray, name: str, options: ReadOptions, pairs: bool) -> Source:
    check_real(name, array.dtype)
    cells = Cells(name, array.shape, options, pairs)
    warn_of_triplets(name, array, options)
    weights = options.weight_values
    weights = None if weights is None else weights_of_shape(name, weights, array.shape, sparse=True)
    return cells.source([partial(cells.block, array, weights)], entries_hint=array.size)


def warn_of_triplets(name: str, head: np.ndarray, options: ReadOptions) -> None:
    """An array is a matrix, but one of three or four columns with no gaps may have been meant as a table."""
    if options.layout != "auto" or options.missing or head.shape[1] not in (3, 4) or len(head) < 20:
        return
    head = head[:1000]
    if head.dtype.kind in "iuf" and not np.ma.is_masked(head) and np.isfinite(head).all():
        ids = head[:, :2]
        if (ids % 1 == 0).all() and ids.min() >= 0 and np.ptp(ids, axis=0).all():
            warn(
                f"{name} is read as a matrix with {head.shape[1]} columns. If each of its rows is a row id, "
                f"a column id and a value, use {option('layout', 'triplets')}."
            )
