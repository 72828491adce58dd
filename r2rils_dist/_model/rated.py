"""Which columns each row has rated: what ``recommend`` leaves out.

The pattern grows with the number of entries, so it stays where it is (in the training store, or in the
saved model) and is read a piece at a time. Pieces that were read lately are kept for the next query.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from .._kernels.slices import cuts
from .._store.blocks import Loader, index_type, offsets
from .._store.matrix import Matrix
from .rows import user_counts, user_rows

if TYPE_CHECKING:
    from scipy import sparse

HELD_BYTES = 64 << 20  # of pieces, beyond the one in use


class Pattern(NamedTuple):
    """Rows in CSR form, without values."""

    indptr: np.ndarray
    indices: np.ndarray

    @classmethod
    def empty(cls, rows: int) -> Pattern:
        return cls(np.zeros(rows + 1, np.int64), np.empty(0, np.uint16))

    @classmethod
    def stacked(cls, patterns: Sequence[Pattern]) -> Pattern:
        if len(patterns) < 2:
            return patterns[0] if patterns else cls.empty(0)
        counts = np.concatenate([np.diff(pattern.indptr) for pattern in patterns])
        return cls(offsets(counts), np.concatenate([pattern.indices for pattern in patterns]))

    def take(self, rows: np.ndarray) -> Pattern:
        """A copy of these rows, in this order."""
        counts = self.indptr[rows + 1] - self.indptr[rows]
        indptr = offsets(counts)
        if len(rows) and (np.diff(rows) == 1).all():
            return Pattern(indptr, self.indices[self.indptr[rows[0]] : self.indptr[rows[-1] + 1]].copy())
        shift = np.repeat(self.indptr[rows] - indptr[:-1], counts)
        return Pattern(indptr, self.indices[np.arange(indptr[-1]) + shift])


class Rated(Protocol):
    counts: np.ndarray  # for each row, at least the length of its list

    @property
    def folder(self) -> str | None:
        """The saved model that it is read from, if any."""

    def take(self, rows: np.ndarray) -> Pattern:
        """The lists of these rows, which must be in ascending order."""


def column_counts(rated: Rated, n_cols: int) -> np.ndarray:
    counts = np.zeros(n_cols, np.int64)
    for pattern in in_runs(rated, 1 << 22):
        counts += np.bincount(pattern.indices, minlength=n_cols)
    return counts


def in_runs(rated: Rated, entries: int) -> Iterator[Pattern]:
    """The whole pattern, about so many entries at a time."""
    for start, stop in pairwise(cuts(rated.counts, entries)):
        yield rated.take(np.arange(start, stop))


class Pieces:
    """Piece k holds the rows ``starts[k]`` to ``starts[k + 1]``."""

    def __init__(
        self,
        counts: np.ndarray,
        starts: np.ndarray,
        loaders: Sequence[Callable[[], Pattern]],
        folder: str | None = None,
    ) -> None:
        self.counts, self.folder, self._starts, self._loaders = counts, folder, starts, loaders
        self._held: OrderedDict[int, Pattern] = OrderedDict()
        self._lock = threading.Lock()

    @classmethod
    def of(cls, matrix: Matrix) -> Pieces:
        starts, loaders = user_rows(matrix, values=False)
        return cls(user_counts(matrix), starts, [partial(_without_values, load) for load in loaders])

    @classmethod
    def in_memory(cls, pattern: Pattern) -> Pieces:
        counts = np.diff(pattern.indptr)
        return cls(counts, np.array([0, len(counts)]), [partial(Pattern, *pattern)])

    def detached(self) -> Pieces:
        """The same pattern; if it is small, in memory, where it outlives the files that it came from."""
        return self if 4 * int(self.counts.sum()) > HELD_BYTES else Pieces.in_memory(self._whole())

    def _whole(self) -> Pattern:
        return Pattern.stacked([load() for load in self._loaders])

    def take(self, rows: np.ndarray) -> Pattern:
        bounds = np.searchsorted(rows, self._starts)
        return Pattern.stacked(
            [
                self._piece(k).take(rows[bounds[k] : bounds[k + 1]] - self._starts[k])
                for k in np.flatnonzero(np.diff(bounds)).tolist()
            ]
        )

    def _piece(self, k: int) -> Pattern:
        with self._lock:
            if k not in self._held:
                while sum(piece.indices.nbytes for piece in self._held.values()) > HELD_BYTES:
                    self._held.popitem(last=False)
                self._held[k] = self._loaders[k]()
            self._held.move_to_end(k)
            return self._held[k]


def _without_values(load: Loader) -> Pattern:
    block = load()
    return Pattern(block.indptr, block.indices)


class Joined:
    """An earlier pattern together with the entries that were folded in since, in new lines or not."""

    def __init__(self, earlier: Rated, rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> None:
        from scipy import sparse

        self._added = sparse.csr_array((np.ones(len(rows), bool), (rows, cols)), shape=shape)
        if isinstance(earlier, Joined):  # stay two layers deep, however often a model is updated
            before = earlier._added.copy()
            before.resize(shape)
            self._added, earlier = self._added + before, earlier._earlier
        self._earlier: Rated = earlier
        self.counts = np.diff(self._added.indptr).astype(np.int64)
        self.counts[: len(earlier.counts)] += earlier.counts

    @classmethod
    def widened(cls, earlier: Rated, shape: tuple[int, int]) -> Joined:
        """With more lines, which have no entries."""
        return cls(earlier, np.empty(0, np.int64), np.empty(0, np.int64), shape)

    @property
    def folder(self) -> str | None:
        return self._earlier.folder

    def take(self, rows: np.ndarray) -> Pattern:
        n_cols = self._added.shape[1]
        old = rows[rows < len(self._earlier.counts)]
        earlier = Pattern.stacked([self._earlier.take(old), Pattern.empty(len(rows) - len(old))])
        if self._added.nnz == 0:
            return earlier
        both = _sparse(earlier, n_cols) + self._added[rows]
        return Pattern(both.indptr.astype(np.int64), both.indices.astype(index_type(n_cols)))


def _sparse(pattern: Pattern, n_cols: int) -> sparse.csr_array:
    from scipy import sparse

    marks = np.ones(len(pattern.indices), bool)
    return sparse.csr_array((marks, pattern.indices, pattern.indptr), shape=(len(pattern.indptr) - 1, n_cols))
