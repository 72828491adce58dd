"""The k best columns for each of many rows, from tiles of the score matrix that fit the cache."""

from __future__ import annotations

import numpy as np

from .._folders.tall import Tall
from .._kernels import layout
from .._runtime.blas import one_blas_thread
from .kernels import GROUP, best_slots
from .rated import Pattern
from .rows import read_only

_TILE_BYTES = 1024  # of one row's products with one tile
_HEIGHT = 128  # the most rows that meet a tile together
_SMALL_PRODUCT = 10**6  # multiplications up to which OpenBLAS takes its faster small-matrix path
_BARRED_BITS = 1 << 27  # for those rows, one bit a column; limits the height where columns number millions


class Catalogue:
    """The vectors of the columns on offer, each in a slot, cut into tiles."""

    def __init__(self, vectors: Tall, columns: np.ndarray) -> None:
        """``columns`` are the rows of ``vectors`` on offer, the likely winners first.

        The order decides ties, and otherwise only the speed: an early high bar turns most columns away at
        the first comparison.
        """
        self.columns = columns
        width = min(_TILE_BYTES // vectors.dtype.itemsize, GROUP * (len(columns) // GROUP + 1))
        self._tiles = layout.zeros((-(-len(columns) // width), vectors.shape[1], width), vectors.dtype)
        is_padding = np.arange(len(self._tiles) * width) >= len(columns)
        self._padding = np.packbits(is_padding, bitorder="little").view("<u8")
        self._slot_of = np.full(len(vectors), -1, np.int64)
        self._slot_of[columns] = np.arange(len(columns))
        for start, piece in zip(vectors.starts, vectors.pieces(), strict=False):
            slots = self._slot_of[start : start + len(piece)]
            tile, place = np.divmod(slots[slots >= 0], width)
            self._tiles[tile, :, place] = piece[slots >= 0]

    def __len__(self) -> int:
        return len(self.columns)

    def best(self, R: np.ndarray, barred: Pattern, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How many columns each row of R got; then those columns and their products, best first."""
        shape = len(R), min(k, len(self))
        scores, slots = np.full(shape, -np.inf, self._tiles.dtype), np.full(shape, -1, np.int64)
        if scores.size:
            small = max(32, _SMALL_PRODUCT // self._tiles[0].size // 8 * 8)
            height = min(len(R), _HEIGHT, small, max(1, _BARRED_BITS // len(self)))
            products = layout.empty((height, self._tiles.shape[2]), scores.dtype)
            R, indptr = read_only(R.astype(scores.dtype, copy=False)), read_only(barred.indptr)
            indices = read_only(barred.indices.astype(np.uint32, copy=False))  # one kernel for both types
            tiles, padding, slot_of = map(read_only, (self._tiles, self._padding, self._slot_of))
            with one_blas_thread():
                best_slots(R, tiles, padding, slot_of, indptr, indices, products, scores, slots)
        found = slots >= 0
        return found.sum(axis=1), self.columns[slots[found]], scores[found]
