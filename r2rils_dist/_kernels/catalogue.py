"""The exact k best columns for each of many rows, from tiles of the score matrix that fit the cache.

A score is a product of two vectors, and may have a sparse term added.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._folders.tall import Tall
from .._runtime.blas import one_blas_thread
from . import layout
from .slices import cuts, read_only
from .top_k import GROUP, best_slots, mark_slots, sparse_scores

_TILE_BYTES = 1024  # of one row's products with one tile
_HEIGHT = 128  # the most rows that meet a tile together
_SMALL_PRODUCT = 10**6  # multiplications up to which OpenBLAS takes its faster small-matrix path
_BARRED_BITS = 1 << 27  # for those rows, one bit a column; limits the height where columns number millions
_SPARSE_SCORES = 1 << 22  # the most that those rows may have

Csr = Sequence[Any]  # indptr and indices; then the values, where they count


class SparseTerm(NamedTuple):
    """``gains[b] · Σ_a history[i, a] · S[a, b] + direct[i, b]``, which is added to the score of (i, b).

    Row a of S has ``similarities[a]`` in the columns ``neighbors[a]``. The first four come together.
    """

    history: Csr | None = None
    neighbors: np.ndarray | None = None
    similarities: np.ndarray | None = None
    gains: np.ndarray | None = None
    direct: Csr | None = None


class TopK(NamedTuple):
    """Row i's list is the next ``counts[i]`` of the columns and of the scores, best first."""

    counts: np.ndarray
    columns: np.ndarray
    scores: np.ndarray


class Catalogue:
    """The vectors of the columns on offer, each in a slot, cut into tiles."""

    def __init__(self, vectors: Tall | np.ndarray, columns: np.ndarray) -> None:
        """``columns`` are the rows of ``vectors`` on offer, the likely winners first.

        The order decides ties, and otherwise only the speed: an early high bar turns most columns away at
        the first comparison.
        """
        self.columns = columns
        width = min(_TILE_BYTES // vectors.dtype.itemsize, GROUP * (len(columns) // GROUP + 1))
        self._tiles = layout.zeros((-(-len(columns) // width), vectors.shape[1], width), vectors.dtype)
        spare = len(self._tiles) * width
        self._padding = np.packbits(np.arange(spare + GROUP) >= len(columns), bitorder="little").view("<u8")
        self._slot_of = np.full(len(vectors), spare, np.uint32)
        self._slot_of[columns] = np.arange(len(columns))
        start = 0
        for piece in vectors.pieces() if isinstance(vectors, Tall) else [vectors]:
            slots, start = self._slot_of[start : start + len(piece)], start + len(piece)
            tile, place = np.divmod(slots[slots < spare], width)
            self._tiles[tile, :, place] = piece[slots < spare]

    def __len__(self) -> int:
        return len(self.columns)

    def only(self, offered: np.ndarray) -> Catalogue:
        """With the same tiles, but for the columns in this mask alone."""
        narrowed, hidden = copy(self), np.ones(GROUP * len(self._padding), bool)
        hidden[: len(self)] = ~offered[self.columns]
        narrowed._padding = np.packbits(hidden, bitorder="little").view("<u8")
        return narrowed

    def best(
        self,
        R: np.ndarray,
        barred: Csr | Sequence[Csr],
        k: int,
        *,
        allowed: Csr | None = None,
        sparse: SparseTerm | None = None,
    ) -> TopK:
        """Each row's k best columns: none that is ``barred`` for it, and only those ``allowed``, if given.

        ``barred`` is one pattern, or a list of them.
        """
        shape = len(R), min(k, len(self))
        scores, slots = np.full(shape, -np.inf, self._tiles.dtype), np.full(shape, -1, np.int64)
        if scores.size:
            marks = [] if allowed is None else [(_typed(allowed), False)]
            marks += [(_typed(each), True) for each in (barred if isinstance(barred, list) else [barred])]
            with one_blas_thread():
                self._fill(read_only(R.astype(scores.dtype, copy=False)), marks, sparse, scores, slots)
        found = slots >= 0
        return TopK(found.sum(axis=1), self.columns[slots[found]], scores[found])

    def _fill(
        self,
        R: np.ndarray,
        marks: list[tuple[tuple[np.ndarray, ...], bool]],
        sparse: SparseTerm | None,
        scores: np.ndarray,
        slots: np.ndarray,
    ) -> None:
        small = max(32, _SMALL_PRODUCT // self._tiles[0].size // 8 * 8)
        height = min(len(R), _HEIGHT, small, max(1, _BARRED_BITS // len(self)))
        products = layout.empty((height, self._tiles.shape[2]), scores.dtype)
        bits = np.empty((height, len(self._padding)), np.uint64)
        tiles, slot_of = read_only(self._tiles), read_only(self._slot_of)
        term = _SparseRows(sparse, len(R), self.columns, slot_of, GROUP * len(self._padding))
        is_open = not marks or marks[0][1]  # else the first pattern says what is allowed
        for start, stop in pairwise(cuts(term.most, _SPARSE_SCORES, height).tolist()):
            some, rows = slice(start, stop), stop - start
            bits[:rows] = self._padding if is_open else ~np.uint64(0)
            for (indptr, indices), value in marks:
                mark_slots(indptr[start:], indices, slot_of, value, bits[:rows])
            if not is_open:
                bits[:rows] |= self._padding
            added = term.rows(start, stop)
            best_slots(R[some], tiles, bits[:rows], added, products[:rows], scores[some], slots[some])


class _SparseRows:
    """Works out a sparse term by slot, a few rows at a time. ``most`` bounds each row's entries."""

    def __init__(
        self, term: SparseTerm | None, rows: int, columns: np.ndarray, slot_of: np.ndarray, slots: int
    ) -> None:
        self.most = np.zeros(rows, np.int64)
        self._slots, self._values = np.empty(0, np.uint32), np.empty(0, np.float32)
        if term is None:
            return
        nothing = np.zeros(rows + 1, np.int64), self._slots, self._values
        self._history, self._direct = (_typed(each or nothing, 3) for each in (term.history, term.direct))
        self._slot_of, self._gains = slot_of, np.zeros(slots, np.float32)
        self._sums = layout.zeros((2, slots), np.float32)
        neighbors, similarities = np.empty((0, 0), np.uint32), np.empty((0, 0), np.float32)
        if term.neighbors is not None and term.similarities is not None and term.gains is not None:
            neighbors, similarities = term.neighbors, term.similarities
            self._gains[: len(columns)] = term.gains[columns]
        self._table = read_only(neighbors), read_only(similarities)
        products = np.diff(self._history[0]) * neighbors.shape[1]
        self.most = np.minimum(products + np.diff(self._direct[0]), len(columns))

    def rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As CSR, in buffers that the next call uses again."""
        needed = int(self.most[start:stop].sum())
        if needed > len(self._slots):
            self._slots, self._values = np.empty(2 * needed, np.uint32), np.empty(2 * needed, np.float32)
        out = np.zeros(stop - start + 1, np.int64), self._slots, self._values
        if needed:
            history, direct = ((a[start:], b, c) for a, b, c in (self._history, self._direct))
            sparse_scores(history, self._table, direct, self._slot_of, self._gains, self._sums, out)
        return out


def _typed(rows: Csr, parts: int = 2) -> tuple[np.ndarray, ...]:
    """In the types that the kernels are compiled for."""
    types = (np.int64, np.uint32, np.float32)[:parts]
    return tuple(read_only(array.astype(kind, copy=False)) for array, kind in zip(rows, types, strict=False))
