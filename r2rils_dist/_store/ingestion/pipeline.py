"""Ingest: from batches in any order to sorted blocks, in bounded memory.

    read        each part of the input  ->  runs, and a count of every id         (runs.py)
    outline     the counts              ->  positions, orientation, block bounds   (blocks.py)
    partition   each run                ->  its entries for each block             (partition.py)
    sort        each block's entries    ->  the block in CSR form                  (sorting.py, repeats.py)

The stages run in parallel, on threads or on a cluster. What passes between them is in a ``Spill``.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..._errors import InputError
from ..._folders.writer import FolderWriter
from ..._ids import Ids, warn_of_twins
from ..._readers.source import Source
from .. import assemble
from ..blocks import BLOCK_ENTRIES, Loader, Outline, narrowed, recut, row_starts
from ..contents import Contents
from ..matrix import Block
from ..resources import MIB, Resources
from ..visible import able_to_write
from . import partition, runs
from .repeats import RepeatedPair, without_repeats
from .sorting import sorted_block
from .spill import ArrayLoader, Parcel, Scratch, Spill

log = logging.getLogger("r2rils_dist.store")

MOST_IDS = 2**31 - 1
ALWAYS_HELD = 4 * MIB
SORTING_BYTES = 224 * MIB  # what is held on the way must leave this free for a full block
HELD_ON_THE_WAY = 256 * MIB  # at most, for a store that goes to disk in any case


def ingest_into(
    writer: FolderWriter, source: Source, resources: Resources, block_entries: int | None, duplicates: str
) -> Contents:
    resources = able_to_write(writer.place, resources)
    with ExitStack() as cleanup:
        if writer.place.local or resources.client is not None:
            beside = writer.place / "spill"
            cleanup.callback(beside.remove)
            spill = Spill(beside)
        else:
            scratch = Scratch()
            cleanup.callback(scratch.remove)
            spill = Spill(scratch.place)
        if resources.client is None:
            spare = max((resources.room - SORTING_BYTES) // 3, ALWAYS_HELD)
            spill.allowance = min(allowance_of(resources), HELD_ON_THE_WAY, spare)
        reading = read_source(source, spill, resources)
        draft = build(source, reading, spill, writer, resources, block_entries, duplicates)
    return draft.publish()


def allowance_of(resources: Resources) -> int:
    return max(resources.room // 6, ALWAYS_HELD)


def check_shape(shape: Sequence[int], name: str, resources: Resources) -> None:
    if max(shape) > MOST_IDS:
        raise InputError(f"{name} has {max(shape):,} rows or columns, and the limit is {MOST_IDS:,}.")
    resources.require(sum(shape) * runs.BYTES_AN_ID, f"The shape {shape[0]:,} x {shape[1]:,} of {name}")


def read_source(source: Source, spill: Spill, resources: Resources) -> runs.Reading:
    if source.shape is not None:
        check_shape(source.shape, source.name, resources)
    reading = runs.read_runs(source, spill, resources)
    left_out = {"missing values": reading.missing, "bad lines": reading.bad_lines}
    note = "".join(f"; {what} left out: {count:,}" for what, count in left_out.items() if count)
    if not reading.runs:
        raise InputError(f"{source.name} has no entries{note}. Give data with at least one observed value.")
    level = logging.WARNING if reading.bad_lines else logging.INFO
    log.log(
        level, "Read %s entries from %s%s.", f"{sum(r.length for r in reading.runs):,}", source.name, note
    )
    return reading


def _outline(source: Source, reading: runs.Reading, resources: Resources) -> Outline:
    declared = [Ids.range(n, source.first_id) for n in source.shape] if source.shape else [None, None]
    sides = [census.in_order(ids) for census, ids in zip((reading.rows, reading.cols), declared, strict=True)]
    shape = [len(ids) for ids, _ in sides]
    check_shape(shape, source.name, resources)
    for (ids, _), side in zip(sides, ("row", "column"), strict=True):
        warn_of_twins(ids, side)
    transposed = shape[1] > shape[0]
    (row_ids, row_counts), (col_ids, _) = sides[::-1] if transposed else sides
    dtype = np.result_type(*{run.dtype for run in reading.runs})
    unit = max(run.largest_weight or 0 for run in reading.runs) or None
    return Outline(
        transposed, row_ids, col_ids, row_counts, dtype, reading.missing, reading.bad_lines, weight_unit=unit
    )


def build(
    source: Source,
    reading: runs.Reading,
    spill: Spill,
    writer: FolderWriter | None,
    resources: Resources,
    block_entries: int | None,
    duplicates: str,
) -> assemble.Draft:
    outline = _outline(source, reading, resources)
    starts = row_starts(outline.row_counts, block_entries)
    task_bytes = _block_bytes(outline, starts, resources)
    parcels = partition.partition_runs(reading.runs, outline, starts, spill, resources)
    recipes = _recipes(parcels, outline, starts, duplicates)
    if duplicates != "error":
        # Merging changes the counts, and with them the bounds: the store must be that of a clean input.
        merge = partial(_spill_block, spill)
        merged = list(resources.map(merge, recipes, label="merge", task_bytes=2 * task_bytes))
        for parcel in parcels:
            spill.discard(parcel)
        loaders, counts, dtypes = zip(*merged, strict=True)
        row_counts = np.concatenate(counts)
        repeats = int(outline.row_counts.sum() - row_counts.sum())
        outline = replace(outline, row_counts=row_counts, dtype=np.result_type(*set(dtypes)), repeats=repeats)
        old, starts = starts, row_starts(row_counts, block_entries)
        recipes = recut(loaders, old, starts, outline.dtype)
        if repeats:
            log.info("Merged %s repeats of pairs, by the rule '%s'.", f"{repeats:,}", duplicates)
    try:
        return assemble.assemble(outline, starts, recipes, writer, resources)
    except RepeatedPair as repeat:
        raise _named(repeat, outline, source) from None


def _block_bytes(outline: Outline, starts: np.ndarray, resources: Resources) -> int:
    largest = int(np.add.reduceat(outline.row_counts, starts[:-1]).max())
    cure = "Raise it with memory= (--memory), or ingest with a smaller block_entries= (--block-entries)."
    if outline.row_counts.max() > max(len(outline.col_ids), BLOCK_ENTRIES):
        cure = "One id has mostly repeated pairs: check which columns are read."
    resources.require(largest * outline.bytes_an_entry, f"Sorting a block of {largest:,} entries", cure)
    return largest * outline.bytes_an_entry


def _recipes(
    parcels: list[Parcel], outline: Outline, starts: np.ndarray, duplicates: str
) -> Iterator[Loader]:
    for k, (start, stop) in enumerate(pairwise(starts.tolist())):
        pieces = [parcel.loader(k) for parcel in parcels]
        yield partial(_sort, pieces, start, outline.row_counts[start:stop], len(outline.col_ids), duplicates)


def _sort(
    pieces: list[ArrayLoader], first_row: int, row_counts: np.ndarray, n_cols: int, duplicates: str
) -> Block:
    block = sorted_block([piece() for piece in pieces], first_row, row_counts, n_cols)
    return without_repeats(block, first_row, duplicates)


def _spill_block(spill: Spill, recipe: Loader) -> tuple[Loader, np.ndarray, np.dtype]:
    block = recipe()
    block = block._replace(values=narrowed(block.values))
    arrays = [array for array in block if array is not None]
    parcel = spill.put(arrays)
    load = partial(_spilled_block, [parcel.loader(k) for k in range(len(arrays))])
    return load, np.diff(block.indptr), block.values.dtype


def _spilled_block(pieces: list[ArrayLoader]) -> Block:
    return Block(*(piece() for piece in pieces))


def _named(repeat: RepeatedPair, outline: Outline, source: Source) -> InputError:
    pair = outline.row_ids.take([repeat.row])[0].as_py(), outline.col_ids.take([repeat.col])[0].as_py()
    row, col = pair[::-1] if outline.transposed else pair
    hint = f"{source.overlap_hint} " if source.overlap_hint else ""
    return InputError(
        f"{source.name} has a repeated pair: row {row!r}, column {col!r} has the values {repeat.values[0]:g} "
        f"and {repeat.values[1]:g}. {hint}Remove the duplicates, or say which to keep with duplicates= "
        "(--duplicates): first, last, mean or sum."
    )
