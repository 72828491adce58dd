"""Fit an encoding to a table of features, judged on the ids that have entries, and say what it is."""

from __future__ import annotations

import logging
import warnings
from collections import Counter
from contextlib import suppress
from typing import Any

import pyarrow as pa

from .._errors import DataWarning, InputError, warn
from .._ids import Ids
from .._readers import ReadOptions
from .cells import as_lists, is_number, vector_length
from .columns import LabelColumn, NumberColumn
from .encoding import Encoding
from .features import Features, encode
from .kinds import OTHERS, Reading, kinds_by_name, reading_of, requested_kinds, sampled
from .matching import lines_with_entries, match_for_fit
from .table import MOST_FEATURES, RawTable, SparseColumn, as_array, open_table, too_wide, unfolded

log = logging.getLogger("r2rils_dist.features")

_NUMBER_SAMPLE = 50_000  # the cells that give a column its scale
_MOST_NAMED = 20  # columns in a line of the log


class _NoUsableColumn(InputError):
    pass


def read_features(
    table: Any,
    side: str,
    ids: Ids,
    *,
    columns: Any = None,
    options: ReadOptions | None = None,
    saved: str | None = None,
) -> Features:
    """Fit an encoding to ``table`` and apply it.

    ``side`` is the user's "row" or "col", for messages, and ``ids`` are that side's ids in the entries.
    ``columns`` names the columns to use, and perhaps their kinds. ``saved`` is the ``Features.identity`` in a
    checkpoint: a job that began with the literal reading, the only one of release 0.2, goes on with it.
    """
    requested = requested_kinds(columns, f"{side}_feature_columns")
    names = {name for given, _ in requested for name in (given, given.rpartition(":")[0])}
    whole = {columns} if isinstance(columns, str) else set()  # a name may hold a comma
    raw = open_table(table, side, options, None if OTHERS in names else names | whole)
    if whole & set(raw.columns):
        requested = [(columns, None)]
    if saved is not None:
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=DataWarning):
            features, account = _fitted(raw, ids, requested, literal=True)
            if features.identity == saved:
                log.info("%s", account)
                return features
    try:
        features, account = _fitted(raw, ids, requested, literal=False)
    except _NoUsableColumn:  # codes that are all different may still say something by their order
        features, account = _fitted(raw, ids, requested, literal=True)
    log.info("%s", account)
    return features


def _fitted(
    raw: RawTable, ids: Ids, requested: list[tuple[str, str | None]], literal: bool
) -> tuple[Features, str]:
    """The features, and an account of them for the log."""
    table, origin = match_for_fit(raw, ids, literal)
    kinds = kinds_by_name(requested, list(table.columns), origin.name, table.name)
    given = {name: table.columns[name] for name in kinds}
    given = {name: as_lists(c) if isinstance(c, pa.Array) else c for name, c in given.items()}
    lengths = {
        name: vector_length(c) if isinstance(c, pa.Array) and kinds[name] in ("auto", "number") else 0
        for name, c in given.items()
    }
    plain = [name for name, c in given.items() if isinstance(c, SparseColumn) or is_number(c.type)]
    _check_width(table.name, Counter(lengths) + Counter(plain))  # before any work, as far as it can be told
    lines = lines_with_entries(table, ids)
    sample = sampled(lines, _NUMBER_SAMPLE)
    readings: dict[str, list[Reading]] = {}  # an embedding has one for each of its numbers
    widths = Counter[str]()
    for source, column in given.items():
        kind, length = kinds[source], lengths[source]
        if kind == "auto" and (literal or length or raw.is_matrix):
            kind = "literal"
        parts = unfolded(source, column, length) if length else [(source, column)]
        found = [reading_of(name, as_array(c, len(table.ids)), lines, sample, kind) for name, c in parts]
        readings[source] = found
        if kinds[source] != "auto" and not any(reading.column for reading in found):
            warn(
                f"The column {source!r} of {table.name} was to be read as {kind}, but it {found[0].words}, "
                "so it is left out. Give it another kind, or leave it out yourself."
            )
        widths[source] = sum(1 if reading.trimmable else _width(reading) for reading in found)
        _check_width(table.name, widths)
    _trim(readings, MOST_FEATURES - widths.total())

    columns = [reading.column for found in readings.values() for reading in found]
    used = {name: found for name, found in readings.items() if any(reading.column for reading in found)}
    left_out = _listed([f"{name!r} {found[0].words}" for name, found in readings.items() if name not in used])
    if not used:
        raise (InputError if literal else _NoUsableColumn)(
            f"{table.name} has no column that can be used: {left_out or 'it has only its ids'}. "
            "Give columns of numbers, dates, categories or lists."
        )
    encoding = Encoding(
        origin,
        {name: lengths[name] for name in used},
        tuple(column for column in columns if isinstance(column, NumberColumn)),
        tuple(column for column in columns if isinstance(column, LabelColumn)),
    )
    read = [
        f"{name!r} as {f'an embedding of {len(found):,} numbers' if lengths[name] else found[0].words}"
        for name, found in used.items()
    ]
    account = (
        f"{table.name} gives {encoding.width:,} features, for {len(lines):,} of the {len(ids):,} ids of the "
        f"entries and {len(table.ids) - len(lines):,} more. Read {_listed(read)}."
        f"{f' Left out: {left_out}.' if left_out else ''} To read a column otherwise, give NAME:KIND in "
        f"{table.name.removesuffix('s')}_columns."
    )
    return encode(encoding, table), account


def _width(reading: Reading) -> int:
    column = reading.column
    return len(column.labels) if isinstance(column, LabelColumn) else int(column is not None)


def _trim(readings: dict[str, list[Reading]], room: int) -> None:
    """Share out ``room`` further features among the trimmable columns, each of which has one already."""
    trimmable = sorted(
        (found for found in readings.values() if found[0].trimmable), key=lambda f: _width(f[0])
    )
    for k, found in enumerate(trimmable):
        column, count = found[0].column, 1 + room // (len(trimmable) - k)
        if isinstance(column, LabelColumn) and len(column.labels) > count:
            found[0] = Reading(column.most_common(count), f"the {count:,} most common of {found[0].words}")
        room -= _width(found[0]) - 1


def _check_width(table_name: str, widths: Counter[str]) -> None:
    if widths.total() > MOST_FEATURES:
        name, width = widths.most_common(1)[0]
        raise too_wide(table_name, widths.total(), f", {width:,} of them from {name!r}" if width > 1 else "")


def _listed(items: list[str]) -> str:
    more = [f"and {len(items) - _MOST_NAMED:,} more"] * (len(items) > _MOST_NAMED)
    return "; ".join(items[:_MOST_NAMED] + more)
