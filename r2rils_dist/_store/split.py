"""Dividing a store into training and test entries: at random, by time, or by each row's latest entry.

A split by time ingests the store twice, each time with a choice of its events. Each part is therefore the
store that its lines of the log would give, and nothing of the one shows in the other.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._folders.folder import Options
from .._folders.writer import FolderWriter
from .._readers import Moment
from .._readers.times import spelled
from .blocks import Log
from .contents import Contents, LeftOut
from .events import Choice, LogLoader, Window, time_cut
from .ingestion.base import Base
from .ingestion.inputs import Inputs
from .ingestion.pipeline import draft_into
from .matrix import Matrix, Timeline
from .resources import Resources
from .split_random import key_of, random_drafts
from .visible import able_to_write, check_visible

log = logging.getLogger("r2rils_dist.store")

WAYS = ("random", "time", "last")
NOTHING_LEFT_OUT = LeftOut(0, 0, 0)


def check_way(by: Any, at: Any, test_share: Any) -> None:
    if not isinstance(by, str) or by not in WAYS:
        raise InputError(f"by must be one of {', '.join(WAYS)}, not {by!r}.")
    if at is not None and by != "time":
        raise InputError('at is the time of a cut. Give it with by="time" (--by time), or leave it out.')
    if not isinstance(test_share, Real) or not 0 < float(test_share) < 1:
        raise InputError(f"test_share must lie between 0 and 1, as 0.1 does, not {test_share!r}.")


def split(
    contents: Contents,
    paths: tuple[Any, Any],
    by: str,
    at: Any,
    test_share: Any,
    seed: int,
    overwrite: bool,
    storage_options: Options,
    resources: Resources,
) -> tuple[Contents, Contents]:
    check_way(by, at, test_share)
    matrix, times, key = contents.matrix, contents.matrix.times, key_of(seed)
    if by != "random" and times is None:
        raise InputError(
            f"A split by {by!r} needs times, and these entries have none. Ingest the original data again, "
            "and name their column with time= (--time)."
        )
    train, test = (
        FolderWriter(p, "store", overwrite=overwrite, storage_options=storage_options) for p in paths
    )
    if train.root.overlaps(test.root):
        raise InputError(f"The training and the test store overlap at {test.root}. Give two paths apart.")
    check_visible(matrix, resources.client)
    with train, test:
        resources = resources if contents.folder is not None else resources.local()
        resources = able_to_write(test.place, able_to_write(train.place, resources))
        if by == "random" or times is None:
            drafts = random_drafts(matrix, float(test_share), key, train, test, resources)
        else:
            choices = (
                _by_time(matrix, times, at, float(test_share), resources)
                if by == "time"
                else _by_last(matrix, key, resources)
            )
            drafts = [
                draft_into(writer, _inputs(matrix, times, choice), resources, None)
                for writer, choice in zip((train, test), choices, strict=True)
            ]
        return drafts[0].publish(), drafts[1].publish()


def _inputs(matrix: Matrix, times: Timeline, choice: Choice) -> Inputs:
    base = Base(matrix, NOTHING_LEFT_OUT, choice)
    return Inputs(replace(base.source(), parts=[]), times.duplicates, base, times.column)


def _by_time(matrix: Matrix, times: Timeline, at: Any, share: float, resources: Resources) -> list[Choice]:
    first, last = (spelled(time, times.kind) for time in (times.first, times.last))
    cut = (
        time_cut(matrix, share, resources)
        if at is None
        else Moment.of("at", at).among(times.kind, times.last)
    )
    if cut is None:
        raise InputError(f"All entries have the same time, {first}, so none is later. Split them at random.")
    if not times.first <= cut < times.last:
        raise InputError(
            f"A cut at {at} leaves no entries to {'train' if cut < times.first else 'test'} on, since the "
            f"times run from {first} to {last}. Give a time between them."
        )
    log.info("The test store gets the entries after %s.", spelled(cut, times.kind))
    return [Window(last=cut), Window(first=math.nextafter(cut, math.inf))]


class _Latest(NamedTuple):
    """Of each of the user's rows: its latest event, and of several the one with the highest lot."""

    times: np.ndarray
    lots: np.ndarray
    earliest: np.ndarray  # the time of its first event

    @classmethod
    def of(cls, n: int, rows: np.ndarray, times: np.ndarray, lots: np.ndarray) -> _Latest:
        latest, earliest, highest = np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n, np.uint64)
        np.maximum.at(latest, rows, times)
        np.minimum.at(earliest, rows, times)
        last = times == latest[rows]
        np.maximum.at(highest, rows[last], lots[last])
        return cls(latest, highest, earliest)

    def joined(self, other: _Latest) -> _Latest:
        later = (other.times > self.times) | ((other.times == self.times) & (other.lots > self.lots))
        times, lots = np.where(later, other.times, self.times), np.where(later, other.lots, self.lots)
        return _Latest(times, lots, np.minimum(self.earliest, other.earliest))


def _lines(block: Log, first_row: int, key: np.uint64, transposed: bool) -> tuple[np.ndarray, ...]:
    """For each event: the user's row (within the block, unless transposed), its time, and its pair's lot."""
    assert block.times is not None
    rows = np.repeat(np.arange(len(block.indptr) - 1), np.diff(block.indptr))
    lots = (rows + first_row).view(np.uint64) << np.uint64(32) | block.indices
    lots += key
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):  # one to one, so none are equal
        lots ^= lots >> np.uint64(shift)
        lots *= np.uint64(factor)
    return block.indices.astype(np.intp) if transposed else rows, block.times.astype(np.float64), lots


def _latest_in_columns(key: np.uint64, n_cols: int, load: LogLoader) -> _Latest:
    return _Latest.of(n_cols, *_lines(load(), load.first_row, key, True))


@dataclass(frozen=True)
class _LastEntries:
    """Chooses each row's latest event if the row has another, or else all the rest."""

    key: np.uint64
    is_test: bool
    of_columns: tuple[_Latest, np.ndarray] | None  # if those are the user's rows: with their entries' counts

    def __call__(self, block: Log, first_row: int) -> np.ndarray:
        rows, times, lots = _lines(block, first_row, self.key, self.of_columns is not None)
        n = len(block.indptr) - 1
        latest = self.of_columns[0] if self.of_columns else _Latest.of(n, rows, times, lots)
        last = (times == latest.times[rows]) & (lots == latest.lots[rows])
        if self.of_columns:
            has_other = (self.of_columns[1] > 1) | (latest.earliest < latest.times)
        else:
            has_other = np.bincount(rows[last], minlength=n) < np.diff(block.indptr)
        return (last & has_other[rows]) == self.is_test


def _by_last(matrix: Matrix, key: np.uint64, resources: Resources) -> list[Choice]:
    assert matrix.times is not None
    base, of_columns = Base(matrix, NOTHING_LEFT_OUT), None
    counts = matrix.col_counts if matrix.transposed else matrix.row_counts
    if counts.max() == 1 and matrix.times.n_events == matrix.n_entries:
        raise InputError("No row has more than one entry, so none can be spared for a test. Split by time.")
    if matrix.transposed:
        find = partial(_latest_in_columns, key, len(counts))
        found = resources.map(find, base.loaders(), label="split", task_bytes=2 * base.task_bytes)
        of_columns = reduce(_Latest.joined, found), counts
    return [_LastEntries(key, is_test, of_columns) for is_test in (False, True)]
