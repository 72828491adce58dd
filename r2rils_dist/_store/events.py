"""Choosing among a store's events by their times, a block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from .blocks import Loader, Log, Made, TimedBlock, rows_of
from .duplicates import merged
from .matrix import Block, EventLoader, Events, Matrix
from .resources import Resources

AT_A_TIME = 2**18  # events
BINS = 2**16
MOST_SORTED = 2**20  # times that are gathered to find the one of a given rank

Choice = Callable[[Log, int], np.ndarray]  # from a block's log and its first row, a mask of its events


def earlier(block: Block, events: Events, cut: float, duplicates: str, weight_unit: float) -> TimedBlock:
    """A block as it would be without its events after ``cut``. The rest is the matrix's own."""
    kept = Log.of(block, events, weight_unit).only(events.times <= cut)
    made = merged(kept, 0, duplicates, weight_unit)
    assert isinstance(made, TimedBlock)
    return made


@dataclass(frozen=True)
class LogLoader:
    """Loads the log behind one block of a store."""

    block: Loader
    events: EventLoader | None
    first_row: int
    weight_unit: float
    positive: bool  # leave out the entries whose value is not

    def stored(self) -> Made:
        block = self.block()
        return TimedBlock(block, self.events(narrow=True)) if self.events else block

    def __call__(self, choice: Choice | None = None, start: int = 0, stop: int | None = None) -> Log:
        """Of the block's rows from ``start`` to ``stop``. Times may be uint32."""
        made = self.stored() if stop is None else rows_of(self.stored(), start, stop)
        block, events = made if isinstance(made, TimedBlock) else (made, None)
        log = Log.of(block, events, self.weight_unit)
        if self.positive and not (positive := block.values > 0).all():
            log = log.only(events.spread(positive) if events else positive)
        return log if choice is None else log.only(_chosen(choice, log, self.first_row + start))


def _chosen(choice: Choice, log: Log, first_row: int) -> np.ndarray:
    """The choice, made for some rows at a time, so that what it holds meanwhile stays small."""
    kept, indptr = np.empty(len(log.indices), bool), log.indptr
    cuts = np.unique([*np.searchsorted(indptr, range(0, len(kept), AT_A_TIME)), len(indptr) - 1])
    for start, stop in pairwise(cuts.tolist()):
        some = slice(indptr[start], indptr[stop])
        weights, times = (None if array is None else array[some] for array in (log.weights, log.times))
        rows = Log(indptr[start : stop + 1] - some.start, log.indices[some], log.values[some], weights, times)
        kept[some] = choice(rows, first_row + start)
    return kept


def log_loaders(matrix: Matrix, *, events: bool = True, positive: bool = False) -> list[LogLoader]:
    """Without ``events``, a repeated pair stays the one entry that it has become."""
    timed = matrix.times.loaders if matrix.times and events else [None] * len(matrix.loaders)
    blocks = zip(matrix.loaders, timed, matrix.row_starts.tolist(), strict=False)
    return [LogLoader(*block, matrix.weight_unit, positive) for block in blocks]


@dataclass(frozen=True)
class Window:
    """Chooses the events from ``first`` to ``last``, both included."""

    first: float = -math.inf
    last: float = math.inf

    def __call__(self, log: Log, first_row: int) -> np.ndarray:
        assert log.times is not None
        return (log.times >= np.float64(self.first)) & (log.times <= np.float64(self.last))


def time_cut(matrix: Matrix, later_share: float, resources: Resources | None = None) -> float | None:
    """The time after which that share of the events lie, or fewer if times are equal, but at least one.

    None if all events have the same time.
    """
    times = matrix.times
    assert times is not None
    if times.first == times.last:
        return None
    resources = resources or Resources.of(False, None)
    task_bytes = 24 * times.n_events / len(times.loaders)

    def over_blocks(function: Callable[..., Any], *bounds: float) -> Iterator[Any]:
        return resources.map(partial(function, *bounds), times.loaders, label="times", task_bytes=task_bytes)

    # Narrow the range that holds the time of this rank, until its times are few enough to sort.
    rank = math.floor((1 - later_share) * (times.n_events - 1) + 1e-9)
    low, high, count = times.first, times.last, times.n_events
    while count > MOST_SORTED and low < high:
        counts = reduce(np.add, over_blocks(_histogram, low, high))
        k = int(np.searchsorted(np.cumsum(counts), rank, side="right"))
        rank, count = rank - int(counts[:k].sum()), int(counts[k])
        ranges = list(over_blocks(_range_of_bin, low, high, k))
        low, high = min(each[0] for each in ranges), max(each[1] for each in ranges)
    cut = low if low == high else np.partition(np.concatenate([*over_blocks(_within, low, high)]), rank)[rank]
    return float(cut if cut < times.last else max(over_blocks(_latest_before, cut)))


def _slices(low: float, high: float, load: EventLoader) -> Iterator[np.ndarray]:
    """A block's times from ``low`` to ``high``, a few at a time."""
    stored = load(narrow=True).times
    for start in range(0, len(stored), AT_A_TIME):
        times = stored[start : start + AT_A_TIME].astype(np.float64)
        yield times[(times >= low) & (times <= high)]


def _within(low: float, high: float, load: EventLoader) -> np.ndarray:
    return np.concatenate(list(_slices(low, high, load)))


def _bins(times: np.ndarray, low: float, high: float) -> np.ndarray:
    return ((times / 2 - low / 2) / (high / 2 - low / 2) * (BINS - 1)).astype(np.intp)


def _histogram(low: float, high: float, load: EventLoader) -> np.ndarray:
    counts = (np.bincount(_bins(times, low, high), minlength=BINS) for times in _slices(low, high, load))
    return reduce(np.add, counts)


def _range_of_bin(low: float, high: float, k: int, load: EventLoader) -> tuple[float, float]:
    times = np.concatenate([times[_bins(times, low, high) == k] for times in _slices(low, high, load)])
    return float(times.min(initial=math.inf)), float(times.max(initial=-math.inf))


def _latest_before(time: float, load: EventLoader) -> float:
    before = _slices(-math.inf, math.nextafter(time, -math.inf), load)
    return float(max(times.max(initial=-math.inf) for times in before))
