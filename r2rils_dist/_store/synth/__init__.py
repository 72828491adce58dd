"""Generated matrices of any size, written block by block.

``ratings``: stars from 1 to 5, rounded from a mean, biases, a low-rank part and noise. The counts of rows
and columns are log-normal, with about the skew of the Netflix Prize data.
``exact``: an exactly low-rank matrix in float64, sampled uniformly, with singular values falling to a fifth.
``interactions``: ones, with the skew of ``ratings``. Each column belongs to a few of ``rank`` topics. A row
draws a topic by its own taste and then a column by its popularity there, so the chances have that rank.

All that a row holds is a function of the seed and the row's position, whichever task makes it.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import pyarrow as pa

from ..._errors import InputError
from ..._folders.writer import FolderWriter
from ..assemble import assemble
from ..blocks import row_starts, whole_number
from ..resources import Resources
from ..store import Store
from ..visible import able_to_write
from .design import KINDS, Triplets, design_of, generated_block

__all__ = ["KINDS", "interactions", "ratings", "synth"]


def synth(
    path: Any,
    *,
    kind: str,
    shape: tuple[int, int],
    entries: int,
    rank: int | None = None,
    decay: float | None = None,
    seed: int = 0,
    test: Any = None,
    overwrite: bool = False,
    client: Any = None,
    memory: int | str | None = None,
    block_entries: int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Store:
    """Write a store with exactly ``entries`` entries. ``rank`` is 10 by default, or what the shape allows.

    With ``decay``, factor or topic k has the strength ``k ** -decay``; without, they fall to a fifth.
    The file ``test`` (CSV or Parquet) gets other entries of the same matrix: a tenth as many, up to 10^6.
    """
    resources = Resources.of(client, memory)
    if block_entries is not None:
        block_entries = whole_number("block_entries", block_entries, 1)
    writer = FolderWriter(path, "store", overwrite=overwrite, storage_options=storage_options)
    design = design_of(kind, shape, entries, rank, decay, seed, resources)
    if test is not None:
        from ..._folders.table_file import Output

        output = Output(test, overwrite, storage_options)
        if not design.test_counts.any():
            raise InputError("The entries fill the matrix, and leave none for a test file. Ask for fewer.")
    starts = row_starts(design.outline.row_counts, block_entries)
    resources.require(entries / (len(starts) - 1) * design.outline.bytes_an_entry, "A block")
    with writer:
        resources = able_to_write(writer.place, resources)
        recipes = (partial(generated_block, rows) for rows in design.rows(starts))
        draft = assemble(design.outline, starts, recipes, writer, resources, shared=(design.columns,))
        if test is not None:
            table = pa.table(list(design.triplets(True, resources)), ["row", "col", "value"])
            output.write([table], table[:0])
        return Store(draft.publish())


def ratings(
    shape: tuple[int, int], entries: int, rank: int, seed: int = 0, decay: float | None = None
) -> tuple[Triplets, Triplets]:
    """What ``synth`` writes for this kind, as (rows, cols, values) for training and for testing."""
    return _in_memory("ratings", shape, entries, rank, decay, seed)


def interactions(
    shape: tuple[int, int], entries: int, rank: int, seed: int = 0, decay: float | None = None
) -> tuple[Triplets, Triplets]:
    """What ``synth`` writes for this kind, as (rows, cols, ones) for training and for testing."""
    return _in_memory("interactions", shape, entries, rank, decay, seed)


def _in_memory(
    kind: str, shape: tuple[int, int], entries: int, rank: int, decay: float | None, seed: int
) -> tuple[Triplets, Triplets]:
    resources = Resources.of(False, None)
    design = design_of(kind, shape, entries, rank, decay, seed, resources)
    return design.triplets(False, resources), design.triplets(True, resources)
