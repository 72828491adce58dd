"""What kind of column each is: as the user says, as its name says, or as its cells suggest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .cells import (
    ISO,
    LEAST_READABLE,
    as_integers,
    as_labels,
    as_numbers,
    as_text,
    date_format_of,
    has_code_name,
    holds_codes,
    is_list,
    is_number,
    is_text,
    readable_share,
    without_gaps,
)
from .columns import LabelColumn, NumberColumn

KINDS = ("auto", "number", "date", "flag", "category", "labels", "skip")
OTHERS = "..."  # in a list of columns, all that it does not name

_RECBOLE = {"token": "category", "token_seq": "labels", "float": "number"}  # the endings of its headers
_TEXT_SAMPLE = 1000  # the cells that give text its meaning
_MOST_USED_ONCE = 0.3  # the share of distinct words that only one cell has; it is 0.5 or more in prose
_SEPARATORS = {"|": "bars", ";": "semicolons", ",": "commas", " ": "spaces"}


class Reading(NamedTuple):
    """How one column is read."""

    column: NumberColumn | LabelColumn | None  # None if it is left out
    words: str  # for the log: what it was read as, or why it was left out
    trimmable: bool = False  # whether its rarer labels give way if the table is too wide


def requested_kinds(columns: Any, option: str) -> list[tuple[str, str | None]]:
    """Each name that the user gave, with its kind if that came in a dictionary."""
    if columns is None:
        return [(OTHERS, None)]
    pairs: list[tuple[Any, str | None]]
    if isinstance(columns, Mapping):
        pairs = [(name, _checked(kind, name, option)) for name, kind in columns.items()]
    elif isinstance(columns, str):
        pairs = [(name.strip(), None) for name in columns.split(",")]
    else:
        pairs = [(name, None) for name in (columns if hasattr(columns, "__iter__") else [columns])]
    return [(OTHERS if name is ... else str(name), kind) for name, kind in pairs]


def kinds_by_name(
    requested: list[tuple[str, str | None]], names: list[str], id_name: str | None, table_name: str
) -> dict[str, str]:
    """The kind of each column that is to be used, in the table's order."""
    kinds, present = {}, {*names, id_name, OTHERS}
    for name, kind in requested:
        start, _, ending = name.rpartition(":")
        if name not in present and kind is None and start in present:
            name, kind = start, _checked(ending.strip(), start, table_name.removesuffix("s") + "_columns")
        if name not in present:
            raise InputError(
                f"{table_name} has no column {name!r}. Choose among {', '.join(map(repr, names[:20]))}."
            )
        kinds[name] = kind or "auto"
    others = kinds.get(OTHERS, "skip")
    return {name: kinds.get(name, others) for name in names if kinds.get(name, others) != "skip"}


def _checked(kind: Any, name: Any, option: str) -> str:
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"{option} gives {name!r} the kind {kind!r}. Choose among {', '.join(KINDS)}.")
    return kind


def sampled(lines: np.ndarray, size: int) -> np.ndarray:
    """At most this many of the lines, in their order, and the same ones each time."""
    if len(lines) <= size:
        return lines
    return lines[np.sort(np.random.default_rng(0).choice(len(lines), size, replace=False))]


def reading_of(name: str, cells: pa.Array, lines: np.ndarray, sample: np.ndarray, kind: str) -> Reading:
    """Fit a column's encoding to its cells at ``lines``; a ``sample`` of them gives numbers their scale.

    Beside the user's kinds, "literal" goes by the cells' type alone: it knows no codes, flags or spaces.
    """
    some = cells.take(sample)
    if kind in ("category", "labels"):
        return _as_labels(name, cells.take(lines), kind, certain=True)
    if kind == "flag":
        return _as_number(name, some, empty_flag=False)
    if kind == "number":
        return _as_number(name, some)
    numeric, date_format = _numbers_or_dates(some)
    if kind == "date":
        text = without_gaps(some).drop_null()[:_TEXT_SAMPLE]
        date_format = date_format or (date_format_of(text) if len(text) else None)
        return _as_number(name, some, date_format) if date_format else Reading(None, "holds no dates")
    if kind == "auto" and date_format is None:
        special = _flags(name, some) or _by_name(name, cells, lines, some, numeric)
        if special is not None:
            return special
    if numeric:
        return _as_number(name, some, date_format)
    return _as_labels(name, cells.take(lines), kind)


def _numbers_or_dates(cells: pa.Array) -> tuple[bool, str | None]:
    """Whether the cells are either, and the format if they are dates."""
    kind = cells.type
    if not is_text(kind):
        dates = pa.types.is_date(kind) or pa.types.is_timestamp(kind)
        return is_number(kind) or pa.types.is_temporal(kind), ISO if dates else None
    text = without_gaps(cells).drop_null()
    if not len(text) or holds_codes(text):
        return False, None
    text = text.take(sampled(np.arange(len(text)), _TEXT_SAMPLE))
    if readable_share(text) >= LEAST_READABLE:
        return True, None
    date_format = date_format_of(text)
    return date_format is not None, date_format


def _flags(name: str, cells: pa.Array) -> Reading | None:
    """For a column of one value, such as 1, "yes" or "x", and empty cells, which then mean the opposite."""
    if is_number(cells.type):
        numbers = as_numbers(cells)
        given = pa.array(numbers[~np.isnan(numbers)])
    else:
        given = pc.utf8_lower(without_gaps(cells).drop_null())
    if not 0 < len(given) < len(cells) or pc.any(pc.not_equal(given, given[0])).as_py():
        return None
    return _as_number(name, cells, empty_flag=bool(as_numbers(given[:1])[0] == 0))


def _by_name(name: str, cells: pa.Array, lines: np.ndarray, some: pa.Array, numeric: bool) -> Reading | None:
    """For a header in RecBole's form, and for whole numbers under a name such as ``aisle_id``."""
    kind = _RECBOLE.get(name.rpartition(":")[2]) if ":" in name else None
    if kind == "number":
        return _as_number(name, some) if numeric else None
    if kind is None and numeric and has_code_name(name):
        whole = as_integers(pa.array(as_numbers(some)))
        kind = "category" if whole is not None and pc.count_distinct(whole).as_py() > 2 else None
    if kind is None:
        return None
    reading = _as_labels(name, cells.take(lines), kind)._replace(trimmable=True)
    return reading._replace(words=f"{reading.words}, by its name") if reading.column else reading


def _as_number(
    name: str, cells: pa.Array, date_format: str | None = None, empty_flag: bool | None = None
) -> Reading:
    column = NumberColumn.fitted(name, cells, date_format, empty_flag)
    if column is None:
        numbers = empty_flag is not None or np.isfinite(as_numbers(cells, date_format)).any()
        return Reading(None, "does not vary" if numbers else "holds no numbers")
    if empty_flag is not None:
        return Reading(column, f"a flag, with empty for {'yes' if empty_flag else 'no'}")
    return Reading(column, "a date" if date_format else "a number")


def _as_labels(name: str, cells: pa.Array, kind: str, certain: bool = False) -> Reading:
    separator = "" if kind == "category" else _separator(cells, kind)
    column = LabelColumn.fitted(name, cells, separator or "|" * (kind != "category"), certain)
    if column is None:
        return Reading(None, "is free text or nearly unique")
    if not column.labels:
        return Reading(None, "has no labels that tell ids apart")
    words = "labels" if is_list(cells.type) else "categories"
    words = f"labels between {_SEPARATORS[separator]}" if separator else words
    return Reading(column, f"{len(column.labels):,} {words}", trimmable=separator == " ")


def _separator(cells: pa.Array, kind: str) -> str:
    """What stands between the labels of a cell; empty if nothing does.

    A bar always separates. A semicolon or a comma does if the pieces are no more varied than the cells, and
    a space if they are less so and most of them recur, unlike the words of names or of prose.
    """
    if is_list(cells.type):
        return ""
    distinct = pc.unique(as_text(cells)).drop_null()
    for separator in "|;," if kind == "literal" else "|;, ":
        if pc.any(pc.match_substring(distinct, separator)).as_py():
            uses = pc.value_counts(as_labels(distinct, separator)[1]).field("counts").to_numpy()
            recur = len(uses) < len(distinct) and np.mean(uses == 1) < _MOST_USED_ONCE
            if (
                separator == "|"
                or kind == "labels"
                or (recur if separator == " " else len(uses) <= len(distinct))
            ):
                return separator
    return ""
