"""Sums over the columns, at a cost for each block that does not grow with their number.

A pass adds each entry's share to its column's row of an n x r array, one array for each block. Where the
columns outnumber a block's entries, to zero that array and add it to another would cost more than the pass.
So only the rows of the block's own columns are added. They are set to zero as they are read, and the array
serves the next block. The other rows would add zeros, so the bits are those of the whole sum.
"""

from __future__ import annotations

import math
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._kernels import layout
from .._kernels.touched import move_rows, touched_columns
from .tree import Sums

LEAST_BYTES = 2**22  # a smaller array stays in the cache, and is made afresh


class SpareArrays:
    """Arrays of zeros, of the shape that was last asked for. They are no more than were in use at once."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []
        self._lock = threading.Lock()

    def take(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        with self._lock:
            self._arrays = [array for array in self._arrays if array.shape == shape and array.dtype == dtype]
            if self._arrays:
                return self._arrays.pop()
        return layout.zeros(shape, dtype)

    def put(self, array: np.ndarray) -> None:
        with self._lock:
            self._arrays.append(array)


_shared: weakref.WeakValueDictionary[str, SpareArrays] = weakref.WeakValueDictionary()


def spare_arrays() -> SpareArrays:
    """Those of this process. They are freed with the last shard that holds on to them."""
    return _shared.setdefault("spare", SpareArrays())


class ColumnSums:
    """Lends arrays to the blocks of one ``tree_sum``."""

    def __init__(self, spare: SpareArrays, blocks: int) -> None:
        self._spare, self._blocks = spare, blocks
        self._lent: list[np.ndarray] = []

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """An array with a row for each column, to return from the pass.

        The block may write only to the columns in which it has training entries.
        """
        if self._blocks == 1 or math.prod(shape) * np.dtype(dtype).itemsize < LEAST_BYTES:
            return layout.zeros(shape, dtype)
        self._lent.append(self._spare.take(shape, dtype))
        return self._lent[-1]

    def term(self, sums: Sums, block: Any) -> Sums:
        """A block's sums, with those that were lent to it made to add up over its columns alone."""
        lent, self._lent = {id(array) for array in self._lent}, []
        return tuple(
            _PartialSum(term, touched_columns(block.entries.indices, len(term)), self._spare)
            if id(term) in lent
            else term
            for term in sums
        )

    @staticmethod
    def total(sums: Sums) -> Sums:
        """The sum of the terms, with plain arrays again."""
        return tuple(term.array if isinstance(term, _PartialSum) else term for term in sums)


class _PartialSum:
    """An array that is zero outside the ``touched`` rows. Adding uses up both terms."""

    def __init__(self, array: np.ndarray, touched: np.ndarray, spare: SpareArrays) -> None:
        self.array, self.touched, self._spare = array, touched, spare

    def __add__(self, other: _PartialSum) -> _PartialSum:
        move_rows(other.array, other.touched, self.array)
        self.touched |= other.touched
        self._spare.put(other.array)
        return self
