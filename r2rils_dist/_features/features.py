"""A table of features, encoded. It is held compactly, and made dense only for the ids asked for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from .._errors import InputError, warn
from .._ids import Ids
from .._readers import ReadOptions
from .._store.blocks import offsets
from .cells import LEAST_READABLE, as_lists, holds_vectors, is_number, without_gaps
from .columns import LabelSets, NumberColumn
from .encoding import Encoding
from .matching import match_again
from .table import FeatureTable, SparseColumn, as_array, open_table, unfolded

STRIP = 16  # columns that are encoded together, to fill whole cache lines of the result


@dataclass(frozen=True, eq=False)
class Features:
    encoding: Encoding
    ids: Ids  # all that have features, ascending
    numbers: Any  # float32, ids x the encoding's numbers: an array, or a CSR matrix that lacks ``background``
    background: np.ndarray | None  # what the zeros of a sparse matrix are encoded as
    label_sets: tuple[LabelSets, ...]  # for each of the encoding's columns of labels

    @property
    def width(self) -> int:
        return self.encoding.width

    @property
    def nbytes(self) -> int:
        """The memory held. ``encoded`` takes up to twice its result besides."""
        ids = 0 if self.ids.first is not None else self.ids.array.nbytes
        return ids + sum(array.nbytes for array in self._arrays())

    @cached_property
    def digest(self) -> str:
        """A hash of the ids and their encoded features, whatever the order of the table's lines."""
        digest = xxhash.xxh3_128(self.encoding.to_json().encode())
        ids = self.ids.to_numpy()
        digest.update(ids.data if ids.dtype == np.int64 else "\0".join(ids).encode())
        for array in self._arrays():
            digest.update(array.ravel().data)
        return digest.hexdigest()

    @property
    def identity(self) -> str:
        """What a checkpoint keeps, to tell whether a job has the same features."""
        return f"{self.width} features (digest {self.digest[:16]})"

    def encoded(self, ids: pa.Array) -> np.ndarray:
        """Centred and scaled, as float32, ``len(ids)`` x ``width``. An id without features gets zeros."""
        positions = self.ids.positions(ids)
        out = np.zeros((len(positions), self.width), np.float32)
        if len(self.ids) == 0:
            return out
        lacking, positions, start = positions < 0, positions.clip(0), len(self.encoding.numbers)
        if self.background is None:
            out[:, :start] = self.numbers[positions]
        else:
            np.add(self.numbers[positions].toarray(), self.background, out=out[:, :start])
        for column, sets in zip(self.encoding.labels, self.label_sets, strict=True):
            column.encode(sets, positions, out[:, start : start + len(column.labels)])
            start += len(column.labels)
        out[lacking] = 0
        return out

    def _arrays(self) -> list[np.ndarray]:
        held = self.numbers
        numbers = [held] if self.background is None else [held.indptr, held.indices, held.data]
        return [*numbers, *(array for sets in self.label_sets for array in sets)]


def encode_more(
    encoding: Encoding, table: Any, side: str, known: Ids, options: ReadOptions | None = None
) -> Features:
    """The features of any ids, from a table with the fitted one's columns. Other columns are ignored.

    ``known`` are the ids that the model has.
    """
    raw = open_table(table, side, options, {*encoding.sources, encoding.origin.name or ""})
    matched = match_again(raw, encoding.origin, set(encoding.sources), known)
    if absent := [name for name in encoding.sources if name not in matched.columns]:
        raise InputError(
            f"{matched.name} lacks {len(absent):,} of the columns that the model was fitted with: "
            f"{', '.join(map(repr, absent[:5]))}. Add them, with empty cells for what is not known."
        )
    return encode(encoding, matched)


def encode(encoding: Encoding, table: FeatureTable) -> Features:
    sets = tuple(
        column.label_sets(as_lists(as_array(table.columns[column.name], len(table.ids)).take(table.lines)))
        for column in encoding.labels
    )
    if encoding.numbers and any(isinstance(cells, SparseColumn) for cells in table.columns.values()):
        return Features(encoding, table.ids, *_sparse_numbers(encoding, table), sets)
    numbers = np.empty((len(table.ids), len(encoding.numbers)), np.float32)
    strip = np.empty((min(STRIP, len(encoding.numbers)), len(table.ids)), np.float32)
    for k, (column, cells) in enumerate(_number_cells(encoding, table)):
        strip[k % STRIP] = column.encoded(_numbers(column, cells, table.name)[table.lines])
        if k % STRIP == STRIP - 1 or k == len(encoding.numbers) - 1:
            numbers[:, k - k % STRIP : k + 1] = strip[: k % STRIP + 1].T
    return Features(encoding, table.ids, numbers, None, sets)


def _number_cells(encoding: Encoding, table: FeatureTable) -> Iterator[tuple[NumberColumn, Any]]:
    """Each column of numbers with its cells, which for an embedding are unfolded one at a time."""
    columns = {column.name: column for column in encoding.numbers}
    for source, length in encoding.sources.items():
        if not length and source in columns:
            yield columns[source], table.columns[source]
        elif length:
            cells = as_lists(as_array(table.columns[source], len(table.ids)))
            if cells.null_count == len(cells):
                cells = pa.nulls(len(cells), pa.list_(pa.float64()))
            if not holds_vectors(cells, length):
                raise InputError(
                    f"The column {source!r} of {table.name} held lists of {length:,} numbers in the fit. "
                    "Give such a list in each cell, or leave the cell empty."
                )
            yield from ((columns[k], part) for k, part in unfolded(source, cells, length) if k in columns)


def _sparse_numbers(encoding: Encoding, table: FeatureTable) -> tuple[Any, np.ndarray]:
    from scipy.sparse import csc_array

    background, values, positions = [], [], []
    for column, cells in _number_cells(encoding, table):
        background.append(column.encoded(np.zeros(1))[0])
        values.append(
            (column.encoded(column.numbers(pa.array(cells.numbers))) - background[-1]).astype(np.float32)
        )
        positions.append(cells.positions)
    parts = np.concatenate(values), np.concatenate(positions), offsets(np.array([*map(len, values)]))
    matrix = csc_array(parts, shape=(len(table.ids), len(values))).tocsr()[table.lines]
    return matrix, np.array(background, np.float32)


def _numbers(column: NumberColumn, cells: pa.Array, table_name: str) -> np.ndarray:
    numbers = column.numbers(cells)
    if not is_number(cells.type) or column.date_format is not None:
        given = without_gaps(cells)
        unread = given.filter(np.isnan(numbers)).drop_null()
        if len(unread) > (1 - LEAST_READABLE) * (len(given) - given.null_count):
            warn(
                f"The column {column.name!r} of {table_name} should hold "
                f"{'dates' if column.date_format else 'numbers'}. {len(unread):,} of its cells, such as "
                f"{unread[0].as_py()[:60]!r}, do not, and count as missing. Correct them."
            )
    return numbers
