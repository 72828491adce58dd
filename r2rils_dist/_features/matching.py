"""Which id each line of a table of features belongs to."""

from __future__ import annotations

import logging
import warnings
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import DataWarning, InputError
from .._ids import BadId, Ids
from .cells import is_text
from .table import FeatureTable, RawTable

log = logging.getLogger("r2rils_dist.features")

FEW_MATCHES = 0.1  # of the ids that have entries


class IdOrigin(NamedTuple):
    """Where the fitted table had its ids, which is where a later one is expected to have them."""

    name: str | None = None  # of the column or the index
    first: int | None = None  # of a matrix without ids: the id of its first row
    length: int = 0  # and the number of its rows


def match_for_fit(raw: RawTable, known: Ids) -> tuple[FeatureTable, IdOrigin]:
    """``known`` are the ids of the entries."""
    if raw.is_matrix and raw.index is None:
        return _by_position(raw, known)
    name = next(iter(raw.columns)) if raw.index is None else _better_than_index(raw, known)
    if name is None:
        return FeatureTable.of(raw, raw.index, raw.index_name), IdOrigin(raw.index_name)
    return FeatureTable.of(raw, raw.columns[name], name), IdOrigin(name)


def match_again(raw: RawTable, origin: IdOrigin, feature_names: set[str]) -> FeatureTable:
    """For a table of further ids, which nothing can be checked against."""
    if raw.is_matrix and raw.index is None:
        if origin.first is None or raw.length < origin.length:
            whole = "" if origin.first is None else "the fitted matrix with the new rows below it, or "
            raise InputError(f"{raw.name} does not say whose its rows are. Give {whole}(ids, matrix).")
        return FeatureTable.of(raw, np.arange(raw.length) + origin.first, None)
    first = next(iter(raw.columns), None)
    if origin.name is not None and origin.name in raw.columns and (raw.index is None or raw.index_in_doubt):
        return FeatureTable.of(raw, raw.columns[origin.name], origin.name)
    if raw.index is None and first is not None and first not in feature_names:
        return FeatureTable.of(raw, raw.columns[first], first)
    if raw.index is None or (origin.name is not None and _only_counts(raw)):
        raise InputError(
            f"{raw.name} has no ids. Put them in a first column named {origin.name or 'id'!r}, or in an "
            "index of that name."
        )
    return FeatureTable.of(raw, raw.index, None)


def lines_with_entries(table: FeatureTable, known: Ids) -> np.ndarray:
    """The lines of the ids that are ``known``, in the order of the ids. Hardly any is a mistake."""
    lines = table.lines[known.positions(table.ids.array) >= 0]
    if len(lines) < max(2, FEW_MATCHES * len(known)):
        examples = (ids.take(np.arange(min(len(ids), 3))).to_pylist() for ids in (table.ids, known))
        message = (
            f"Only {len(lines):,} of the {len(known):,} ids of the entries match an id of {table.name}. "
            "Its ids begin {}, and those of the entries {}. Check that the table describes this side, and "
            "that its index or first column holds the same ids."
        ).format(*examples)
        if len(lines) < 2:
            raise InputError(message)
        warnings.warn(message, DataWarning, stacklevel=2)
    return lines


def _by_position(raw: RawTable, known: Ids) -> tuple[FeatureTable, IdOrigin]:
    """Row k is the id k where that covers all ids; else there must be one row for each id, in their order."""
    ids, first = known.array, None
    if ids.type == pa.int64() and pc.min(ids).as_py() >= 0 and pc.max(ids).as_py() < raw.length:
        first = 0
    elif raw.length == len(known):
        first = known.first
    else:
        raise InputError(
            f"{raw.name} has {raw.length:,} rows, which go by position, and the entries have {len(known):,} "
            "ids. Give a row for each, or say whose they are with (ids, matrix)."
        )
    ids = ids if first is None else np.arange(raw.length) + first
    return FeatureTable.of(raw, ids, None), IdOrigin(None, first, raw.length)


def _only_counts(raw: RawTable) -> bool:
    return raw.index_in_doubt and np.array_equal(raw.index, np.arange(raw.length))


def _better_than_index(raw: RawTable, known: Ids) -> str | None:
    """The column that holds the ids of a frame that was never indexed by them, as from ``read_csv``.

    Line numbers match many integer ids by chance, so against them the first column need not match more.
    """
    if not raw.index_in_doubt:
        return None
    by_index = np.count_nonzero(known.positions(raw.index) >= 0)
    for k, (name, column) in enumerate(raw.columns.items()):
        assert isinstance(column, pa.Array)  # a frame has no sparse columns
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if not (pa.types.is_integer(kind) or is_text(kind)):
            continue
        distinct = pc.unique(column).drop_null()
        if len(distinct) < 0.9 * raw.length:
            continue
        try:
            matches = np.count_nonzero(known.positions(distinct) >= 0)
        except BadId:
            continue
        if matches > (by_index / 2 if k == 0 and _only_counts(raw) else by_index):
            log.info("The ids of %s are taken from its column %r, not from its index.", raw.name, name)
            return name
    return None
