"""A store's arrays and attributes within its folder, and the checks on them (see docs/formats.md)."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._folders.arrays import damaged
from .._folders.folder import ArrayReader, Folder, expecting_format
from .blocks import index_type
from .matrix import Block, Matrix, ValueSummary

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
    """A release that knows no weights must refuse a store that has them, and can read any other."""
    return 1 if matrix.mean_weight is None else 2


def attributes(matrix: Matrix, left_out: LeftOut) -> dict[str, Any]:
    weights = {"weights": {"mean": matrix.mean_weight, "unit": matrix.weight_unit}}
    return {
        "transposed": matrix.transposed,
        "entries": matrix.n_entries,
        "values": matrix.values._asdict(),
        "groups": matrix.groups,
        "fingerprint": matrix.fingerprint,
        "left_out": left_out._asdict(),
    } | ({} if matrix.mean_weight is None else weights)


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
            raise self._damaged(self.indptr, "does not match its block")
        if indices.max() >= self.n_cols:
            raise self._damaged(self.indices, "names a column that the store does not have")
        return Block(indptr, indices, values, None if self.weights is None else self.weights())

    @staticmethod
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
        )
        return Contents(matrix, LeftOut(*(int(attrs["left_out"][name]) for name in LeftOut._fields)), folder)


def _expect(array: ArrayReader, length: int, *dtypes: str) -> None:
    if array.record["shape"] != [length] or array.record["dtype"] not in dtypes:
        raise ValueError(f"{array.name} has the wrong shape or type")
