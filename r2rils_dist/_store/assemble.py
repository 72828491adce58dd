"""From a recipe for each block to a finished matrix, in memory or in a folder.

Ingest, split and synth differ only in their recipes.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from .._folders.arrays import Record, as_bytes, checksum, write_array
from .._folders.place import Place
from .._folders.writer import FolderWriter
from .._runtime.activity import activity
from .blocks import EVENT_ARRAYS, Loader, Outline, Recipe, arrays_of, block_of, events_of
from .contents import Contents, LeftOut, array_name, attributes, contents_of, format_version
from .matrix import Block, Matrix, Timeline
from .resources import Resources
from .summary import BlockSummary, Totals, summarise


class _TimeSummary(NamedTuple):
    first: float
    last: float
    n_events: int
    whole: bool
    row_counts: np.ndarray  # of the entries that the events have become


class _Finished(NamedTuple):
    summary: BlockSummary
    times: _TimeSummary | None
    dtype: np.dtype
    digest: str
    held: dict[str, np.ndarray]  # the arrays, unless they are written
    records: dict[str, Record]


@dataclass(frozen=True)
class Draft:
    """A matrix whose blocks are all made. If they are in a folder, it is not yet published."""

    matrix: Matrix
    left_out: LeftOut
    writer: FolderWriter | None
    dtypes: set[np.dtype]  # of the blocks' values; a store has only one

    def publish(self) -> Contents:
        if self.writer is None:
            return Contents(self.matrix, self.left_out, None)
        self.writer.version = format_version(self.matrix)
        folder = self.writer.publish(attributes(self.matrix, self.left_out))
        return contents_of(folder, (self.matrix.row_ids, self.matrix.col_ids))


def assemble(
    outline: Outline,
    starts: np.ndarray,
    recipes: Iterable[Recipe],
    writer: FolderWriter | None,
    resources: Resources,
    shared: tuple[Any, ...] = (),
) -> Draft:
    """``recipe(*shared)`` gives a block; they are in the order of ``starts``."""
    n_cols, row_counts, repeats = len(outline.col_ids), outline.row_counts, outline.repeats
    block_entries = np.add.reduceat(row_counts, starts[:-1])
    flushed_here = writer is not None and writer.durable and resources.client is None and os.name == "posix"
    target = None if writer is None else (writer.place, writer.durable and not flushed_here)
    make = partial(_make, n_cols, target)
    task_bytes = block_entries.max() * outline.bytes_an_entry + np.diff(starts).max() * 40 + n_cols * 8
    task_bytes *= 1.5 if outline.times else 1  # it also merges
    totals, digest = Totals(n_cols), _digest(outline, starts)
    loaders: list[Loader] = []
    time_summaries, event_loaders, dtypes = [], [], set()
    finished = resources.map(make, enumerate(recipes), label="block", task_bytes=task_bytes, shared=shared)
    for made in _flushed(finished, writer.place) if writer and flushed_here else finished:
        totals.add(made.summary)
        dtypes.add(made.dtype)
        digest.update(made.digest.encode())
        if made.held:
            loaders.append(partial(Block, *(made.held[name] for name in Block._fields if name in made.held)))
        if made.times:
            time_summaries.append(made.times)
            event_loaders.append(partial(events_of, *map(made.held.get, EVENT_ARRAYS)))
        for name, record in made.records.items():
            assert writer is not None
            writer.add(name, record)
    timeline = None
    if outline.times:
        firsts, lasts, counts, whole, of_rows = zip(*time_summaries, strict=True)
        row_counts = np.concatenate(of_rows)
        block_entries, repeats = np.add.reduceat(row_counts, starts[:-1]), sum(counts) - int(row_counts.sum())
        kind, _, duplicates, column = outline.times
        timeline = Timeline(
            kind, min(firsts), max(lasts), sum(counts), duplicates, all(whole), event_loaders, column
        )
    matrix = Matrix(
        transposed=outline.transposed,
        row_ids=outline.row_ids,
        col_ids=outline.col_ids,
        row_counts=row_counts,
        col_counts=totals.col_counts,
        row_starts=starts,
        block_entries=block_entries,
        values=totals.values(),
        groups=totals.groups(),
        fingerprint=digest.hexdigest(),
        loaders=loaders,
        location=None,
        mean_weight=None if outline.weight_unit is None else totals.weight() / int(block_entries.sum()),
        weight_unit=outline.weight_unit or 1.0,
        times=timeline,
    )
    if writer is not None:
        writer.write_ids("row_ids", matrix.row_ids)
        writer.write_ids("col_ids", matrix.col_ids)
        for name in ("row_counts", "col_counts", "row_starts"):
            writer.write(name, getattr(matrix, name))
    return Draft(matrix, LeftOut(outline.missing, outline.bad_lines, repeats), writer, dtypes)


def _flushed(finished: Iterable[_Finished], place: Place) -> Iterator[_Finished]:
    """The same, while a thread of its own waits for their files to reach the disk, so that no task does."""
    pool, flushes = ThreadPoolExecutor(1, thread_name_prefix="r2rils-flush"), []
    try:
        for made in finished:
            flushes.append(pool.submit(_flush, place, made.records))
            yield made
        with activity("flush"):
            for flush in flushes:
                flush.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _flush(place: Place, records: dict[str, Record]) -> None:
    for name, record in records.items():
        for key in (*record["files"], "c"):  # the files, and the directory of the chunk
            (place / name / key).flush()
        (place / name).flush()


def _make(
    n_cols: int, target: tuple[Place, bool] | None, item: tuple[int, Recipe], *shared: Any
) -> _Finished:
    k, recipe = item
    made = recipe(*shared)
    arrays, summary = arrays_of(made), summarise(block_of(made), n_cols)
    times = _summarise_times(arrays["times"], arrays["indptr"]) if "times" in arrays else None
    digest = "".join(checksum(as_bytes(array)) for array in arrays.values())
    if target is None:
        return _Finished(summary, times, arrays["values"].dtype, digest, arrays, {})
    place, durable = target
    named = {array_name(part, k): array for part, array in arrays.items()}
    records = {name: write_array(place / name, array, durable=durable) for name, array in named.items()}
    return _Finished(summary, times, arrays["values"].dtype, digest, {}, records)


def _summarise_times(times: np.ndarray, indptr: np.ndarray) -> _TimeSummary:
    whole = times.dtype == np.uint32 or bool((np.rint(times) == times).all())
    return _TimeSummary(float(times.min()), float(times.max()), len(times), whole, np.diff(indptr))


def _digest(outline: Outline, starts: np.ndarray) -> xxhash.xxh3_128:
    sides = outline.row_ids, outline.col_ids
    digest = xxhash.xxh3_128(
        json.dumps([outline.transposed, [[len(ids), ids.first] for ids in sides]]).encode()
    )
    digest.update(as_bytes(starts).data)
    for ids in sides:
        if ids.first is not None:
            continue
        if ids.array.type == pa.int64():
            digest.update(as_bytes(ids.to_numpy()).data)
        else:
            digest.update(as_bytes(pc.binary_length(ids.array).to_numpy()).data)
            whole = pa.ListArray.from_arrays([0, len(ids)], ids.array)
            digest.update(pc.binary_join(whole, "")[0].as_buffer())
    return digest
