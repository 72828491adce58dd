"""A store's arrays and attributes within its folder, and the checks on them (see docs/formats.md)."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._folders.arrays import damaged
from .._folders.folder import ArrayReader, Folder, expecting_format
from .._readers.times import KINDS
from .blocks import EVENT_ARRAYS, events_of, index_type
from .duplicates import DUPLICATES
from .matrix import Block, Events, Matrix, Timeline, ValueSummary

if TYPE_CHECKING:
    from .._ids import Ids


class LeftOut(NamedTuple):
    """Counts of what the input had and the store has not."""

    missing: int
    bad_lines: int
    repeats: int


class Contents(NamedTuple):
    matrix: Matrix
    left_out: LeftOut
    folder: Folder | None  # None for a store in memory


def array_name(part: str, block: int) -> str:
    return f"{part}-{block:05}"


def format_version(matrix: Matrix) -> int:
    """The oldest that holds the matrix, so that a release refuses only what it cannot read."""
    return 3 if matrix.times else 1 if matrix.mean_weight is None else 2


def attributes(matrix: Matrix, left_out: LeftOut) -> dict[str, Any]:
    attrs = {
        "transposed": matrix.transposed,
        "entries": matrix.n_entries,
        "values": matrix.values._asdict(),
        "groups": matrix.groups,
        "fingerprint": matrix.fingerprint,
        "left_out": left_out._asdict(),
    }
    if matrix.mean_weight is not None:
        attrs["weights"] = {"mean": matrix.mean_weight, "unit": matrix.weight_unit}
    if matrix.times:
        attrs["times"] = {name: value for name, value in vars(matrix.times).items() if name != "loaders"}
    return attrs


@dataclass(frozen=True)
class BlockLoader:
    """The kernels check no bounds, so these checks hold even for a folder whose checksums were forged."""

    indptr: ArrayReader
    indices: ArrayReader
    values: ArrayReader
    n_cols: int
    weights: ArrayReader | None = None

    def __call__(self) -> Block:
        indptr, indices, values = self.indptr(), self.indices(), self.values()
        if indptr[0] != 0 or indptr[-1] != len(indices) or (indptr[1:] < indptr[:-1]).any():
            raise _damaged(self.indptr, "does not match its block")
        if indices.max() >= self.n_cols:
            raise _damaged(self.indices, "names a column that the store does not have")
        return Block(indptr, indices, values, None if self.weights is None else self.weights())


@dataclass(frozen=True)
class StoredEvents:
    """Reads the events behind one block, with the same care."""

    times: ArrayReader
    counts: ArrayReader | None
    values: ArrayReader | None
    weights: ArrayReader | None

    def __call__(self, *, narrow: bool = False) -> Events:
        others = (each and each() for each in (self.counts, self.values, self.weights))
        events = events_of(self.times(), *others, narrow=narrow)
        counts = events.counts
        if self.counts and counts is not None and (counts.min() < 1 or counts.sum() != len(events.times)):
            raise _damaged(self.counts, "does not match its block")
        return events


def _damaged(array: ArrayReader, problem: str) -> Exception:
    return damaged(array.root / array.generation / array.name / "c/0", problem)


def contents_of(folder: Folder, ids: tuple[Ids, Ids] | None = None) -> Contents:
    """Read all but the blocks. A writer passes the ``ids`` that it has in hand."""
    with expecting_format(folder.manifest):
        attrs = folder.attrs
        row_ids, col_ids = ids or (folder.read_ids("row_ids"), folder.read_ids("col_ids"))
        _expect(folder.reader("row_counts"), len(row_ids), "int64")
        _expect(folder.reader("col_counts"), len(col_ids), "int64")
        row_counts, col_counts, starts = map(folder.read, ("row_counts", "col_counts", "row_starts"))
        if starts[0] != 0 or starts[-1] != len(row_ids) or np.diff(starts).min() < 1:
            raise ValueError("the blocks do not cover the rows")
        block_entries = np.add.reduceat(row_counts, starts[:-1])
        if not block_entries.sum() == col_counts.sum() == attrs["entries"] or block_entries.min() < 1:
            raise ValueError("the counts disagree")
        loaders, weighted = [], "weights" in attrs
        for k, (start, stop) in enumerate(pairwise(starts.tolist())):
            indptr, indices, values = (folder.reader(array_name(part, k)) for part in Block._fields[:3])
            _expect(indptr, stop - start + 1, "int64")
            _expect(indices, block_entries[k], index_type(len(col_ids)).name)
            _expect(values, block_entries[k], "float32", "float64")
            weights = folder.reader(array_name("weights", k)) if weighted else None
            if weights is not None:
                _expect(weights, block_entries[k], "float32")
            loaders.append(BlockLoader(indptr, indices, values, len(col_ids), weights))
        matrix = Matrix(
            transposed=bool(attrs["transposed"]),
            row_ids=row_ids,
            col_ids=col_ids,
            row_counts=row_counts,
            col_counts=col_counts,
            row_starts=starts,
            block_entries=block_entries,
            values=ValueSummary(*(float(attrs["values"][name]) for name in ValueSummary._fields)),
            groups=int(attrs["groups"]),
            fingerprint=str(attrs["fingerprint"]),
            loaders=loaders,
            location=folder.location,
            mean_weight=float(attrs["weights"]["mean"]) if weighted else None,
            weight_unit=float(attrs["weights"]["unit"]) if weighted else 1.0,
            times=_timeline(folder, block_entries, weighted) if "times" in attrs else None,
        )
        return Contents(matrix, LeftOut(*(int(attrs["left_out"][name]) for name in LeftOut._fields)), folder)


def _timeline(folder: Folder, block_entries: np.ndarray, weighted: bool) -> Timeline:
    loaders, facts, total = [], folder.attrs["times"], 0
    for k, entries in enumerate(block_entries.tolist()):
        times, counts, values, weights = (array_name(part, k) for part in EVENT_ARRAYS)
        repeats = counts in folder
        loader = StoredEvents(
            folder.reader(times),
            folder.reader(counts) if repeats else None,
            folder.reader(values) if repeats else None,
            folder.reader(weights) if weighted else None,
        )
        events = loader.times.record["shape"][0] if repeats else entries
        _expect(loader.times, events, "uint32", "float64")
        if loader.counts and loader.values:
            _expect(loader.counts, entries, "uint8", "uint32")
            _expect(loader.values, events, "uint8", "float32", "float64")
        if loader.weights:
            _expect(loader.weights, events, "float64")
        loaders.append(loader)
        total += events
    if total != facts["n_events"] or facts["kind"] not in KINDS or facts["duplicates"] not in DUPLICATES[1:]:
        raise ValueError("the times disagree with their description")
    first, last, whole = float(facts["first"]), float(facts["last"]), bool(facts["whole"])
    column = None if facts["column"] is None else str(facts["column"])
    return Timeline(facts["kind"], first, last, total, facts["duplicates"], whole, loaders, column)


def _expect(array: ArrayReader, length: int, *dtypes: str) -> None:
    if array.record["shape"] != [length] or array.record["dtype"] not in dtypes:
        raise ValueError(f"{array.name} has the wrong shape or type")
