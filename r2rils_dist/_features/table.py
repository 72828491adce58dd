"""A table of features in any form, as distinct ascending ids and named columns."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .._ids import BadId, Ids, canonical, one_spelling
from .._readers import ReadOptions, read_table
from .cells import is_list

MOST_FEATURES = 1024
_MOST_COLUMNS = 2 * MOST_FEATURES  # a wider table is not looked at, but for the columns that are asked for
_FIRST_COLUMNS = 16  # and these, among which its ids may be


class SparseColumn(NamedTuple):
    """A column of a sparse matrix. The cells that it does not list are zero."""

    positions: np.ndarray
    numbers: np.ndarray


Column: TypeAlias = pa.Array | SparseColumn
Keep: TypeAlias = Callable[[Sequence[Any]], list[int]]  # from the names of columns to those that are read


@dataclass(frozen=True)
class RawTable:
    """A table as the user gave it. Where its ids are is for ``matching`` to say."""

    name: str  # for messages
    length: int
    columns: Mapping[str, Column]
    index: Any = None  # of a pandas frame, or the ids given beside a matrix
    index_name: str | None = None
    index_is_unnamed: bool = False  # it is integers without a name, and so may only number the lines
    is_matrix: bool = False


@dataclass(frozen=True)
class FeatureTable:
    """A table whose ids have been found."""

    name: str
    ids: Ids  # ascending, so that the order of the user's lines leaves no trace
    lines: np.ndarray  # where each id is in the columns
    columns: Mapping[str, Column]

    @classmethod
    def of(cls, raw: RawTable, ids: Any, id_column: str | None) -> FeatureTable:
        """With these ids, one for each line, and without the column that they come from."""
        try:
            ids = one_spelling(canonical(ids))
        except BadId as error:
            raise InputError(f"{raw.name}: the id of record {error.position + 1} {error.problem}.") from None
        if len(ids) != raw.length:
            raise InputError(f"{raw.name} has {len(ids):,} ids for {raw.length:,} rows. Give one for each.")
        lines = pc.sort_indices(ids).to_numpy().astype(np.int64)
        ids = ids.take(lines)
        again = ids[1:].filter(pc.equal(ids[1:], ids[:-1]))
        if len(again):
            raise InputError(
                f"{raw.name} has the id {again[0].as_py()!r} twice ({len(again):,} repeats in all). "
                "Give one line for each id, with several labels in one cell, as in 'Comedy|Drama'."
            )
        return cls(raw.name, Ids(ids), lines, {k: v for k, v in raw.columns.items() if k != id_column})


def as_array(column: Column, length: int) -> pa.Array:
    if not isinstance(column, SparseColumn):
        return column
    cells = np.zeros(length)
    cells[column.positions] = column.numbers
    return pa.array(cells)


def unfolded(name: str, column: pa.Array, length: int) -> Iterator[tuple[str, pa.Array]]:
    """A column of embeddings of this length, as a column for each of their numbers."""
    filled = pc.list_value_length(column).fill_null(0).to_numpy() > 0
    numbers, starts = column.flatten(), (np.cumsum(filled) - 1) * length
    for k in range(length):
        yield f"{name}[{k}]", numbers.take(pa.array(starts + k, mask=~filled))


def too_wide(table_name: str, width: int, detail: str = "") -> InputError:
    option = table_name.removesuffix("s") + "_columns"
    return InputError(
        f"{table_name} gives {width:,} features or more{detail}, and the limit is {MOST_FEATURES:,}. Choose "
        f"columns with {option}= (--{option.replace('_', '-')}), merge rare categories, or reduce the table "
        "first, as scikit-learn's TruncatedSVD does."
    )


def _columns_to_read(table_name: str, wanted: Collection[str] | None, names: Sequence[Any]) -> list[int]:
    """Their positions. A table that is far too wide is refused here, before any work on its cells."""
    if len(names) <= _MOST_COLUMNS:
        return list(range(len(names)))
    if wanted is None:
        raise too_wide(table_name, len(names) - 1)
    return [k for k, name in enumerate(names) if k < _FIRST_COLUMNS or str(name) in wanted]


def open_table(
    table: Any, side: str, options: ReadOptions | None, wanted: Collection[str] | None
) -> RawTable:
    """Read a table in any form. Columns that are not ``wanted`` may be left out; None wants them all."""
    name = f"{side.removesuffix('s')}_features"
    keep = partial(_columns_to_read, name, wanted)
    if isinstance(table, str | os.PathLike) or hasattr(table, "read"):
        return _from_arrow(name, _read_file(table, options or ReadOptions(), keep), keep)
    if hasattr(table, "__dask_graph__"):
        table = table.compute()
    if isinstance(table, tuple) and len(table) == 2:
        return _from_matrix(name, table[1], table[0], keep)
    if hasattr(table, "iloc"):
        return _from_pandas(name, table, keep)
    if isinstance(table, Mapping):
        return _from_columns(name, list(table), list(table.values()), keep)
    if hasattr(table, "__arrow_c_stream__") and hasattr(table, "columns"):
        return _from_arrow(name, pa.table(table), keep)
    return _from_matrix(name, table, None, keep)


def _read_file(path: Any, options: ReadOptions, keep: Keep) -> pa.Table:
    """Options that say which entries are read, or which values are missing, are about the entries alone."""
    shared = ReadOptions(encoding=options.encoding, storage_options=options.storage_options)
    return read_table(path, shared, keep=keep)


def _from_arrow(name: str, table: pa.Table, keep: Keep) -> RawTable:
    if (table.schema.pandas_metadata or {}).get("index_columns"):
        return _from_pandas(name, table.to_pandas(), keep)
    return _from_columns(name, table.column_names, table.columns, keep)


def _from_pandas(name: str, frame: Any, keep: Keep) -> RawTable:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    frame, index = frame.iloc[:, keep(frame.columns)], frame.index
    if index.nlevels > 1:
        raise InputError(f"{name} has an index of several levels. Index it by the id alone.")
    columns = _named(name, frame.columns, [as_column(cells) for _, cells in frame.items()])
    index_name = None if index.name is None else str(index.name)
    unnamed = index_name is None and index.dtype.kind in "iu"
    return RawTable(name, len(frame), columns, index, index_name, unnamed)


def _from_columns(name: str, names: list, cells: list, keep: Keep) -> RawTable:
    kept = keep(names)
    names, columns = [names[k] for k in kept], [as_column(cells[k]) for k in kept]
    if len({len(column) for column in columns}) != 1:
        raise InputError(f"{name} needs columns of one length, with the ids in the first.")
    return RawTable(name, len(columns[0]), _named(name, names, columns))


def _named(name: str, names: Any, columns: list[pa.Array]) -> dict[str, Column]:
    named: dict[str, Column] = {}
    for title, column in zip(map(str, names), columns, strict=True):
        if title in named:
            raise InputError(f"{name} has two columns named {title!r}. Rename or drop one.")
        named[title] = column
    return named


def _from_matrix(name: str, matrix: Any, ids: Any, keep: Keep) -> RawTable:
    sparse = hasattr(matrix, "tocsc")
    if not (sparse or hasattr(matrix, "__array__")) or np.ndim(matrix) != 2:
        raise InputError(
            f"{name} cannot be read from a {type(matrix).__name__}. Give a data frame indexed by id, a file "
            "whose first column is the id, or a matrix of two dimensions."
        )
    columns: list[Column]
    kept = keep(range(np.shape(matrix)[1]))
    if sparse and matrix.dtype.kind in "biuf":
        matrix = matrix.tocsc()[:, kept].astype(np.float64, copy=False)
        matrix.sum_duplicates()
        matrix.data[np.isinf(matrix.data)] = np.nan
        cuts = matrix.indptr[1:-1]
        columns = list(map(SparseColumn, np.split(matrix.indices, cuts), np.split(matrix.data, cuts)))
    elif matrix.dtype.kind == "c":
        raise InputError(f"{name} is complex. Give its real and imaginary parts as columns of their own.")
    else:
        matrix = matrix if np.ma.isMaskedArray(matrix) else np.asarray(matrix)
        columns = [as_column(matrix[:, k]) for k in kept]
    return RawTable(name, matrix.shape[0], _named(name, kept, columns), ids, is_matrix=True)


def as_column(cells: Any) -> pa.Array:
    """Any sequence of cells as one Arrow array."""
    if hasattr(cells, "sparse"):
        cells = cells.sparse.to_dense()
    dtype = getattr(cells, "dtype", None)
    if hasattr(dtype, "freq"):  # pandas periods
        cells = cells.dt.to_timestamp()
    if hasattr(getattr(dtype, "categories", None), "left"):  # the intervals of ``pandas.cut``
        cells = cells.cat.rename_categories(lambda interval: f"{interval.left} to {interval.right}")
    if not isinstance(cells, pa.Array | pa.ChunkedArray):
        try:
            cells = pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError, ValueError):  # Python objects of mixed types
            cells = pa.array([_spelled(cell) for cell in np.fromiter(cells, object)], pa.string())
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return cells.cast(_without_views(cells.type))


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Polars gives text as views, which few of Arrow's functions take."""
    if kind == pa.string_view():
        return pa.large_string()
    if is_list(kind) and kind.value_type == pa.string_view():
        return pa.large_list(pa.large_string())
    return kind


def _spelled(cell: Any) -> str | None:
    import pandas as pd

    if pd.api.types.is_list_like(cell):
        return "|".join(map(str, cell))
    return None if pd.isna(cell) else str(cell).encode(errors="replace").decode()
