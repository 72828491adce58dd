"""Generated matrices of any size, written block by block.

``ratings``: stars from 1 to 5, rounded from a mean, biases, a low-rank part and noise. The counts of rows
and columns are log-normal, with about the skew of the Netflix Prize data.
``exact``: an exactly low-rank matrix in float64, sampled uniformly, with singular values falling to a fifth.

All that a row holds is a function of the seed and the row's position, whichever task makes it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._folders.writer import FolderWriter
from .._ids import Ids
from .._kernels.jit import kernel
from .assemble import assemble
from .blocks import BLOCK_ENTRIES, BYTES_AN_ENTRY, Outline, row_starts, whole_number
from .ingestion.pipeline import check_shape
from .ingestion.sorting import sorted_block
from .kernels import draw, entry_type
from .matrix import Block
from .resources import Resources
from .split import key_of
from .store import Store
from .visible import able_to_write

KINDS = ("ratings", "exact")
MOST_TEST_ENTRIES = 10**6

MEAN, BIAS, SIGNAL, NOISE = 3.5, 0.35, 0.6, 0.6  # the last three are standard deviations
ROW_SKEW, COLUMN_SKEW = 1.2, 1.6  # of the logarithms of the counts

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Columns(NamedTuple):
    """What every task needs, in stored orientation."""

    key: np.uint64
    stars: bool
    factors: np.ndarray
    biases: np.ndarray
    urn: np.ndarray  # each column, as often as it is popular


class _Rows(NamedTuple):
    first: int
    train_counts: np.ndarray
    test_counts: np.ndarray


@dataclass(frozen=True)
class _Design:
    outline: Outline
    test_counts: np.ndarray
    columns: _Columns

    def rows(self, starts: np.ndarray) -> Iterator[_Rows]:
        for a, b in pairwise(starts.tolist()):
            yield _Rows(a, self.outline.row_counts[a:b], self.test_counts[a:b])

    def triplets(self, is_test: bool, resources: Resources) -> Triplets:
        """All of one side in memory, in the user's orientation."""
        rows, task_bytes = self.rows(row_starts(self.outline.row_counts)), BLOCK_ENTRIES * BYTES_AN_ENTRY
        make = partial(_entries, is_test)
        parts = resources.map(make, rows, label="synth", task_bytes=task_bytes, shared=(self.columns,))
        entries = np.concatenate(list(parts))
        i, j = entries["row"].astype(np.int32), entries["col"].astype(np.int32)
        i, j = (j, i) if self.outline.transposed else (i, j)
        return i, j, entries["value"].copy()


def synth(
    path: Any,
    *,
    kind: str,
    shape: tuple[int, int],
    entries: int,
    rank: int | None = None,
    seed: int = 0,
    test: Any = None,
    overwrite: bool = False,
    client: Any = None,
    memory: int | str | None = None,
    block_entries: int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Store:
    """Write a store with exactly ``entries`` entries. ``rank`` is 10 by default, or what the shape allows.

    The file ``test`` (CSV or Parquet) gets other entries of the same matrix: a tenth as many, up to 10^6.
    """
    resources = Resources.of(client, memory)
    if block_entries is not None:
        block_entries = whole_number("block_entries", block_entries, 1)
    writer = FolderWriter(path, "store", overwrite=overwrite, storage_options=storage_options)
    design = _design(kind, shape, entries, rank, seed, resources)
    if test is not None:
        from .._folders.table_file import Output

        output = Output(test, overwrite, storage_options)
        if not design.test_counts.any():
            raise InputError("The entries fill the matrix, and leave none for a test file. Ask for fewer.")
    starts = row_starts(design.outline.row_counts, block_entries)
    resources.require(entries / (len(starts) - 1) * BYTES_AN_ENTRY, "A block")
    with writer:
        resources = able_to_write(writer.place, resources)
        recipes = (partial(_block, rows) for rows in design.rows(starts))
        draft = assemble(design.outline, starts, recipes, writer, resources, shared=(design.columns,))
        if test is not None:
            table = pa.table(list(design.triplets(True, resources)), ["row", "col", "value"])
            output.write([table], table[:0])
        return Store(draft.publish())


def ratings(shape: tuple[int, int], entries: int, rank: int, seed: int = 0) -> tuple[Triplets, Triplets]:
    """What ``synth`` writes for this kind, as (rows, cols, values) for training and for testing."""
    resources = Resources.of(False, None)
    design = _design("ratings", shape, entries, rank, seed, resources)
    return design.triplets(False, resources), design.triplets(True, resources)


def _design(
    kind: str, shape: Any, entries: int, rank: int | None, seed: int, resources: Resources
) -> _Design:
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}.")
    if len(shape) != 2:
        raise InputError(f"shape takes two numbers, rows and columns, not {shape!r}.")
    shape = [whole_number("Each side of shape", side, 1) for side in shape]
    check_shape(shape, "the matrix", resources)
    m, n = max(shape), min(shape)
    entries, key = whole_number("entries", entries, 1), key_of(seed)
    rank = min(10, n) if rank is None else whole_number("rank", rank, 1)
    if entries > m * n:
        raise InputError(f"{entries:,} entries are more than the {m * n:,} of the shape. Ask for fewer.")
    if rank > n:
        raise InputError(f"rank {rank} is above the smaller side of the shape, {n}. Lower it.")
    resources.require(n * (16 * rank + 40), f"Rank {rank} with {n:,} columns")

    rng, stars = np.random.default_rng(seed), kind == "ratings"
    least = min(1 if stars else rank, entries // m)
    counts = least + _deal(
        rng, entries - least * m, rng.lognormal(0, ROW_SKEW * stars, m), np.full(m, n - least)
    )
    held_out = min(max(entries // 10, 1), MOST_TEST_ENTRIES, m * n - entries)
    test_counts = _deal(rng, held_out, counts + 1e-9, n - counts)

    spectrum = np.geomspace(1, 0.2, rank)
    spectrum *= (SIGNAL if stars else 1) / np.linalg.norm(spectrum)
    popularity = rng.lognormal(0, COLUMN_SKEW * stars, n)
    urn = np.repeat(np.arange(n, dtype=np.uint32), np.ceil(8 * popularity / popularity.mean()).astype(int))
    columns = _Columns(key, stars, rng.standard_normal((n, rank)) * spectrum, rng.normal(0, BIAS, n), urn)
    dtype = np.dtype(np.float32 if stars else np.float64)
    return _Design(
        Outline(shape[1] > shape[0], Ids.range(m), Ids.range(n), counts, dtype), test_counts, columns
    )


def _deal(rng: np.random.Generator, total: int, weights: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Counts that add up to ``total``, at random in proportion to ``weights``, and none above its room."""
    counts = np.zeros(len(room), np.int64)
    while left := total - int(counts.sum()):
        open_weights = weights * (counts < room)
        counts = np.minimum(counts + rng.multinomial(left, open_weights / open_weights.sum()), room)
    return counts


def _block(rows: _Rows, columns: _Columns) -> Block:
    return sorted_block([_entries(False, rows, columns)], rows.first, rows.train_counts, len(columns.biases))


def _entries(is_test: bool, rows: _Rows, columns: _Columns) -> np.ndarray:
    size = (rows.test_counts if is_test else rows.train_counts).sum()
    out = np.empty(size, entry_type(np.float32 if columns.stars else np.float64))
    _generate(is_test, rows.first, rows.train_counts, rows.test_counts, *columns, out)
    return out


@kernel
def _uniform(key: np.uint64, counter: int) -> float:
    return np.int64(draw(key, counter) >> np.uint64(11)) * 2.0**-53


@kernel
def _normal(key: np.uint64, counter: int) -> float:
    radius = math.sqrt(-2 * math.log(1 - _uniform(key, 2 * counter)))
    return radius * math.cos(2 * math.pi * _uniform(key, 2 * counter + 1))


@kernel
def _quick_noise(key: np.uint64, counter: int) -> float:
    """The sum of four uniform numbers, scaled to variance 1: nearly normal, and far cheaper."""
    bits = np.int64(draw(key, counter))
    total = (bits & 0xFFFF) + (bits >> 16 & 0xFFFF) + (bits >> 32 & 0xFFFF) + (bits >> 48 & 0xFFFF)
    return (total - 2 * 0xFFFF) * (math.sqrt(3) / 2**16)


@kernel
def _generate(
    is_test: bool,
    first_row: int,
    train_counts: np.ndarray,
    test_counts: np.ndarray,
    key: np.uint64,
    stars: bool,
    factors: np.ndarray,
    biases: np.ndarray,
    urn: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each row draws distinct columns for both sides together, and hands a random few to the test side."""
    n, rank = factors.shape
    drawn_by, factor, slot = np.full(n, -1, np.int32), np.empty(rank), 0
    for i in range(len(train_counts)):
        if is_test and test_counts[i] == 0:
            continue
        row_key = draw(key, first_row + i)
        own, picks, sides, noise = draw(row_key, 0), draw(row_key, 1), draw(row_key, 2), draw(row_key, 3)
        for a in range(rank):
            factor[a] = _normal(own, a)
        level, tests_left, pick = MEAN + BIAS * _normal(own, rank), test_counts[i], 0
        for left in range(train_counts[i] + test_counts[i], 0, -1):
            tries = 0
            while True:  # a heavy row runs out of popular columns, and goes on uniformly
                u = _uniform(picks, pick + tries)
                j: Any = np.int64(urn[int(u * len(urn))]) if tries < 4 else int(u * n)
                tries += 1
                if drawn_by[j] != i:
                    break
            drawn_by[j], pick = i, pick + tries
            for_test = _uniform(sides, left) * left < tests_left
            tests_left -= for_test
            if for_test == is_test:
                value = 0.0
                for a in range(rank):
                    value += factor[a] * factors[j, a]
                if stars:
                    value = min(
                        max(np.rint(value + level + biases[j] + NOISE * _quick_noise(noise, j)), 1), 5
                    )
                out[slot].row, out[slot].col, out[slot].value = first_row + i, j, value
                slot += 1
