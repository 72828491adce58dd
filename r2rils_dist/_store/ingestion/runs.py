"""Ingest's first stage: read the input into coded runs.

A coded run is a few million consecutive entries whose ids are coded apart from all others, so the parts
of the input can be read anywhere and at once. Positions exist only when every id has been seen.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._readers.faults import held_warnings, warn
from ..._readers.source import Batch, Source
from ..._runtime.control import check_stop
from ..blocks import narrowed, narrowed_times
from ..resources import MIB, Resources
from .overlap import sample_of
from .spill import Parcel, Spill
from .tally import Census, Coded, encode

RUN_ENTRIES = 2**22
BYTES_AN_ENTRY = 128  # in a task that reads or partitions, at its peak, which is while it hashes ids
READER_BYTES = 64 * MIB
MAX_WARNINGS = 10  # each part of an input may give its own
BYTES_AN_ID = 48  # beside the id itself: its count, its hash slot and the copies of a merge


class TimeRange(NamedTuple):
    kind: str
    dtype: np.dtype  # the narrowest that holds them
    first: float
    last: float


class Facts(NamedTuple):
    """What the outline needs to know of some entries."""

    length: int
    dtype: np.dtype  # the narrowest that holds the values
    largest_weight: float | None
    times: TimeRange | None

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None, times: np.ndarray | None, kind: str) -> Facts:
        span = None
        if times is not None:
            times = narrowed_times(times)
            span = TimeRange(kind, times.dtype, float(times.min()), float(times.max()))
        return cls(
            len(values), narrowed(values).dtype, None if weights is None else float(weights.max()), span
        )


class CodedRun(NamedTuple):
    parcel: (
        Parcel  # the rows' codes and their meaning; the same of the columns; values; any weights; any times
    )
    facts: Facts


@dataclass
class Reading:
    """What has been read of an input, in its order."""

    runs: list[CodedRun] = field(default_factory=list)
    rows: Census = field(default_factory=Census)
    cols: Census = field(default_factory=Census)
    missing: int = 0
    bad_lines: int = 0
    time_kinds: set[str] = field(default_factory=set)
    samples: list[Batch] = field(default_factory=list)  # see ``overlap``

    def extend(self, later: Reading) -> None:
        self.runs += later.runs
        self.rows.add(later.rows.total())
        self.cols.add(later.cols.total())
        self.missing += later.missing
        self.bad_lines += later.bad_lines
        self.time_kinds |= later.time_kinds
        self.samples += later.samples


def read_runs(
    source: Source, spill: Spill, resources: Resources, sample_until: float | None = None
) -> Reading:
    """With ``sample_until``, some lines up to that time are kept as samples."""
    if not source.parts:
        return Reading()
    resources = resources if source.portable else resources.local()
    threads, parts = resources.threads(), source.parts
    sharing = threads if resources.client is None else 2
    length = int(np.clip(resources.room / 3 / sharing / BYTES_AN_ENTRY, 2**16, RUN_ENTRIES))
    tasks: Iterable[Sequence[Callable[[], Iterator[Batch]]]]
    if len(parts) == 1 and resources.client is None:  # this thread reads while the others encode
        tasks = ([partial(iter, batches)] for batches in _gathered(source.batches(), length))
    else:  # many small files make one task, and so one run
        wanted = max(threads, -(-(source.entries_hint or 256 * length) // length))
        count = min(len(parts), -(-wanted // threads) * threads)
        tasks = [parts[a:b] for a, b in pairwise(np.linspace(0, len(parts), count + 1).round().astype(int))]
    reading = Reading()
    read = partial(_read_and_report, spill=spill, length=length, sample_until=sample_until)
    warnings: dict[str, None] = {}
    for result, messages in resources.map(
        read, tasks, label="read", task_bytes=READER_BYTES + length * BYTES_AN_ENTRY
    ):
        reading.extend(result)
        warnings |= dict.fromkeys(messages)
        resources.require(
            4 * (reading.rows.nbytes + reading.cols.nbytes), f"Holding the ids of {source.name}"
        )
    for message in list(warnings)[:MAX_WARNINGS]:
        warn(message)
    pa.default_memory_pool().release_unused()  # the later stages allocate through NumPy
    return reading


def _gathered(batches: Iterable[Batch], length: int) -> Iterator[list[Batch]]:
    held: list[Batch] = []
    size = 0
    for batch in batches:
        check_stop()
        held.append(batch)
        size += max(len(batch.values), (batch.rows.nbytes + batch.cols.nbytes) // 24, 1)
        if size >= length:
            yield held
            held, size = [], 0
    if held:
        yield held


def _read_and_report(
    parts: Sequence[Callable[[], Iterator[Batch]]], spill: Spill, length: int, sample_until: float | None
) -> tuple[Reading, list[str]]:
    """With the readers' warnings, which on a worker would reach nobody."""
    reading = Reading()
    with held_warnings() as messages:
        for batches in _gathered(chain.from_iterable(part() for part in parts), length):
            reading.missing += int(sum(batch.missing for batch in batches))
            reading.bad_lines += int(sum(batch.bad_lines for batch in batches))
            batches[:] = [batch for batch in batches if len(batch.values)]
            reading.time_kinds |= {batch.time_kind for batch in batches}
            if sample_until is not None:
                samples = (sample_of(batch, sample_until) for batch in batches)
                reading.samples += [sample for sample in samples if len(sample.values)]
            if batches:
                _add_run(reading, batches, spill)
    for census in reading.rows, reading.cols:
        census.total()  # here, in parallel
    return reading, messages


def _add_run(reading: Reading, batches: list[Batch], spill: Spill) -> None:
    """The list is used up."""
    rows, cols = encode([batch.rows for batch in batches]), encode([batch.cols for batch in batches])
    values, kind = np.concatenate([narrowed(batch.values) for batch in batches]), batches[0].time_kind
    weighted = [batch.weights for batch in batches if batch.weights is not None]
    timed = [narrowed_times(batch.times) for batch in batches if batch.times is not None]
    batches.clear()
    weights = np.concatenate(weighted, dtype=np.float64) if weighted else None
    times = np.concatenate(timed) if timed else None
    del weighted, timed
    arrays = [
        *_packed(rows),
        *_packed(cols),
        values,
        *(each for each in (weights, times) if each is not None),
    ]
    reading.runs.append(CodedRun(spill.put(arrays), Facts.of(values, weights, times, kind)))
    reading.rows.add(rows.tally)
    reading.cols.add(cols.tally)


def _packed(coded: Coded) -> list[np.ndarray]:
    """The codes, and a table of the codes that occur with their ids and counts."""
    table = pa.table({"code": coded.used, "id": coded.tally.ids, "count": coded.tally.counts})
    stream = pa.MockOutputStream()
    _write_table(table, stream)  # to learn the size: a buffer that grows would take up to twice the memory
    data = np.empty(stream.size(), np.uint8)
    _write_table(table, pa.FixedSizeBufferWriter(pa.py_buffer(data)))
    return [coded.codes, data]


def _write_table(table: pa.Table, stream: pa.NativeFile) -> None:
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table)
