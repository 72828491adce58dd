"""Which id each line of a table of features belongs to."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError, warn
from .._ids import BadId, Ids
from .cells import as_integers, as_numbers, as_text, has_code_name, is_number, is_text, without_gaps
from .table import FeatureTable, RawTable, as_array, as_column

log = logging.getLogger("r2rils_dist.features")

FEW_MATCHES = 0.1  # of the ids that have entries
_TOTAL = r"^((grand|sub)[ -]?)?totals?:?$"
_SUMMARY = (
    r"^(all|sum|mean|average|overall|summe|gesamt|totale|totaal|total .*|.* total|合计|合計):?$"  # if last
)
_COLUMNS_LOOKED_AT, _LINES_LOOKED_AT = 50, 200


class IdOrigin(NamedTuple):
    """Where the fitted table had its ids, which is where a later one is expected to have them."""

    name: str | None = None  # of the column or the index
    first: int | None = None  # of a matrix without ids: the id of its first row
    length: int = 0  # and the number of its rows


def match_for_fit(raw: RawTable, known: Ids, literal: bool = False) -> tuple[FeatureTable, IdOrigin]:
    """Find a table's ids. ``known`` are those of the entries.

    A ``literal`` reading takes a file's first column for the ids, and every line for an id.
    """
    if raw.is_matrix and raw.index is None:
        return _by_position(raw, known)
    if raw.index is not None:
        name = _better_than_index(raw, known)
    else:
        name = next(iter(raw.columns)) if literal else _id_column(raw, known)
    if literal:
        table = FeatureTable.of(raw, raw.index if name is None else raw.columns[name], name)
    else:
        table = _with_ids(raw, name, known)
    if name is None:  # a column of the index's name repeats it
        columns = {title: cells for title, cells in table.columns.items() if title != raw.index_name}
        return replace(table, columns=columns), IdOrigin(raw.index_name)
    return table, IdOrigin(name)


def match_again(raw: RawTable, origin: IdOrigin, feature_names: set[str], known: Ids) -> FeatureTable:
    """Find the ids of a later table, where the fitted one had them. They need not be ``known``."""
    if raw.is_matrix and raw.index is None:
        if origin.first is None or raw.length < origin.length:
            whole = "" if origin.first is None else "the fitted matrix with the new rows below it, or "
            raise InputError(f"{raw.name} does not say whose its rows are. Give {whole}(ids, matrix).")
        return FeatureTable.of(raw, np.arange(raw.length) + origin.first, None)
    first = next(iter(raw.columns), None)
    if origin.name is not None and origin.name in raw.columns and (raw.index is None or raw.index_is_unnamed):
        return _with_ids(raw, origin.name, known)
    if raw.index is None and first is not None and first not in feature_names:
        return _with_ids(raw, first, known)
    if raw.index is None or (origin.name is not None and _numbers_the_lines(raw)):
        raise InputError(
            f"{raw.name} has no ids. Put them in a first column named {origin.name or 'id'!r}, or in an "
            "index of that name."
        )
    return _with_ids(raw, None, known)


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
        warn(message)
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


def _numbers_the_lines(raw: RawTable) -> bool:
    return raw.index_is_unnamed and np.array_equal(raw.index, np.arange(raw.length))


def _better_than_index(raw: RawTable, known: Ids) -> str | None:
    """The column that holds the ids of a frame that was never indexed by them, as from ``read_csv``.

    Line numbers match many integer ids by chance, so against them the first column need not match more.
    """
    if not raw.index_is_unnamed:
        return None
    by_index = np.count_nonzero(known.positions(raw.index) >= 0)
    for k, name in enumerate(raw.columns):
        bar = by_index / 2 if k == 0 and _numbers_the_lines(raw) else by_index
        if _matches(raw, name, known, floats=not by_index) > bar:
            log.info("The ids of %s are taken from its column %r, not from its index.", raw.name, name)
            return name
    return None


def _id_column(raw: RawTable, known: Ids) -> str:
    """The first column, unless another matches far more of the ids, or the first only numbers the lines."""
    first, *others = raw.columns
    by_first = _matches(raw, first, known, distinct=0.0)
    nameless = first in ("column 1", "Unnamed: 0")
    counts_up = nameless and np.array_equal(np.diff(as_numbers(raw.columns[first])), np.ones(raw.length - 1))
    for k, name in enumerate(others):
        bar = by_first / 2 if counts_up and k == 0 and has_code_name(name) else 2 * by_first
        if bar < min(raw.length, len(known)) and _matches(raw, name, known) > max(bar, 1):
            log.info("The ids of %s are taken from its column %r, not from its first.", raw.name, name)
            return name
    return first


def _matches(raw: RawTable, name: str, known: Ids, distinct: float = 0.9, floats: bool = True) -> int:
    """How many of the ids a column has; 0 unless the share ``distinct`` of its cells are all different."""
    column = raw.columns[name]
    assert isinstance(column, pa.Array)  # only a matrix has sparse columns
    if floats and pa.types.is_floating(column.type) and (whole := as_integers(column)) is not None:
        column = whole
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if distinct and not (pa.types.is_integer(kind) or is_text(kind)):
        return 0
    try:
        ids = pc.unique(column).drop_null()
        return int(np.count_nonzero(known.positions(ids) >= 0)) if len(ids) >= distinct * raw.length else 0
    except (BadId, pa.ArrowException):
        return 0


def _with_ids(raw: RawTable, name: str | None, known: Ids) -> FeatureTable:
    """With the ids of this column, or of the index, and without the lines that describe no id."""
    ids: Any = raw.index if name is None else raw.columns[name]
    if not raw.is_matrix and len(odd := _totals_and_headers(raw, name, known)):
        kept = np.delete(np.arange(raw.length), odd)
        columns = {title: as_array(cells, raw.length).take(kept) for title, cells in raw.columns.items()}
        raw, ids = replace(raw, length=len(kept), columns=columns), ids.take(kept)
    return FeatureTable.of(raw, ids, name)


def _totals_and_headers(raw: RawTable, name: str | None, known: Ids) -> np.ndarray:
    """Warn of the lines that are totals or further headers, and return their positions.

    An id that has entries is never one of them.
    """
    cells = raw.columns[name] if name is not None else as_column(raw.index)
    assert isinstance(cells, pa.Array)
    if not is_text(cells.type) or raw.length < 3:
        return np.empty(0, np.intp)
    ids, title = as_text(cells).fill_null(""), name or raw.index_name

    def named(pattern: str) -> np.ndarray:
        return np.array(pc.match_substring_regex(ids, pattern, ignore_case=True))

    totals, headers = named(_TOTAL), np.array(pc.equal(pc.utf8_lower(ids), (title or "").lower()))
    totals[-1] |= named(_SUMMARY)[-1]
    others = [column for other, column in raw.columns.items() if other != name]
    headers[0] |= _heads_numbers(others)
    odd = np.flatnonzero((totals | headers) & np.asarray(pc.not_equal(ids, "")))
    odd = odd[known.positions(ids.take(odd)) < 0]
    if len(odd):
        more = f", and {len(odd) - 1:,} more" if len(odd) > 1 else ""
        warn(
            f"{raw.name} has a line that looks like {'a total' if totals[odd[0]] else 'a second header'}, "
            f"with the id {ids[odd[0]].as_py()[:60]!r}{more}. Such lines are left out, so that they are not "
            "predicted or recommended. Remove them from the table; or, if one is a real id, rename it."
        )
    return odd


def _heads_numbers(columns: list[Any]) -> bool:
    """Whether the first line has words, such as units, in all columns that hold only numbers below it."""
    found = []
    for column in columns[:_COLUMNS_LOOKED_AT]:
        cells = column[:_LINES_LOOKED_AT]
        if not (is_text(cells.type) or is_number(cells.type)):
            continue
        given, numeric = np.asarray(without_gaps(cells).is_valid()), np.isfinite(as_numbers(cells))
        if given[0] and numeric[1:].sum() == given[1:].sum() >= 2:
            found.append(not numeric[0])
    return bool(found) and all(found)
