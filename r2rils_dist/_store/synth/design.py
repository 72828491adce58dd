"""All that is drawn once for a generated matrix: how many entries each row has, and what the columns are."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._ids import Ids
from ..blocks import BLOCK_ENTRIES, BYTES_AN_ENTRY, Outline, entry_type, offsets, row_starts, whole_number
from ..ingestion.pipeline import check_shape
from ..ingestion.sorting import sorted_log
from ..matrix import Block
from ..resources import Resources
from ..split_random import key_of
from .draws import BIAS, generate

KINDS = ("ratings", "exact", "interactions")
MOST_TEST_ENTRIES = 10**6

SIGNAL = 0.6  # the standard deviation of the low-rank part of ratings
ROW_SKEW, COLUMN_SKEW = 1.2, 1.6  # of the logarithms of the counts
TOPICS_A_COLUMN = (0.6, 0.3, 0.1)  # the shares of its popularity

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]


class Columns(NamedTuple):
    """What every task needs, in stored orientation."""

    key: np.uint64
    stars: bool
    factors: np.ndarray
    biases: np.ndarray
    urn: np.ndarray  # each column, as often as it is popular
    topic_starts: np.ndarray  # where each topic of interactions starts in the urn; else only [0]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.stars or len(self.topic_starts) > 1 else np.float64)


class RowCounts(NamedTuple):
    first: int
    train_counts: np.ndarray
    test_counts: np.ndarray


@dataclass(frozen=True)
class Design:
    outline: Outline
    test_counts: np.ndarray
    columns: Columns

    def rows(self, starts: np.ndarray) -> Iterator[RowCounts]:
        for a, b in pairwise(starts.tolist()):
            yield RowCounts(a, self.outline.row_counts[a:b], self.test_counts[a:b])

    def triplets(self, is_test: bool, resources: Resources) -> Triplets:
        """All of one side in memory, in the user's orientation."""
        rows, task_bytes = self.rows(row_starts(self.outline.row_counts)), BLOCK_ENTRIES * BYTES_AN_ENTRY
        make = partial(_entries, is_test)
        parts = resources.map(make, rows, label="synth", task_bytes=task_bytes, shared=(self.columns,))
        entries = np.concatenate(list(parts))
        i, j = entries["row"].astype(np.int32), entries["col"].astype(np.int32)
        i, j = (j, i) if self.outline.transposed else (i, j)
        return i, j, entries["value"].copy()


def design_of(
    kind: str, shape: Any, entries: int, rank: int | None, decay: Any, seed: int, resources: Resources
) -> Design:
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
    if decay is not None and not (isinstance(decay, Real) and 0 <= float(decay) < math.inf):
        raise InputError(f"decay must be a number, 0 or more, such as 0.5, not {decay!r}.")
    resources.require(n * (16 * rank + 40), f"Rank {rank} with {n:,} columns")

    rng, stars, skewed = np.random.default_rng(seed), kind == "ratings", kind != "exact"
    least = min(1 if skewed else rank, entries // m)
    counts = least + _deal(
        rng, entries - least * m, rng.lognormal(0, ROW_SKEW * skewed, m), np.full(m, n - least)
    )
    held_out = min(max(entries // 10, 1), MOST_TEST_ENTRIES, m * n - entries)
    test_counts = _deal(rng, held_out, counts + 1e-9, n - counts)

    spectrum = np.geomspace(1, 0.2, rank) if decay is None else np.arange(1.0, rank + 1) ** -float(decay)
    spectrum *= (SIGNAL if stars else 1) / np.linalg.norm(spectrum)
    popularity = rng.lognormal(0, COLUMN_SKEW * skewed, n)
    urn = np.repeat(np.arange(n, dtype=np.uint32), np.ceil(8 * popularity / popularity.mean()).astype(int))
    if kind == "interactions":
        columns = Columns(key, False, np.empty((n, 0)), np.zeros(n), *_by_topic(rng, urn, n, spectrum))
    else:
        factors = rng.standard_normal((n, rank)) * spectrum
        columns = Columns(key, stars, factors, rng.normal(0, BIAS, n), urn, np.zeros(1, np.int64))
    return Design(
        Outline(shape[1] > shape[0], Ids.range(m), Ids.range(n), counts, columns.dtype), test_counts, columns
    )


def _by_topic(
    rng: np.random.Generator, urn: np.ndarray, n: int, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The urn in the order of topics, whose expected sizes are in this proportion, and where each starts."""
    of_column = rng.choice(len(sizes), (n, len(TOPICS_A_COLUMN)), p=sizes / sizes.sum())
    topics = of_column[urn, rng.choice(len(TOPICS_A_COLUMN), len(urn), p=TOPICS_A_COLUMN)]
    return urn[np.argsort(topics, kind="stable")], offsets(np.bincount(topics, minlength=len(sizes)))


def _deal(rng: np.random.Generator, total: int, weights: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Counts that add up to ``total``, at random in proportion to ``weights``, and none above its room."""
    counts = np.zeros(len(room), np.int64)
    while left := total - int(counts.sum()):
        open_weights = weights * (counts < room)
        counts = np.minimum(counts + rng.multinomial(left, open_weights / open_weights.sum()), room)
    return counts


def generated_block(rows: RowCounts, columns: Columns) -> Block:
    log = sorted_log([_entries(False, rows, columns)], rows.first, rows.train_counts, len(columns.biases))
    return Block(*log[:3])


def _entries(is_test: bool, rows: RowCounts, columns: Columns) -> np.ndarray:
    size = (rows.test_counts if is_test else rows.train_counts).sum()
    out = np.empty(size, entry_type(columns.dtype))
    generate(is_test, rows.first, rows.train_counts, rows.test_counts, *columns, out)
    return out
