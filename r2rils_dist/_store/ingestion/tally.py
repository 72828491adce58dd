"""Which ids occur, and how often. Time and memory go with the number of ids, not with their values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._ids import Ids, canonical
from ..twins import loops_for

_SMALL_SPAN = 2**16


class IdCounts(NamedTuple):
    ids: pa.Array  # distinct
    counts: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.ids.nbytes + self.counts.nbytes


class Coded(NamedTuple):
    """A column of ids as small integers."""

    codes: np.ndarray  # uint32
    used: np.ndarray  # the codes that occur, ascending
    tally: IdCounts  # their ids and counts


def encode(chunks: Sequence[pa.Array]) -> Coded:
    """Dense integers are coded by subtraction, and all other ids by hashing. No chunk may be empty."""
    if any(chunk.type != pa.int64() for chunk in chunks):
        chunks = [chunk.cast(pa.string()) for chunk in chunks]
    else:
        numbers = [chunk.to_numpy() for chunk in chunks]
        size, low = sum(map(len, numbers)), min(int(part.min()) for part in numbers)
        span = max(int(part.max()) for part in numbers) - low + 1
        if span <= 6 * size + _SMALL_SPAN:
            codes, counts = np.empty(size, np.uint32), np.zeros(span, np.uint32)
            for part, start in zip(numbers, np.cumsum([0, *map(len, numbers)]), strict=False):
                loops_for(size).tally_span(part, low, codes[start:], counts)
            used = np.flatnonzero(counts != 0)
            return Coded(codes, used.astype(np.uint32), IdCounts(pa.array(used + low), counts[used]))
    encoded = pa.chunked_array(chunks).dictionary_encode().chunks
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded]).view(np.uint32)
    tally = IdCounts(encoded[-1].dictionary, np.bincount(codes).astype(np.uint32))
    return Coded(codes, np.arange(len(tally.ids), dtype=np.uint32), tally)


class Census:
    """A running sum of tallies. It merges them once those waiting are as long as the sum so far."""

    def __init__(self) -> None:
        self._tallies: list[IdCounts] = []
        self.nbytes = 0  # of the sum at the latest merge

    def add(self, tally: IdCounts) -> None:
        if len(tally.ids):
            self._tallies.append(tally)
        lengths = [len(tally.ids) for tally in self._tallies]
        if sum(lengths[1:]) > max([*lengths[:1], _SMALL_SPAN]):
            self.total()

    def total(self) -> IdCounts:
        if not self._tallies:
            return IdCounts(pa.array([], pa.int64()), np.zeros(0, np.int64))
        if len(self._tallies) > 1:
            coded = encode([tally.ids for tally in self._tallies])
            sums = np.bincount(coded.codes, np.concatenate([tally.counts for tally in self._tallies]))
            self._tallies = [IdCounts(coded.tally.ids, sums[coded.used].astype(np.int64))]
        self.nbytes = self._tallies[0].nbytes
        return self._tallies[0]

    def in_order(self, declared: Ids | None) -> tuple[Ids, np.ndarray]:
        """The ids and their counts: as declared, or else ascending, so that input order does not matter."""
        ids, counts = self.total()
        if declared is None:
            if ids.type == pa.string():  # what is kept of a store's texts may be all integers
                ids = canonical(ids) if not pc.match_substring_regex(ids, r"[^-0-9]").true_count else ids
            order = pc.sort_indices(ids).to_numpy()
            return Ids(ids.take(order)), counts[order].astype(np.int64)
        positions, spread = declared.positions(ids), np.zeros(len(declared), np.int64)
        if positions.min() < 0:
            raise IndexError("a reader has given an id outside the shape that it declared")
        spread[positions] = counts
        return declared, spread
