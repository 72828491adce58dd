"""How a table of features becomes numbers. A model keeps it as JSON, to encode new ids in the same way."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from .._errors import DataWarning, InputError
from .._readers import ReadOptions
from .._store.blocks import offsets
from .cells import LEAST_READABLE, as_lists, as_numbers, holds_vectors, is_number, without_gaps
from .features import Features
from .labels import LabelColumn
from .matching import IdOrigin, match_again
from .numbers import NumberColumn
from .table import FeatureTable, SparseColumn, as_array, open_table, unfolded

STRIP = 16  # columns that are encoded together, to fill whole cache lines of the result


@dataclass(frozen=True)
class Encoding:
    """The features are the numbers in this order, and then the labels of each column."""

    origin: IdOrigin
    sources: dict[str, int]  # the user's columns that are used, and the length of each one's embeddings or 0
    numbers: tuple[NumberColumn, ...]
    labels: tuple[LabelColumn, ...]

    @property
    def names(self) -> list[str]:
        indicators = [f"{column.name}={label}" for column in self.labels for label in column.labels]
        return [column.name for column in self.numbers] + indicators

    @property
    def width(self) -> int:
        return len(self.numbers) + sum(len(column.labels) for column in self.labels)

    def to_json(self) -> str:
        return json.dumps(asdict(self) | {"origin": self.origin._asdict()}, allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> Encoding:
        """Raises KeyError, TypeError or ValueError for anything that ``to_json`` did not write."""
        fields = json.loads(text)
        labels = tuple(
            LabelColumn(**column | {key: tuple(column[key]) for key in ("labels", "shares")})
            for column in fields["labels"]
        )
        numbers = tuple(NumberColumn(**column) for column in fields["numbers"])
        return cls(IdOrigin(**fields["origin"]), dict(fields["sources"]), numbers, labels)

    def apply(self, table: Any, side: str, options: ReadOptions | None = None) -> Features:
        """The features of any ids, from a table with the fitted one's columns. Other columns are ignored."""
        matched = match_again(open_table(table, side, options), self.origin, set(self.sources))
        if absent := [name for name in self.sources if name not in matched.columns]:
            raise InputError(
                f"{matched.name} lacks {len(absent):,} of the columns that the model was fitted with: "
                f"{', '.join(map(repr, absent[:5]))}. Add them, with empty cells for what is not known."
            )
        return self.encode(matched)

    def encode(self, table: FeatureTable) -> Features:
        marks = tuple(
            column.marks(as_lists(as_array(table.columns[column.name], len(table.ids)).take(table.lines)))
            for column in self.labels
        )
        if self.numbers and any(isinstance(cells, SparseColumn) for cells in table.columns.values()):
            return Features(self, table.ids, *self._sparse_numbers(table), marks)
        numbers = np.empty((len(table.ids), len(self.numbers)), np.float32)
        strip = np.empty((min(STRIP, len(self.numbers)), len(table.ids)), np.float32)
        for k, (column, cells) in enumerate(self._number_cells(table)):
            strip[k % STRIP] = column.encoded(_numbers(column, cells, table.name)[table.lines])
            if k % STRIP == STRIP - 1 or k == len(self.numbers) - 1:
                numbers[:, k - k % STRIP : k + 1] = strip[: k % STRIP + 1].T
        return Features(self, table.ids, numbers, None, marks)

    def _number_cells(self, table: FeatureTable) -> Iterator[tuple[NumberColumn, Any]]:
        """Each column of numbers with its cells, which for an embedding are unfolded one at a time."""
        columns = {column.name: column for column in self.numbers}
        for source, length in self.sources.items():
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

    def _sparse_numbers(self, table: FeatureTable) -> tuple[Any, np.ndarray]:
        from scipy.sparse import csc_array

        background, values, positions = [], [], []
        for column, cells in self._number_cells(table):
            background.append(column.encoded(np.zeros(1))[0])
            values.append((column.encoded(cells.numbers) - background[-1]).astype(np.float32))
            positions.append(cells.positions)
        parts = np.concatenate(values), np.concatenate(positions), offsets(np.array([*map(len, values)]))
        matrix = csc_array(parts, shape=(len(table.ids), len(values))).tocsr()[table.lines]
        return matrix, np.array(background, np.float32)


def _numbers(column: NumberColumn, cells: pa.Array, table_name: str) -> np.ndarray:
    numbers = as_numbers(cells, column.date_format)
    if not is_number(cells.type) or column.date_format is not None:
        given = without_gaps(cells)
        unread = given.filter(np.isnan(numbers)).drop_null()
        if len(unread) > (1 - LEAST_READABLE) * (len(given) - given.null_count):
            warnings.warn(
                f"The column {column.name!r} of {table_name} should hold "
                f"{'dates' if column.date_format else 'numbers'}. {len(unread):,} of its cells, such as "
                f"{unread[0].as_py()[:60]!r}, do not, and count as missing. Correct them.",
                DataWarning,
                stacklevel=2,
            )
    return numbers
