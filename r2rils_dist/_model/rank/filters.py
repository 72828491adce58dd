"""``candidates`` and ``exclude``: ids that hold for every row, or pairs of a row and a column."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._ids import Ids, as_arrow, canonical
from ..._readers import Batch, ReadOptions, Source
from ..._store import Store, entries_of
from ..._store.blocks import offsets
from ..._store.matrix import Matrix
from ..arguments import Memory, id_list, names_a_file, width_of
from ..pattern import Pattern
from ..predictor import Predictor, warn_if_nearly_all
from ..rated import Pieces, RowLookup

_HELD_PAIRS = 1 << 20  # more are sorted into a temporary store


class PairFile(NamedTuple):
    """A path or URL that holds pairs, however it is named."""

    path: str


class Pairs(NamedTuple):
    """For each of ``row_ids``, a list of positions in ``col_ids``. The model need not know these ids."""

    row_ids: Ids
    col_ids: Ids
    lists: Pieces

    @classmethod
    def in_memory(cls, rows: pa.Array, cols: pa.Array) -> Pairs:
        row_ids, col_ids = (Ids.range(0).extended(ids) for ids in (rows, cols))
        i, j = row_ids.positions(rows), col_ids.positions(cols)
        pattern = Pattern(offsets(np.bincount(i, minlength=len(row_ids))), j[np.argsort(i, kind="stable")])
        return cls(row_ids, col_ids, Pieces.in_memory(pattern))

    @classmethod
    def of(cls, matrix: Matrix) -> Pairs:
        row_ids, col_ids = (matrix.row_ids, matrix.col_ids)[:: -1 if matrix.transposed else 1]
        return cls(row_ids, col_ids, Pieces.of(matrix))


class PairFilter:
    """Pairs whose columns are given as positions in other ids, such as a model's."""

    def __init__(self, pairs: Pairs, col_ids: Ids) -> None:
        self._pairs, self.columns = pairs, col_ids.positions(pairs.col_ids.array)

    def for_rows(self, ids: pa.Array) -> RowLookup:
        return RowLookup(self._pairs.lists, self._pairs.row_ids.positions(ids), self.columns)


@dataclass(frozen=True)
class Filters:
    """Which columns may be listed for which rows. Each of the two is ids, pairs or None."""

    candidates: pa.Array | Pairs | None = None
    exclude: pa.Array | Pairs | None = None

    @classmethod
    def read(
        cls, predictor: Predictor, candidates: Any, exclude: Any, memory: Memory, storage_options: Any
    ) -> Filters:
        reading = ReadOptions(storage_options=storage_options)
        given = {"candidates": candidates, "exclude": exclude}
        return cls(*(_filter(name, value, predictor, memory, reading) for name, value in given.items()))

    def offered(self, col_ids: Ids) -> np.ndarray:
        """The mask of these columns that some row may get."""
        mask = np.full(len(col_ids) + 1, self.candidates is None)  # unknown ids fall on the last element
        if self.candidates is not None:
            ids = self.candidates.col_ids.array if isinstance(self.candidates, Pairs) else self.candidates
            mask[col_ids.positions(ids)] = True
        if isinstance(self.exclude, pa.Array):
            mask[col_ids.positions(self.exclude)] = False
        return mask[:-1]

    def by_row(self, col_ids: Ids) -> tuple[PairFilter | None, PairFilter | None]:
        """What each row is allowed, and what is barred for it, where those differ from row to row."""
        allowed, barred = (
            PairFilter(each, col_ids) if isinstance(each, Pairs) else None
            for each in (self.candidates, self.exclude)
        )
        return allowed, barred


def _filter(
    name: str, value: Any, predictor: Predictor, memory: Memory, reading: ReadOptions
) -> pa.Array | Pairs | None:
    if value is None:
        return None
    found = _pairs(name, value, predictor, memory, reading)
    if found is None:
        found = id_list(name, value, predictor.col_ids, _PAIR_FORMS)
    sides = {"column": (found.col_ids.array if isinstance(found, Pairs) else found, predictor.col_ids)}
    if isinstance(found, Pairs):
        sides["row"] = found.row_ids.array, predictor.row_ids
    for side, (ids, known) in sides.items():
        what = f"{'candidate' if name == 'candidates' else 'excluded'} {side}"
        even_one = side == "column" and name == "candidates"  # since every list would be empty
        warn_if_nearly_all(int((known.positions(ids) < 0).sum()), len(ids), what, known, even_one)
    return found


_PAIR_FORMS = (
    "For each row its own, give a dictionary from a row to its ids, a frame of two columns, or a file."
)


def _pairs(name: str, value: Any, predictor: Predictor, memory: Memory, reading: ReadOptions) -> Pairs | None:
    """None unless the value is in one of the forms that hold pairs."""
    if isinstance(value, Store):
        return Pairs.of(value._matrix)
    if isinstance(value, Mapping) or _is_series_of_lists(value):
        return _from_mapping(name, value, predictor)
    is_frame = hasattr(value, "columns") and len(value.columns) > 1
    if isinstance(value, PairFile):
        value = value.path
    elif hasattr(value, "tocoo") and width_of(value) is not None:
        value = value != 0
    elif not (is_frame or names_a_file(value, predictor.col_ids)):
        return None
    try:
        source = entries_of(value, reading, pairs=True)
        return _from_source(source, memory, reading)
    except InputError as error:
        if isinstance(value, str | os.PathLike) and "no entries" in str(error):
            return _from_mapping(name, {}, predictor)
        raise InputError(f"Cannot read {name} as pairs of a row id and a column id. {error}") from None


def _is_series_of_lists(value: Any) -> bool:
    """As ``groupby(...).agg(list)`` gives it."""
    is_series = hasattr(value, "iloc") and getattr(value, "ndim", 0) == 1 and hasattr(value, "to_dict")
    return is_series and len(value) > 0 and isinstance(value.iloc[0], list | set | tuple | np.ndarray)


def _from_mapping(name: str, lists: Any, predictor: Predictor) -> Pairs:
    rows, cols, counts, known = [], [], [], predictor.col_ids
    for row, ids in lists.items():
        if type(ids) not in (list, set, tuple):  # those are checked together, which is far quicker
            ids = id_list(f"{name}[{row!r:.40}]", ids, known).to_pylist()
        rows.append(row)
        counts.append(len(ids))
        cols.extend(ids)
    if len(rows) == 2 and counts[0] == counts[1] > 0 and _are_headers(rows, cols[: counts[0]], predictor):
        raise InputError(
            f"The keys of {name} must be row ids, and {rows} look like the headers of a table. "
            "If they are, make a frame of it."
        )
    owners = canonical(as_arrow(rows)).take(np.repeat(np.arange(len(rows)), counts).astype(np.int64))
    return Pairs.in_memory(owners, id_list(f"Each value of {name}", cols, known))


def _are_headers(keys: list[Any], first: list[Any], predictor: Predictor) -> bool:
    """Two texts that are no rows, of which the first has a list of rows, or of ids that could be either."""
    rows, cols = predictor.row_ids, predictor.col_ids
    if not all(isinstance(key, str) for key in keys) or (rows.positions(keys) >= 0).any():
        return False
    as_rows, as_cols = (int((ids.positions(first) >= 0).sum()) for ids in (rows, cols))
    could_be_newcomers = canonical(keys).type == rows.take([]).type or canonical(keys).type == pa.int64()
    return as_rows > as_cols or (as_rows == len(first) and not could_be_newcomers)


def _from_source(source: Source, memory: Memory, reading: ReadOptions) -> Pairs:
    """The source is read once, so it may be a pipe."""
    batches, held, count = source.batches(), [], 0
    for batch in batches:
        held.append(batch)
        if (count := count + len(batch.rows)) > _HELD_PAIRS:
            return Pairs.of(_sorted(source, chain(held, batches), memory, reading))
    return Pairs.in_memory(_joined([b.rows for b in held]), _joined([b.cols for b in held]))


def _joined(parts: list[pa.Array]) -> pa.Array:
    kind = pa.int64() if all(part.type == pa.int64() for part in parts) else pa.string()
    return pa.chunked_array([part.cast(kind) for part in parts], kind).combine_chunks()


def _sorted(source: Source, batches: Iterator[Batch], memory: Memory, reading: ReadOptions) -> Matrix:
    from ..._store.ingestion.inputs import Inputs
    from ..._store.ingestion.temporary import temporary_store
    from ..._store.resources import Resources

    def entries() -> Iterator[Batch]:
        return (Batch(batch.rows, batch.cols, np.ones(len(batch.rows), np.float32)) for batch in batches)

    inputs = Inputs(Source(source.name, [entries], entries_hint=source.entries_hint), "last")
    return temporary_store(None, inputs, reading, Resources.of(False, memory), None).matrix
