"""Ingest's first two stages: read the input into runs, then partition each run among the blocks.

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

from ..._ids import Ids
from ..._readers.faults import held_warnings, warn
from ..._readers.source import Batch, Source
from ..._runtime.control import check_stop
from ..blocks import Outline, entry_type, narrowed, offsets
from ..resources import MIB, Resources
from ..twins import loops_for
from .spill import Parcel, Spill
from .tally import Census, Coded, IdCounts, encode

RUN_ENTRIES = 2**22
BYTES_AN_ENTRY = 128  # in a task of either stage at its peak, which is while it hashes ids
LEAST_WEIGHT = np.finfo(np.float32).tiny  # beside the largest; a smaller one is raised to it
MAX_WARNINGS = 10  # each part of an input may give its own
READER_BYTES = 64 * MIB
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


class _Placed(NamedTuple):
    """A run's rows or columns, once positions exist."""

    codes: np.ndarray
    used: np.ndarray  # the codes that occur, ascending
    counts: np.ndarray  # of these
    positions: np.ndarray  # of these

    def table(self, *columns: np.ndarray) -> np.ndarray:
        """Facts about the codes that occur, laid out for look-up by code."""
        by_code = np.zeros((int(self.used[-1]) + 1, len(columns)), np.uint32)
        for k, column in enumerate(columns):
            by_code[self.used, k] = column
        return by_code


def _unpacked(run: CodedRun, side: int, ids: Ids) -> _Placed:
    codes, data = (run.parcel.loader(2 * side + k)() for k in range(2))
    table = pa.ipc.open_stream(pa.py_buffer(data)).read_all()
    return _Placed(codes, table["code"].to_numpy(), table["count"].to_numpy(), ids.positions(table["id"]))


def partition_runs(
    runs: list[CodedRun], outline: Outline, starts: np.ndarray, spill: Spill, resources: Resources
) -> list[Parcel]:
    """For each run, its entries in block 0, in block 1, ...; each in the order of the input."""
    shared = (
        outline.row_ids,
        outline.col_ids,
        outline.transposed,
        outline.dtype,
        outline.weight_unit,
        starts,
        spill,
    )
    task_bytes = max(run.length for run in runs) * BYTES_AN_ENTRY
    parcels = []
    for k, parcel in enumerate(
        resources.map(_partition, runs, label="partition", task_bytes=task_bytes, shared=shared)
    ):
        parcels.append(parcel)
        spill.discard(runs[k].parcel)
    return parcels


def _partition(
    run: CodedRun,
    row_ids: Ids,
    col_ids: Ids,
    transposed: bool,
    dtype: np.dtype,
    weight_unit: float | None,
    starts: np.ndarray,
    spill: Spill,
) -> Parcel:
    rows, cols = _unpacked(run, int(transposed), row_ids), _unpacked(run, int(not transposed), col_ids)
    values = run.parcel.loader(4)().astype(dtype, copy=False)
    weights = None
    if weight_unit is not None:  # dividing before narrowing makes the user's unit irrelevant
        weights = (run.parcel.loader(5)() / weight_unit).clip(LEAST_WEIGHT).astype(np.float32)
    blocks = np.searchsorted(starts[1:], rows.positions, side="right")
    bounds = offsets(np.bincount(blocks, rows.counts, len(starts) - 1).astype(np.int64))
    tables = rows.table(rows.positions, blocks), cols.table(cols.positions)
    entries = np.empty(len(values), entry_type(dtype, weights is not None))
    loops_for(len(values)).partition(
        rows.codes, cols.codes, values, weights, *tables, bounds[:-1].copy(), entries
    )
    return spill.put([entries[a:b] for a, b in pairwise(bounds.tolist())])
