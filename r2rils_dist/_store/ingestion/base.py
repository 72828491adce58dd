"""A store that ingest builds on. Its blocks are sorted already, so they skip the first two stages.

One pass counts what is kept of them. Each new block then takes its rows from the old blocks, and the
lines that were read from elsewhere are inserted among them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._readers import Source
from ..batches import source_of
from ..blocks import Log, Outline, index_type, offsets, spans, stored_weights
from ..contents import BlockLoader, LeftOut, StoredEvents
from ..events import Choice, LogLoader, log_loaders
from ..matrix import Events, Matrix
from ..resources import Resources
from ..twins import loops_for
from .overlap import Probes
from .runs import Facts, TimeRange
from .tally import IdCounts

BYTES_AN_EVENT = 48  # in a task that loads a block's log and chooses from it
FIELDS = ("value", "weight", "time")


@dataclass(frozen=True)
class Base:
    matrix: Matrix
    left_out: LeftOut  # that the new store inherits
    choice: Choice | None = None
    positive: bool = False

    def source(self) -> Source:
        return source_of(self.matrix, positive=self.positive, events=True, choice=self.choice)

    def loaders(self) -> list[LogLoader]:
        return log_loaders(self.matrix, positive=self.positive)

    @property
    def task_bytes(self) -> float:
        matrix = self.matrix
        events_an_entry = matrix.times.n_events / matrix.n_entries if matrix.times else 1
        return matrix.block_entries.max() * events_an_entry * BYTES_AN_EVENT


class Kept(NamedTuple):
    """What is kept of a base, in its stored orientation."""

    base: Base
    row_counts: np.ndarray
    used_cols: np.ndarray  # a mask
    facts: list[Facts]

    def id_counts(self) -> tuple[IdCounts, IdCounts]:
        """Of the user's rows and columns. Those of the stored columns are all 1."""
        matrix, rows, cols = self.base.matrix, np.flatnonzero(self.row_counts), np.flatnonzero(self.used_cols)
        of_rows = IdCounts(matrix.row_ids.take(rows), self.row_counts[rows])
        of_cols = IdCounts(matrix.col_ids.take(cols), np.ones(len(cols), np.int64))
        return (of_cols, of_rows) if matrix.transposed else (of_rows, of_cols)


def count_kept(base: Base, probes: Probes, resources: Resources) -> tuple[Kept, np.ndarray]:
    """Also says which of the probes the base has."""
    matrix, counts, facts = base.matrix, [], []
    chooses = base.choice is not None or base.positive
    if not chooses and len(probes.rows) == 0 and matrix.location is not None:
        return _all_kept(base, resources), np.zeros(0, bool)
    used = np.zeros(matrix.shape[1], bool) if chooses else matrix.col_counts > 0
    found = np.zeros(len(probes.rows), bool)
    count = partial(_count, len(used) if chooses else 0, matrix.times.kind if matrix.times else "")
    for row_counts, cols, block_facts, hits in resources.map(
        count, base.loaders(), label="count", task_bytes=base.task_bytes, shared=(base.choice, probes)
    ):
        counts.append(row_counts)
        used[cols] = True
        found[hits] = True
        facts += block_facts
    if matrix.mean_weight is not None and matrix.times is None:  # the largest that its input had
        facts = [each._replace(largest_weight=matrix.weight_unit) for each in facts]
    return Kept(base, np.concatenate(counts), used, facts), found


def _all_kept(base: Base, resources: Resources) -> Kept:
    """Of a store in a folder, whose description says all but how many events each row has."""
    matrix, times, row_counts = base.matrix, base.matrix.times, base.matrix.row_counts
    blocks: Sequence[Any] = matrix.loaders
    events: Sequence[Any] = times.loaders if times else [None] * len(blocks)
    pairs = list(zip(blocks, events, strict=True))
    values = (each.values if each and each.values else block.values for block, each in pairs)
    dtype, span = np.result_type(np.float32, *{array.record["dtype"] for array in values}), None
    if times:
        narrowest = np.result_type(*{each.times.record["dtype"] for each in events})
        span = TimeRange(times.kind, narrowest, times.first, times.last)
        counts = resources.map(_events_in_rows, pairs, label="count", task_bytes=base.task_bytes / 4)
        row_counts = np.concatenate(list(counts))
    facts = Facts(
        int(row_counts.sum()), dtype, None if matrix.mean_weight is None else matrix.weight_unit, span
    )
    return Kept(base, row_counts, matrix.col_counts > 0, [facts])


def _events_in_rows(stored: tuple[BlockLoader, StoredEvents]) -> np.ndarray:
    block, events = stored
    return np.diff(Events(np.empty(0), events.counts() if events.counts else None).indptr(block.indptr()))


def _count(
    n_cols: int, time_kind: str, load: LogLoader, choice: Choice | None, probes: Probes
) -> tuple[np.ndarray, np.ndarray, list[Facts], np.ndarray]:
    log, used = load(choice), np.zeros(n_cols, bool)
    if n_cols:
        used[log.indices] = True
    facts = [Facts.of(log.values, log.weights, log.times, time_kind)] if len(log.indices) else []
    return np.diff(log.indptr), np.flatnonzero(used), facts, probes.found_in(log, load.first_row)


class Placed:
    """Where the kept rows and columns of a base lie in the new matrix."""

    def __init__(self, kept: Kept, outline: Outline) -> None:
        matrix = kept.base.matrix
        self._base, self._outline, self._loaders = kept.base, outline, kept.base.loaders()
        self._old_rows, old_cols = np.flatnonzero(kept.row_counts), np.flatnonzero(kept.used_cols)
        self._new_rows = outline.row_ids.positions(matrix.row_ids.take(self._old_rows))
        new_cols = outline.col_ids.positions(matrix.col_ids.take(old_cols))
        # The first id that is a text changes the order of all the integers.
        self.stays_sorted = bool((np.diff(self._new_rows) > 0).all() and (np.diff(new_cols) > 0).all())
        self.row_counts = np.zeros(len(outline.row_ids), np.int64)
        self.row_counts[self._new_rows] = kept.row_counts[self._old_rows]
        col_map = np.zeros(matrix.shape[1], index_type(len(outline.col_ids)))
        col_map[old_cols] = new_cols
        self.shared = (kept.base.choice, None if np.array_equal(old_cols, new_cols) else col_map)

    def starts_like_the_old(self, starts: np.ndarray) -> np.ndarray:
        """Cuts at which no old block need be read twice; or ``starts``, if theirs are much smaller blocks."""
        firsts = np.searchsorted(self._old_rows, self._base.matrix.row_starts[1:-1])
        inner = self._new_rows[firsts[(firsts > 0) & (firsts < len(self._new_rows))]]
        old = np.unique([0, *inner, starts[-1]])
        mine, theirs = (np.add.reduceat(self._outline.row_counts, cuts[:-1]).max() for cuts in (old, starts))
        return old if mine <= 1.2 * theirs else starts

    def recipe(self, start: int, stop: int, added: Callable[[], Log] | None) -> Callable[..., Log]:
        """For the log of these rows of the new matrix. It takes ``shared``."""
        old = self._old_rows[slice(*np.searchsorted(self._new_rows, [start, stop]))]
        where = spans(self._base.matrix.row_starts, old[0], old[-1] + 1) if len(old) else ()
        pieces = [(self._loaders[k], a, b) for k, a, b in where]
        if not pieces and added is not None:
            return partial(_only, added)
        outline = self._outline
        types = outline.entry_type, index_type(len(outline.col_ids)), outline.weight_unit
        return partial(_log, pieces, self.row_counts[start:stop], added, *types)


def _only(added: Callable[[], Log], *shared: object) -> Log:
    return added()


def _log(
    pieces: Sequence[tuple[LogLoader, int, int]],
    row_counts: np.ndarray,
    added: Callable[[], Log] | None,
    entry_type: np.dtype,
    indices_type: np.dtype,
    weight_unit: float | None,
    choice: Choice | None,
    col_map: np.ndarray | None,
) -> Log:
    types = indices_type, *(entry_type[name] if name in (entry_type.names or ()) else None for name in FIELDS)
    parts = []
    for load, start, stop in pieces:
        old = load(choice, start, stop)
        if col_map is not None:
            old = old._replace(indices=col_map[old.indices])
        if old.weights is not None and weight_unit is not None and old.times is None:
            old = old._replace(weights=stored_weights(old.weights, weight_unit))
        parts.append(old[1:])
    del old
    arrays = (_joined(each, dtype) for each, dtype in zip(zip(*parts, strict=True), types, strict=True))
    log = Log(offsets(row_counts), *arrays)
    parts.clear()
    return log if added is None else _inserted(log, added())


def _joined(parts: Sequence[Any], dtype: np.dtype | None) -> Any:
    """``dtype`` holds every item exactly, since it was chosen for what is kept."""
    if dtype is None:
        return None
    if len(parts) == 1:
        return parts[0].astype(dtype, copy=False)
    return np.concatenate(parts, dtype=dtype, casting="unsafe")


def _inserted(log: Log, added: Log) -> Log:
    """Both logs as one, with each added line after the earlier ones of its pair."""
    loops, places = loops_for(len(log.indices)), np.empty(len(added.indices), np.int64)
    loops.insertion_places(log.indptr, log.indices, added.indptr, added.indices, places)

    def joined(old: Any, new: Any) -> Any:
        if old is None:
            return None
        array = np.empty(len(old) + len(new), old.dtype)
        loops.insert(old, places, new, array)
        return array

    return Log(log.indptr + added.indptr, *map(joined, log[1:], added[1:]))
