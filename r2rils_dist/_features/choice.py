"""Fitting an encoding: what each column of a table is, judged on the ids that have entries."""

from __future__ import annotations

import logging
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._ids import Ids
from .._readers import ReadOptions
from .cells import (
    ISO,
    LEAST_READABLE,
    as_lists,
    as_numbers,
    date_format_of,
    holds_codes,
    is_number,
    is_text,
    readable_share,
    vector_length,
    without_gaps,
)
from .encoding import Encoding
from .features import Features
from .labels import LabelColumn
from .matching import lines_with_entries, match_for_fit
from .numbers import NumberColumn
from .table import FeatureTable, SparseColumn, as_array, open_table, unfolded

log = logging.getLogger("r2rils_dist.features")

MOST_FEATURES = 1024
NUMBER_SAMPLE, TEXT_SAMPLE = 50_000, 1000  # the cells that give a column its scale, and text its meaning


def read_features(
    table: Any, side: str, ids: Ids, *, columns: Any = None, options: ReadOptions | None = None
) -> Features:
    """Fit an encoding to ``table`` and apply it.

    ``side`` is the user's "row" or "col", for messages, and ``ids`` are that side's ids in the entries.
    ``columns`` names the columns to use, as a list or as a text with commas.
    """
    matched, origin = match_for_fit(open_table(table, side, options), ids)
    names = _chosen(matched, columns, origin.name)
    given = {name: matched.columns[name] for name in names}
    given = {name: as_lists(c) if isinstance(c, pa.Array) else c for name, c in given.items()}
    lengths = {name: vector_length(c) if isinstance(c, pa.Array) else 0 for name, c in given.items()}
    plain = [name for name, c in given.items() if isinstance(c, SparseColumn) or is_number(c.type)]
    _check_width(matched, Counter(lengths) + Counter(plain))  # before any work, as far as it can be told
    lines = lines_with_entries(matched, ids)
    sample = _sample(lines, NUMBER_SAMPLE)
    numbers: list[NumberColumn] = []
    labels: list[LabelColumn] = []
    widths, left_out = Counter[str](), {}
    for source, column in given.items():
        for name, cells in (
            unfolded(source, column, lengths[source]) if lengths[source] else [(source, column)]
        ):
            fitted = _fitted(name, as_array(cells, len(matched.ids)), lines, sample)
            if isinstance(fitted, NumberColumn):
                numbers.append(fitted)
                widths[source] += 1
            elif isinstance(fitted, LabelColumn):
                labels.append(fitted)
                widths[source] += len(fitted.labels)
            else:
                left_out[name] = fitted
            if widths.total() > MOST_FEATURES:
                _check_width(matched, widths)
    reasons = "; ".join(f"{name!r} {why}" for name, why in list(left_out.items())[:20])
    if not widths:
        raise InputError(
            f"{matched.name} has no column that can be used: {reasons or 'it has only its ids'}. "
            "Give columns of numbers, dates, categories or lists."
        )
    if left_out:
        log.info("Left out %d of the columns of %s: %s.", len(left_out), matched.name, reasons)
    log.info(
        "%s gives %d features, for %s of the %s ids of the entries and %s more.",
        matched.name,
        widths.total(),
        *(f"{count:,}" for count in (len(lines), len(ids), len(matched.ids) - len(lines))),
    )
    return Encoding(origin, {name: lengths[name] for name in widths}, tuple(numbers), tuple(labels)).encode(
        matched
    )


def _chosen(table: FeatureTable, columns: Any, id_name: str | None) -> list[str]:
    if columns is None:
        return list(table.columns)
    if isinstance(columns, str):
        columns = [columns] if columns in table.columns else [name.strip() for name in columns.split(",")]
    wanted = [str(name) for name in (columns if hasattr(columns, "__iter__") else [columns])]
    for name in wanted:
        if name not in table.columns and name != id_name:
            some = ", ".join(map(repr, list(table.columns)[:20]))
            raise InputError(f"{table.name} has no column {name!r}. Choose among {some}.")
    return [name for name in table.columns if name in wanted]


def _check_width(table: FeatureTable, widths: Counter[str]) -> None:
    if widths.total() > MOST_FEATURES:
        (name, width), option = widths.most_common(1)[0], table.name.removesuffix("s") + "_columns"
        widest = f", {width:,} of them from {name!r}" if width > 1 else ""
        raise InputError(
            f"{table.name} gives {widths.total():,} features or more{widest}, and the limit is "
            f"{MOST_FEATURES:,}. Choose columns with {option}= (--{option.replace('_', '-')}), merge rare "
            "categories, or reduce the table first, as scikit-learn's TruncatedSVD does."
        )


def _sample(lines: np.ndarray, size: int) -> np.ndarray:
    if len(lines) <= size:
        return lines
    return lines[np.sort(np.random.default_rng(0).choice(len(lines), size, replace=False))]


def _fitted(
    name: str, cells: pa.Array, lines: np.ndarray, sample: np.ndarray
) -> NumberColumn | LabelColumn | str:
    """A column's encoding, or why it has none."""
    kind = cells.type
    date_format = ISO if pa.types.is_date(kind) or pa.types.is_timestamp(kind) else None
    numeric = is_number(kind) or pa.types.is_temporal(kind)
    if is_text(kind):
        text = without_gaps(cells.take(sample)).drop_null()
        if len(text) and not holds_codes(text):
            text = text.take(_sample(np.arange(len(text)), TEXT_SAMPLE))
            numeric = readable_share(text) >= LEAST_READABLE or bool(date_format := date_format_of(text))
    if numeric:
        numbers = as_numbers(cells.take(sample), date_format)
        return NumberColumn.fitted(name, numbers, date_format) or "does not vary"
    column = LabelColumn.fitted(name, cells.take(lines))
    if column is None:
        return "is free text or nearly unique"
    return column if column.labels else "has no labels that tell ids apart"
