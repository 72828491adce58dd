"""Which columns each row has rated: what ``recommend`` leaves out, and what neighbours start from.

The pattern grows with the number of entries, so it stays where it is (in the training store, or in the
saved model) and is read a piece at a time. Pieces that were read lately are kept for the next query.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .._kernels.slices import cuts
from .._store.blocks import Loader
from .._store.matrix import Matrix
from .pattern import Pattern, pattern_of
from .rows import Log, user_counts, user_logs, user_rows

if TYPE_CHECKING:
    from .._neighbors import Blend

HELD_BYTES = 64 << 20  # of pieces, beyond the one in use


class Rated(Protocol):
    counts: np.ndarray  # for each row, at least the length of its list

    @property
    def folder(self) -> str | None:
        """The saved model that it is read from, if any."""

    def take(self, rows: np.ndarray) -> Pattern:
        """The lists of these rows, which must be in ascending order."""


def column_counts(rated: Rated, n_cols: int) -> np.ndarray:
    counts = np.zeros(n_cols, np.int64)
    for pattern in in_slices(rated, 1 << 22):
        counts += np.bincount(pattern.indices, minlength=n_cols)
    return counts


def in_slices(rated: Rated, entries: int) -> Iterator[Pattern]:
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
    def of(cls, matrix: Matrix, blend: Blend | None = None, mean_weight: float | None = None) -> Pieces:
        """A store's pattern, with the history if the blend weighs it.

        ``mean_weight`` is that of training, in the store's unit; by default the store's own.
        """
        if blend is not None and blend.weighs_history:
            starts, logs = user_logs(matrix)
            unit = mean_weight or matrix.mean_weight or 1.0
            return cls(
                user_counts(matrix), starts, [partial(_with_history, log, blend, unit) for log in logs]
            )
        starts, loaders = user_rows(matrix, values=False)
        return cls(user_counts(matrix), starts, [partial(_without_values, load) for load in loaders])

    @classmethod
    def in_memory(cls, pattern: Pattern) -> Pieces:
        counts = np.diff(pattern.indptr)
        return cls(counts, np.array([0, len(counts)]), [partial(Pattern, *pattern)])

    def detached(self, entry_bytes: int = 4) -> Pieces:
        """The same pattern; if it is small, in memory, where it outlives the files that it came from."""
        return self if entry_bytes * int(self.counts.sum()) > HELD_BYTES else Pieces.in_memory(self.whole())

    def whole(self) -> Pattern:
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
                while sum(piece.nbytes for piece in self._held.values()) > HELD_BYTES:
                    self._held.popitem(last=False)
                self._held[k] = self._loaders[k]()
            self._held.move_to_end(k)
            return self._held[k]


def _without_values(load: Loader) -> Pattern:
    block = load()
    return Pattern(block.indptr, block.indices)


def _with_history(load: Callable[[], Log], blend: Blend, mean_weight: float) -> Pattern:
    block, events = load()
    weights = None if block.weights is None else block.weights / mean_weight
    times, counts = (None, None) if events is None else (events.times, events.counts)
    return Pattern(block.indptr, block.indices, blend.history(block.indptr, weights, times, counts))


class RowLookup:
    """The lists of rows that are asked for in any order, perhaps twice. Row -1 has an empty list.

    ``columns``, if given, renumbers the columns.
    """

    def __init__(self, rated: Rated, rows: np.ndarray, columns: np.ndarray | None = None) -> None:
        self._rated, self._rows, self._columns = rated, rows, columns
        self.counts = np.zeros(len(rows), np.int64)
        self.counts[rows >= 0] = rated.counts[rows[rows >= 0]]
        self.ascending = bool((np.diff(rows[rows >= 0]) >= 0).all())

    def fetch(self, some: slice) -> Callable[[slice], Pattern]:
        """Read these rows' lists at once. The result gives any slice of them."""
        distinct, where = np.unique(self._rows[some], return_inverse=True)
        lists = self._rated.take(distinct[distinct >= 0])
        if self._columns is not None:
            lists = lists.renumbered(self._columns)
        if len(distinct) and distinct[0] < 0:
            lists = lists._replace(indptr=np.append(0, lists.indptr))
        return lambda part: lists.take(where[part])


class Joined:
    """An earlier pattern, and on top of it the entries that were folded in since.

    ``added`` has a row for each of the model's. The rows in the mask ``renewed`` were solved from the added
    entries alone, so their earlier ones still count as rated, but no longer as history.
    """

    def __init__(
        self, earlier: Rated, added: Pattern, n_cols: int, renewed: np.ndarray | None = None
    ) -> None:
        rows = len(added.indptr) - 1
        renewed = np.zeros(rows, bool) if renewed is None else renewed
        if isinstance(earlier, Joined):  # stay two layers deep, however often a model is updated
            more = rows - len(earlier.counts)
            added = _merged(Pattern.stacked([earlier._added, Pattern.empty(more)]), added, renewed, n_cols)
            renewed, earlier = renewed | np.pad(earlier._renewed, (0, more)), earlier._earlier
        self._earlier: Rated = earlier
        self._added: Pattern = added
        self._renewed: np.ndarray = renewed
        self._n_cols = n_cols
        self.counts: np.ndarray = np.diff(added.indptr)
        self.counts[: len(earlier.counts)] += earlier.counts

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_renewed" not in state:  # a pickle of release 0.1.0, with a SciPy matrix
            added = state["_added"]
            self._added = Pattern(added.indptr.astype(np.int64), added.indices)
            self._renewed, self._n_cols = np.zeros(added.shape[0], bool), added.shape[1]

    @classmethod
    def widened(cls, earlier: Rated, shape: tuple[int, int]) -> Joined:
        """With more rows and columns, which have no entries."""
        return cls(earlier, Pattern.empty(shape[0]), shape[1])

    @property
    def folder(self) -> str | None:
        return self._earlier.folder

    def take(self, rows: np.ndarray) -> Pattern:
        old = rows[rows < len(self._earlier.counts)]
        earlier = Pattern.stacked([self._earlier.take(old), Pattern.empty(len(rows) - len(old))])
        return _merged(earlier, self._added.take(rows), self._renewed[rows], self._n_cols)


def _merged(earlier: Pattern, added: Pattern, renewed: np.ndarray, n_cols: int) -> Pattern:
    if len(added.indices) == 0:
        return earlier
    rows, history = earlier.rows(), None
    if earlier.history is not None or added.history is not None or renewed[rows].any():
        history = np.concatenate([added.full_history(), earlier.full_history() * ~renewed[rows, None]])
    rows, cols = np.concatenate([added.rows(), rows]), np.concatenate([added.indices, earlier.indices])
    return pattern_of(rows, cols, history, (len(renewed), n_cols))
