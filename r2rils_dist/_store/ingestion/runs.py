"""Ingest's first stage: read the input into runs.

A run is a few million consecutive entries with their ids coded apart from all other runs, so the parts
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
from ..blocks import narrowed
from ..resources import MIB, Resources
from .spill import Parcel, Spill
from .tally import Census, Coded, IdCounts, encode

RUN_ENTRIES = 2**22
BYTES_AN_ENTRY = 128  # in a task that reads or partitions, at its peak, which is while it hashes ids
READER_BYTES = 64 * MIB
MAX_WARNINGS = 10  # each part of an input may give its own
BYTES_AN_ID = 48  # beside the id itself: its count, its hash slot and the copies of a merge


class CodedRun(NamedTuple):
    parcel: Parcel  # the rows' codes and their meaning; the same of the columns; the values; any weights
    dtype: np.dtype
    length: int
    largest_weight: float | None


@dataclass
class Reading:
    """What has been read of an input, in its order."""

    runs: list[CodedRun] = field(default_factory=list)
    rows: Census = field(default_factory=Census)
    cols: Census = field(default_factory=Census)
    missing: int = 0
    bad_lines: int = 0

    def add(
        self, runs: list[CodedRun], rows: IdCounts, cols: IdCounts, missing: int = 0, bad_lines: int = 0
    ) -> None:
        self.runs += runs
        self.rows.add(rows)
        self.cols.add(cols)
        self.missing += int(missing)
        self.bad_lines += int(bad_lines)


def read_runs(source: Source, spill: Spill, resources: Resources) -> Reading:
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
    read = partial(_read_and_report, spill=spill, length=length)
    warnings: dict[str, None] = {}
    for result, messages in resources.map(
        read, tasks, label="read", task_bytes=READER_BYTES + length * BYTES_AN_ENTRY
    ):
        reading.add(*result)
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
    parts: Sequence[Callable[[], Iterator[Batch]]], spill: Spill, length: int
) -> tuple[tuple[list[CodedRun], IdCounts, IdCounts, int, int], list[str]]:
    """With the readers' warnings, which on a worker would reach nobody."""
    with held_warnings() as messages:
        return _read(parts, spill, length), messages


def _read(
    parts: Sequence[Callable[[], Iterator[Batch]]], spill: Spill, length: int
) -> tuple[list[CodedRun], IdCounts, IdCounts, int, int]:
    reading = Reading()
    for batches in _gathered(chain.from_iterable(part() for part in parts), length):
        reading.missing += sum(batch.missing for batch in batches)
        reading.bad_lines += sum(batch.bad_lines for batch in batches)
        batches[:] = [batch for batch in batches if len(batch.values)]
        if batches:
            rows, cols = encode([batch.rows for batch in batches]), encode([batch.cols for batch in batches])
            values = np.concatenate([narrowed(batch.values) for batch in batches])
            weights = [batch.weights for batch in batches if batch.weights is not None]
            weights = [np.concatenate(weights, dtype=np.float64)] if weights else []
            batches.clear()
            parcel = spill.put([*_packed(rows), *_packed(cols), values, *weights])
            run = CodedRun(parcel, values.dtype, len(values), float(weights[0].max()) if weights else None)
            reading.add([run], rows.tally, cols.tally)
            del rows, cols, values, weights
    return reading.runs, reading.rows.total(), reading.cols.total(), reading.missing, reading.bad_lines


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
