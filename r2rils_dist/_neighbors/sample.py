"""Some rows' interactions, gathered in one place: what a blend is scaled by, and tried on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .._kernels.holdout import draws
from .._kernels.neighbors import greatest_sums, sums_at
from .._runtime.parallel import ordered_map
from .._store.blocks import offsets
from .blend import history, later_events
from .interactions import Interactions, Tasks
from .table import Table, columns_of_keys

_MOST_SOURCES = 2_000  # of a longer row, so many columns stand for the rest
_TASK_ROWS = 256

R = TypeVar("R")


class _Log(NamedTuple):
    """Events, sorted by row and column. A row is named by its place in the sample."""

    rows: np.ndarray
    cols: np.ndarray
    weights: np.ndarray
    times: np.ndarray
    held: np.ndarray

    def where(self, which: np.ndarray) -> _Log:
        return _Log._make(array[which] for array in self)


class Pairs(NamedTuple):
    """The entries of the sample's rows, in CSR form."""

    indptr: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    weights: np.ndarray
    events: np.ndarray  # how many each has

    @classmethod
    def of(cls, log: _Log, n_rows: int) -> Pairs:
        first = np.flatnonzero(np.diff(keys_of(log.rows, log.cols), prepend=-1))
        rows, events = log.rows[first], np.diff(first, append=len(log.rows))
        indptr = offsets(np.bincount(rows, minlength=n_rows))
        return cls(indptr, rows, log.cols[first], log.weights[first], events)


def keys_of(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """One number for each pair, which sorts by row and then by column."""
    return rows.astype(np.int64) << 32 | cols


@dataclass(frozen=True, eq=False)
class Sample:
    """``rows`` are the user's, with their ``known`` entries and the ``held`` ones. A repeat is in both."""

    rows: np.ndarray
    known: Pairs
    held: Pairs
    later: np.ndarray | None  # for each known event, how many of its row's are later
    _histories: dict[float | None, np.ndarray] = field(default_factory=dict)

    def history(self, memory: float | None) -> np.ndarray:
        """h for each known entry."""
        if memory not in self._histories:
            known = self.known
            self._histories[memory] = history(
                len(known.cols), known.weights, self.later, known.events, memory
            )
        return self._histories[memory]

    @cached_property
    def sources(self) -> np.ndarray:
        """The distinct columns whose lists of neighbours are needed."""
        return np.unique(self.known.cols[_shares(self.known) > 0])


class NeighborSums:
    """``Σ_a h_ia · source_a · S_ab`` for a sample's rows.

    ``table`` has the lists of ``columns``, which include the sample's sources, out of n.
    """

    def __init__(self, sample: Sample, table: Table, columns: np.ndarray, n: int) -> None:
        self._sample, self._table, self._n, self._shares = sample, table, n, _shares(sample.known)
        self._lists = np.minimum(np.searchsorted(columns, sample.known.cols), len(columns) - 1).astype(
            np.int32
        )

    def _weights(self, source: np.ndarray, memory: float | None) -> np.ndarray:
        return np.asarray(self._sample.history(memory) * source[self._sample.known.cols] * self._shares)

    def at(self, source: np.ndarray, memory: float | None, rows: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """For these rows of the sample, at each one's ``asked`` columns."""
        out, indptr = np.empty(asked.shape, np.float32), self._sample.known.indptr
        weights = self._weights(source, memory)
        starts, ends, shared = indptr[rows], indptr[rows + 1], (self._lists, weights, *self._table, self._n)
        by_rows(lambda some: sums_at(starts[some], ends[some], *shared, asked[some], out[some]), len(rows))
        return out

    def greatest(
        self, source: np.ndarray, memory: float | None, gain: np.ndarray, k: int, *, new: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns of each row's k greatest after a ``gain``, and those. If ``new``, none of its own."""
        known, (neighbors, similarities) = self._sample.known, self._table
        weights = self._weights(source, memory)
        starts = np.arange(len(neighbors)) * neighbors.shape[1]
        lists = starts, starts + neighbors.shape[1], neighbors.ravel(), similarities.ravel()
        keys = np.zeros((len(self._sample.rows), k), np.uint64)
        barred = known.indptr if new else np.zeros_like(known.indptr)

        def find(some: slice) -> None:
            sources = known.indptr[some], known.indptr[1:][some], self._lists, weights
            greatest_sums(*sources, *lists, gain, barred[some.start :], known.cols, keys[some])

        by_rows(find, len(keys))
        return columns_of_keys(keys)


def by_rows(function: Callable[[slice], R], rows: int) -> list[R]:
    """The results for slices of so many rows, on this machine's threads."""
    slices = [slice(start, min(start + _TASK_ROWS, rows)) for start in range(0, rows, _TASK_ROWS)]
    return list(ordered_map(function, slices, None, label="score-blend"))


def _shares(known: Pairs) -> np.ndarray:
    """For each entry 1; in a very long row, 0 for most and more than 1 for the rest."""
    steps = -(-np.diff(known.indptr) // _MOST_SOURCES)[known.rows]
    places = np.arange(len(known.rows)) - known.indptr[known.rows]
    return np.where(places % steps == 0, steps, 0).astype(np.float32)


def drawn_rows(chances: np.ndarray, counts: np.ndarray, most_rows: int, most_entries: int) -> np.ndarray:
    """Rows in an order drawn by a hash, the sooner the higher their chance, as far as both limits allow."""
    rows = np.flatnonzero(chances)
    keys = draws(rows, seed=1) / chances[rows]
    if len(rows) > most_rows:
        first = keys <= np.partition(keys, most_rows - 1)[most_rows - 1]
        rows, keys = rows[first], keys[first]
    rows = rows[np.argsort(keys, kind="stable")]
    small = counts[rows] <= most_entries // 8  # one huge row must not be the whole sample
    rows = rows[small] if 2 * small.sum() > len(rows) else rows
    return rows[: max(1, int(np.searchsorted(offsets(counts[rows].astype(np.int64)), most_entries)) - 1)]


def sample_of(data: Interactions, rows: np.ndarray, most_sources: int, tasks: Tasks) -> Sample:
    """Of as many of the first ``rows`` as need at most ``most_sources`` lists of neighbours."""
    blocks = (
        data.blocks if data.transposed else np.unique(np.searchsorted(data.row_starts, rows, "right") - 1)
    )
    parts = tasks.map(_events_of, list(map(int, blocks)), "sample-rows", data, rows)
    log = _Log._make(map(np.concatenate, zip(*parts, strict=True)))
    log = log.where(np.argsort(keys_of(log.rows, log.cols), kind="stable"))
    known = Pairs.of(log.where(~log.held), len(rows))
    sources = np.flatnonzero(_shares(known))
    firsts = np.sort(np.unique(known.cols[sources], return_index=True)[1])
    if len(firsts) > most_sources:
        rows = rows[: max(1, known.rows[sources[firsts[most_sources]]])]
        log = log.where(log.rows < len(rows))
        known = Pairs.of(log.where(~log.held), len(rows))
    later = later_events(known.indptr, log.times[~log.held], known.events) if data.timed else None
    return Sample(rows, known, Pairs.of(log.where(log.held), len(rows)), later)


def _events_of(k: int, data: Interactions, chosen: np.ndarray) -> _Log:
    part, place = data.read(k, events=True), np.full(data.shape[0], -1, np.int32)
    place[chosen] = np.arange(len(chosen))
    rows, cols = data.positions(part)
    entries = np.flatnonzero(place[rows] >= 0)
    times = np.zeros(len(entries))
    if part.events is not None:
        events = np.flatnonzero(part.events.spread(place[rows] >= 0))
        times, counts = part.events.times[events], part.events.counts
        entries = entries if counts is None else np.repeat(entries, counts[entries])
    held = part.held[entries] if len(part.held) else np.zeros(len(entries), bool)
    weights = part.weights[entries] if data.weighted else np.ones(len(entries), np.float32)
    held = held if data.cut is None else times > data.cut
    return _Log(place[rows[entries]], cols[entries].astype(np.uint32), weights, times, held)
