"""Ingest: from batches in any order to sorted blocks, in bounded memory.

    read        each part of the input  ->  coded runs, and each id's count       (runs.py)
    outline     the counts              ->  positions, orientation, block bounds   (blocks.py)
    partition   each run                ->  its entries for each block             (partition.py)
    sort        each block's entries    ->  the block in CSR form                  (sorting.py)

The stages run in parallel, on threads or on a cluster. What passes between them is in a ``Spill``.
A store among the inputs joins at the last stage, if its order holds (base.py).
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._folders.writer import FolderWriter
from ..._readers import Source
from ..._readers.faults import warn
from ..._runtime.heap import trim
from .. import assemble
from ..blocks import (
    BLOCK_ENTRIES,
    Log,
    Made,
    Outline,
    Recipe,
    block_of,
    narrowed,
    recut,
    row_starts,
)
from ..duplicates import RepeatedPair, merged
from ..matrix import Block
from ..resources import MIB, Resources
from ..visible import able_to_write, check_visible
from . import partition, runs
from .base import Base, Kept, Placed, count_kept
from .inputs import Inputs
from .outline import check_shape, outline_of
from .overlap import Probes, warn_of_overlap
from .sorting import sorted_log
from .spill import ArrayLoader, Parcel, Scratch, Spill

log = logging.getLogger("r2rils_dist.store")

ALWAYS_HELD = 4 * MIB
SORTING_BYTES = 224 * MIB  # what is held on the way must leave this free for a full block
HELD_ON_THE_WAY = 256 * MIB  # at most, for a store that goes to disk in any case


def draft_into(
    writer: FolderWriter, inputs: Inputs, resources: Resources, block_entries: int | None
) -> assemble.Draft:
    """Write a store, all but its publication."""
    resources = able_to_write(writer.place, resources)
    if inputs.base is not None:
        check_visible(inputs.base.matrix, resources.client)
        resources = resources if inputs.base.matrix.location else resources.local()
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
        reading, kept = read_inputs(inputs, spill, resources)
        return build(inputs, reading, kept, spill, writer, resources, block_entries)


def allowance_of(resources: Resources) -> int:
    return max(resources.room // 6, ALWAYS_HELD)


def read_inputs(inputs: Inputs, spill: Spill, resources: Resources) -> tuple[runs.Reading, Kept | None]:
    """The runs of the source, and the counts of what is kept of the base."""
    source, base, kept = inputs.source, inputs.base, None
    if source.shape is not None:
        check_shape(source.shape, source.name, resources)
    reading = runs.read_runs(source, spill, resources, _sample_until(base, inputs.duplicates))
    count = sum(run.facts.length for run in reading.runs)
    if base is not None:
        probes = Probes.of(reading.samples, base.matrix)
        kept, found = count_kept(base, probes, resources)
        warn_of_overlap(probes, found, base.matrix, inputs.added)
        count += int(kept.row_counts.sum())
        trim()  # what the threads of that pass have freed, the next ones could not use
    left_out = {"missing values": reading.missing, "bad lines": reading.bad_lines}
    note = "".join(f"; {what} left out: {number:,}" for what, number in left_out.items() if number)
    if not count:
        cure = "Give data with at least one observed value" + (
            ", and not before since." if source.timed else "."
        )
        raise InputError(f"{source.name} has no entries{note}. {cure}")
    level = logging.WARNING if reading.bad_lines else logging.INFO
    log.log(level, "Read %s entries from %s%s.", f"{count:,}", source.name, note)
    return reading, kept


def _sample_until(base: Base | None, duplicates: str) -> float | None:
    """The latest time of a line that could count twice; None if none could, unnoticed."""
    if base is None or duplicates == "error":
        return None
    return (
        base.matrix.times.last if base.matrix.times else math.inf if duplicates in ("sum", "mean") else None
    )


def build(
    inputs: Inputs,
    reading: runs.Reading,
    kept: Kept | None,
    spill: Spill,
    writer: FolderWriter | None,
    resources: Resources,
    block_entries: int | None,
) -> assemble.Draft:
    outline, duplicates = outline_of(inputs, reading, kept, resources), inputs.duplicates
    placed = Placed(kept, outline) if kept and outline.transposed == kept.base.matrix.transposed else None
    if kept and not (placed and placed.stays_sorted):
        whole = runs.read_runs(kept.base.source(), spill, resources)
        reading.runs[:0], placed = whole.runs, None
        if outline.transposed != kept.base.matrix.transposed:
            outline = _recounted(outline, whole)
    starts, shared = row_starts(outline.row_counts, block_entries), placed.shared if placed else ()
    cut_anew = duplicates != "error" and outline.times is None
    if placed and cut_anew:
        starts = placed.starts_like_the_old(starts)
    task_bytes = _block_bytes(outline, starts, resources)
    parcels = partition.partition_runs(reading.runs, outline, starts, spill, resources)
    recipes = partial(_recipes, parcels, placed, outline, starts, duplicates)
    try:
        if cut_anew:
            # Merging changes the counts, and with them the bounds: the store must be that of a clean input.
            merge = partial(_spill_block, spill)
            blocks = list(
                resources.map(merge, recipes(None), label="merge", task_bytes=2 * task_bytes, shared=shared)
            )
            for parcel in parcels:
                spill.discard(parcel)
            draft = _assemble_anew(blocks, outline, starts, block_entries, writer, resources)
        else:
            dtype = outline.dtype if duplicates == "error" else None
            draft = assemble.assemble(outline, starts, recipes(dtype), writer, resources, shared)
            if len(draft.dtypes) > 1:  # rarely, float32 holds the merged values of only some blocks
                draft = assemble.assemble(
                    outline, starts, recipes(np.dtype(float)), writer, resources, shared
                )
    except RepeatedPair as repeat:
        raise _named(repeat, outline, inputs.source) from None
    if repeats := draft.left_out.repeats - outline.repeats:
        _report_repeats(repeats, inputs, outline)
    return draft


def _assemble_anew(
    blocks: list[tuple[Recipe, np.ndarray, np.dtype]],
    outline: Outline,
    starts: np.ndarray,
    block_entries: int | None,
    writer: FolderWriter | None,
    resources: Resources,
) -> assemble.Draft:
    """From blocks that ``_spill_block`` has merged, and that were cut at ``starts``."""
    loaders, counts, dtypes = zip(*blocks, strict=True)
    row_counts, dtype = np.concatenate(counts), np.result_type(*set(dtypes))
    repeats = outline.repeats + int(outline.row_counts.sum() - row_counts.sum())
    outline = replace(outline, row_counts=row_counts, dtype=dtype, repeats=repeats)
    new = row_starts(row_counts, block_entries)
    return assemble.assemble(outline, new, recut(loaders, starts, new, dtype), writer, resources)


def _recounted(outline: Outline, whole: runs.Reading) -> Outline:
    """The base's stored columns have become the rows, and each was counted as 1."""
    ids, counts = (whole.cols if outline.transposed else whole.rows).total()
    row_counts = outline.row_counts.copy()
    row_counts[outline.row_ids.positions(ids)] += counts.astype(np.int64) - 1
    return replace(outline, row_counts=row_counts)


def _report_repeats(repeats: int, inputs: Inputs, outline: Outline) -> None:
    log.info("Merged %s repeats of pairs, by the rule '%s'.", f"{repeats:,}", inputs.duplicates)
    averages = inputs.duplicates == "mean" or (inputs.duplicates == "sum" and outline.weight_unit is not None)
    if averages and outline.repeats:
        warn(
            "A store without times does not know how many lines made each of its entries, so each counts as "
            f"one line in a new mean of {'values' if inputs.duplicates == 'mean' else 'weights'}. For the "
            "mean of all lines, ingest the original files, or keep their times with time= (--time)."
        )


def _block_bytes(outline: Outline, starts: np.ndarray, resources: Resources) -> int:
    largest = int(np.add.reduceat(outline.row_counts, starts[:-1]).max())
    cure = "Raise it with memory= (--memory), or ingest with a smaller block_entries= (--block-entries)."
    if outline.row_counts.max() > max(len(outline.col_ids), BLOCK_ENTRIES):
        cure = "One id has mostly repeated pairs: check which columns are read."
    resources.require(largest * outline.bytes_an_entry, f"Sorting a block of {largest:,} entries", cure)
    return largest * outline.bytes_an_entry


def _recipes(
    parcels: list[Parcel],
    placed: Placed | None,
    outline: Outline,
    starts: np.ndarray,
    duplicates: str,
    dtype: np.dtype | None,
) -> Iterator[Recipe]:
    """``dtype`` is that of the merged values; with None, each block takes the narrowest that it can."""
    counts = outline.row_counts - placed.row_counts if placed else outline.row_counts
    for k, (start, stop) in enumerate(pairwise(starts.tolist())):
        pieces = [parcel.loader(k) for parcel in parcels]
        load: Callable[..., Log] = partial(_sort, pieces, start, counts[start:stop], len(outline.col_ids))
        if placed:
            load = placed.recipe(start, stop, load if pieces else None)
        yield partial(_merge, load, start, duplicates, outline.weight_unit, dtype)


def _sort(pieces: list[ArrayLoader], first_row: int, row_counts: np.ndarray, n_cols: int) -> Log:
    return sorted_log([piece() for piece in pieces], first_row, row_counts, n_cols)


def _merge(
    load: Callable[..., Log],
    first_row: int,
    duplicates: str,
    unit: float | None,
    dtype: np.dtype | None,
    *shared: Any,
) -> Made:
    made = merged(load(*shared), first_row, duplicates, unit)
    block = block_of(made)
    block = block._replace(
        values=narrowed(block.values) if dtype is None else block.values.astype(dtype, copy=False)
    )
    return block if isinstance(made, Block) else made._replace(block=block)


def _spill_block(spill: Spill, recipe: Recipe, *shared: Any) -> tuple[Recipe, np.ndarray, np.dtype]:
    block = block_of(recipe(*shared))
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
