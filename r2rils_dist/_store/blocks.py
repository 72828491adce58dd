"""Blocks in the making: their forms, where a matrix is cut into them, and how they are cut anew.

The cuts depend on the data alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._errors import InputError
from .matrix import Block, Events

if TYPE_CHECKING:
    from .._ids import Ids

ONE_BLOCK_BELOW = 200_000
FEWEST_BLOCKS = 4
BLOCK_ENTRIES = 2**22
MOST_BLOCKS = 2**17
BYTES_AN_ENTRY = 40  # ``Outline.bytes_an_entry`` of float32 values without weights
ROW_COST = 4  # in entries: a row costs a pass some time of its own
LEAST_WEIGHT = np.finfo(np.float32).tiny  # beside the largest; a smaller one is raised to it
EVENT_ARRAYS = ("times", "event_counts", "event_values", "event_weights")  # the names of ``Events``' fields


class TimedBlock(NamedTuple):
    block: Block
    events: Events


Made = Block | TimedBlock
Loader = Callable[[], Block]
Recipe = Callable[..., Made]  # takes whatever the tasks of a stage share


class Log(NamedTuple):
    """Rows in CSR form before their repeated pairs are merged: a column may come several times in a row."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None = None  # float64 in the user's unit, or float32 as a block stores them
    times: np.ndarray | None = None

    @classmethod
    def of(cls, block: Block, events: Events | None, weight_unit: float) -> Log:
        """One line for each event, or else for each entry. Weights are in the user's unit."""
        if events is None:
            weights = None if block.weights is None else block.weights.astype(np.float64) * weight_unit
            return cls(*block[:3], weights)
        values = block.values if events.values is None else events.values
        return cls(
            events.indptr(block.indptr), events.spread(block.indices), values, events.weights, events.times
        )

    def only(self, kept: np.ndarray) -> Log:
        """The lines that this mask picks, in arrays of their own."""
        if 2 * np.count_nonzero(kept) < len(kept):  # list the fewer
            indptr = np.searchsorted(np.flatnonzero(kept), self.indptr)
        else:
            indptr = self.indptr - np.searchsorted(np.flatnonzero(~kept), self.indptr)
        weights, times = (None if array is None else array[kept] for array in (self.weights, self.times))
        return Log(indptr, self.indices[kept], self.values[kept], weights, times)


class TimeOutline(NamedTuple):
    """See ``Timeline``."""

    kind: str
    dtype: np.dtype  # that holds every time
    duplicates: str
    column: str | None


@dataclass(frozen=True)
class Outline:
    """What is known of a matrix before its blocks are made, in stored orientation."""

    transposed: bool
    row_ids: Ids
    col_ids: Ids
    row_counts: np.ndarray  # with times, of events: blocks are cut by these, so that their memory is bounded
    dtype: np.dtype  # of the values
    missing: int = 0
    bad_lines: int = 0
    repeats: int = 0  # entries that were merged into another
    weight_unit: float | None = None  # see ``Matrix``; None if the entries have no weights
    times: TimeOutline | None = None

    @property
    def entry_type(self) -> np.dtype:
        return entry_type(self.dtype, self.weight_unit is not None, self.times.dtype if self.times else None)

    @property
    def bytes_an_entry(self) -> int:
        """In a task that makes a block, at its peak: two arrays of entries, and what the allocator keeps."""
        return 3 * self.entry_type.itemsize + 4


def whole_number(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def index_type(n_cols: int) -> np.dtype:
    return np.dtype(np.uint16 if n_cols <= 2**16 else np.uint32)


def entry_type(values: DTypeLike, weighted: bool = False, times: np.dtype | None = None) -> np.dtype:
    """The record in which an entry is sorted. With times, weights stay as the user gave them."""
    fields: list[tuple[str, DTypeLike]] = [("row", np.uint32), ("col", np.uint32), ("value", values)]
    if weighted:
        fields.append(("weight", np.float32 if times is None else np.float64))
    return np.dtype(fields if times is None else [*fields, ("time", times)], align=True)


def stored_weights(weights: np.ndarray, unit: float) -> np.ndarray:
    """Dividing before narrowing makes the user's unit irrelevant."""
    return (weights / unit).clip(LEAST_WEIGHT).astype(np.float32)


def narrowed_times(times: np.ndarray) -> np.ndarray:
    """The times as uint32 if that loses nothing, as with whole seconds from 1970 to 2106."""
    return _as_whole(times, np.uint32)


def _as_whole(array: np.ndarray, dtype: type[np.unsignedinteger]) -> np.ndarray:
    if array.dtype == dtype:
        return array
    with np.errstate(invalid="ignore"):
        if (array[:64].astype(dtype) != array[:64]).any():
            return array
        narrow = array.astype(dtype)
    return narrow if (narrow == array).all() else array


def narrowed(values: np.ndarray) -> np.ndarray:
    """The values as float32 if that loses nothing."""
    if values.dtype == np.float32:
        return values
    with np.errstate(over="ignore", under="ignore"):
        if (values[:64].astype(np.float32) != values[:64]).any():
            return values
        narrow = values.astype(np.float32)
    return narrow if (narrow == values).all() else values


def offsets(counts: np.ndarray) -> np.ndarray:
    result = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def block_count(entries: int, block_entries: int | None) -> int:
    """A power of two, so that the blocks divide evenly among the usual numbers of threads."""
    if block_entries is None:
        needed = 1 if entries < ONE_BLOCK_BELOW else max(FEWEST_BLOCKS, -(-entries // BLOCK_ENTRIES))
    else:
        needed = -(-entries // block_entries)
    return 1 << (needed - 1).bit_length()


def row_starts(row_counts: np.ndarray, block_entries: int | None = None) -> np.ndarray:
    """Cuts between rows that give the blocks equal work, and each at least one entry."""
    filled = np.flatnonzero(row_counts)
    work = offsets(row_counts[filled] + ROW_COST)
    count = min(block_count(int(row_counts.sum()), block_entries), len(filled))
    if block_entries is not None and count > MOST_BLOCKS:
        raise InputError(
            f"block_entries={block_entries} makes {count:,} blocks; the limit is {MOST_BLOCKS:,}. Raise it."
        )
    cuts = [0]
    for left in range(count, 1, -1):
        # An equal share of what remains, so that a huge row does not starve the blocks after it.
        done = int(work[cuts[-1]])
        target = done + (int(work[-1]) - done) // left
        cut = int(np.searchsorted(work, target))
        cut -= int(target - work[cut - 1] < work[cut] - target)
        cuts.append(min(max(cut, cuts[-1] + 1), len(filled) - left + 1))
    return np.array([0, *filled[cuts[1:]], len(row_counts)], np.int64)


def arrays_of(made: Made) -> dict[str, np.ndarray]:
    """A block's arrays by name, and those of its events in their narrowest types."""
    if isinstance(made, Block):
        return {name: array for name, array in made._asdict().items() if array is not None}
    times, counts, values, weights = made.events
    if counts is not None:
        counts = counts.astype(np.uint8 if counts.max() < 256 else np.uint32, copy=False)
    if values is not None:
        values = _as_whole(narrowed(values), np.uint8)
    arrays = narrowed_times(times), counts, values, weights
    named = zip(EVENT_ARRAYS, arrays, strict=True)
    return arrays_of(made.block) | {name: array for name, array in named if array is not None}


def from_arrays(arrays: dict[str, np.ndarray]) -> Made:
    block = Block(arrays["indptr"], arrays["indices"], arrays["values"], arrays.get("weights"))
    if "times" not in arrays:
        return block
    return TimedBlock(block, events_of(*map(arrays.get, EVENT_ARRAYS), narrow=True))


def events_of(times: Any, counts: Any, values: Any, weights: Any, *, narrow: bool = False) -> Events:
    """From the arrays as they are stored. See ``EventLoader``."""
    if not narrow:
        times = times.astype(np.float64, copy=False)
        counts = None if counts is None else counts.astype(np.uint32, copy=False)
    if values is not None and values.dtype == np.uint8:
        values = values.astype(np.float32)
    return Events(times, counts, values, weights)


def block_of(made: Made) -> Block:
    return made if isinstance(made, Block) else made.block


def spans(old: np.ndarray, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """The blocks, cut at ``old``, that hold the rows ``start`` to ``stop``, and those rows within each."""
    first, last = np.searchsorted(old, [start, stop - 1], side="right") - 1
    for k in range(first, last + 1 if start < stop else first):
        yield k, int(max(start - old[k], 0)), int(min(stop, old[k + 1]) - old[k])


def recut(recipes: Sequence[Recipe], old: np.ndarray, new: np.ndarray, dtype: np.dtype) -> Iterator[Recipe]:
    """Recipes for the same rows, cut at ``new`` where they were cut at ``old``."""
    for start, stop in pairwise(new.tolist()):
        yield partial(_joined, [(recipes[k], a, b) for k, a, b in spans(old, start, stop)], dtype)


def _joined(pieces: Sequence[tuple[Recipe, int, int]], dtype: np.dtype, *shared: Any) -> Made:
    parts = [_some_rows(recipe(*shared), start, stop) for recipe, start, stop in pieces]
    if any("event_counts" in part for part in parts):
        for part in parts:
            part.setdefault("event_counts", np.ones(len(part["indices"]), np.uint8))
            part.setdefault("event_values", part["values"])
    indptr = offsets(np.concatenate([np.diff(part.pop("indptr")) for part in parts]))
    arrays = {
        name: np.concatenate([part.pop(name) for part in parts], dtype=dtype if name == "values" else None)
        for name in list(parts[0])
    }
    return from_arrays(arrays | {"indptr": indptr})


def _some_rows(made: Made, start: int, stop: int) -> dict[str, np.ndarray]:
    """Their arrays: views, unless those would keep much else alive."""
    arrays = arrays_of(rows_of(made, start, stop))
    few = 2 * len(arrays["indices"]) < len(block_of(made).indices)
    return {name: array.copy() for name, array in arrays.items()} if few else arrays


def rows_of(made: Made, start: int, stop: int) -> Made:
    """Views of some rows of a block, and of their events."""
    block = block_of(made)
    indptr = block.indptr[start : stop + 1]
    some = slice(indptr[0], indptr[-1])
    block = Block(indptr - indptr[0], block.indices[some], block.values[some], _cut(block.weights, some))
    if isinstance(made, Block):
        return block
    times, counts, values, weights = made.events
    if counts is not None:
        before, counts = int(counts[: some.start].sum()), counts[some]
        some = slice(before, before + int(counts.sum()))
        if some.stop - some.start == len(counts):
            counts = values = None
    return TimedBlock(block, Events(times[some], counts, _cut(values, some), _cut(weights, some)))


def _cut(array: np.ndarray | None, some: slice) -> np.ndarray | None:
    return None if array is None else array[some]
