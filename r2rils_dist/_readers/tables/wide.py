"""Wide tables, with one line for each row of the matrix: where their labels are, and their entries."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError
from ..._ids import BadId, as_arrow, canonical, one_spelling
from ..entries import NO_VALUES, TOTALS, blanks, checked_batch
from ..faults import Faults, option, shown, warn
from ..notation import Notation, matches
from ..options import ReadOptions
from ..source import Batch
from ..values import Values, read_values
from .preview import Preview
from .wide_edges import commonest, first_column_of


@dataclass(frozen=True)
class Wide:
    """The layout of a wide table."""

    labels: tuple[int, ...]  # the columns that make the row id; with none, the rows are numbered
    values: Sequence[int]  # the columns of values
    col_ids: pa.Array
    pairs: bool  # only the positions of the entries are wanted

    def describe(self, preview: Preview) -> str:
        rows = f"row ids from {' and '.join(map(preview.label, self.labels))}"
        if self.labels in ((), (0,)):
            rows = "row ids from the first column" if self.labels else "rows numbered from 0"
        if left_out := sorted(set(range(preview.width)) - {*self.labels, *self.values}):
            which = "its first column" if left_out == [0] else ", ".join(map(preview.label, left_out[:8]))
            rows = f"{which} left out, {rows}"
        columns = "column ids from the header" if preview.names else "columns numbered from 0"
        return f"a wide table of {len(self.col_ids):,} columns, {rows}, {columns}"

    def batch(
        self,
        labels: Sequence[Any],
        cells: Any,
        weights: Any,
        lines: np.ndarray,
        notation: Notation,
        faults: Faults,
    ) -> Batch:
        """The entries among ``cells``, which run line after line. A bad cell spoils its whole line."""
        width = len(self.col_ids)
        numbers, bad, weights = read_values(cells, weights, np.repeat(lines, width), notation, faults)
        sound: Any = ~np.broadcast_to(bad, numbers.size).reshape(-1, width).any(axis=1)
        present = ~np.isnan(numbers).reshape(-1, width) & sound[:, None]
        (i, j), flat = np.nonzero(present), present.ravel()
        values = Values(numbers[flat], False, None if weights is None else weights[flat])
        row_ids = _row_ids(labels, lines, faults)
        batch = checked_batch(row_ids.take(i), self.col_ids.take(j), values, lines[i], faults)
        missing = int(sound.sum()) * width - len(i)
        return batch._replace(values=NO_VALUES if self.pairs else batch.values, missing=missing)


def _row_ids(labels: Sequence[Any], lines: np.ndarray, faults: Faults) -> pa.Array:
    """Several labels make one id, with spaces between them. It is empty if one of them is."""
    try:
        columns = [as_arrow(column) for column in labels]
        if len(columns) == 1:
            return columns[0]
        whole = np.ones(len(lines), bool)
        for column in columns:
            whole &= np.logical_not(blanks(column))
        lines = lines[whole]
        texts = [one_spelling(canonical(column.filter(whole))).cast(pa.string()) for column in columns]
    except BadId as error:
        raise faults.error(lines[error.position], f"the row id {error.problem}") from None
    joined = pc.binary_join_element_wise(*texts, " ")
    return pc.replace_with_mask(pa.nulls(len(whole), pa.string()), pa.array(whole), joined)


def arrange(preview: Preview, options: ReadOptions, pairs: bool, names: Sequence[Any] | None = None) -> Wide:
    """The layout. ``names`` are those of the columns in their own types, where they have any."""
    labels, values = _labels_and_values(preview, options)
    if len(values) == 0:
        raise InputError(f"{preview.name} has no columns of values. Check the delimiter (--delimiter).")
    names = preview.names if names is None else names
    try:
        col_ids = canonical(np.arange(len(values)) if names is None else [names[k] for k in values])
    except BadId as error:
        where = f"{preview.name}: the name of column {values[error.position] + 1}"
        raise InputError(f"{where} {error.problem}.") from None
    counts = pc.value_counts(col_ids)
    if len(counts) < len(col_ids):
        twice = counts.field("values").filter(pc.greater(counts.field("counts"), 1))[0]
        raise InputError(f"{preview.name} has two columns named {shown(twice)}. Rename one of them.")
    if (last := col_ids[-1].as_py()) in TOTALS:
        warn(f"{preview.name}: {shown(last)} is read as a column id. If it marks a sum, remove the column.")
    if not options.missing:
        _warn_of_marker(preview.name, preview.numbers[:, values])
    return Wide(labels, values, col_ids, pairs)


def _labels_and_values(preview: Preview, options: ReadOptions) -> tuple[tuple[int, ...], Sequence[int]]:
    texts = _columns_of_text(preview)
    if options.labels:
        by_name = all(column in (preview.names or ()) for column in options.labels)
        labels = tuple(preview.position(column, by_name) for column in options.labels)
        others = {*labels, *texts}
        return labels, [k for k in range(preview.width) if k not in others]
    first_column = first_column_of(preview) if options.first_column == "auto" else options.first_column
    start = int(first_column != "values")
    if texts := [k for k in texts if k >= start]:
        raise _further_labels(preview, texts, first_is_label=first_column == "labels")
    return (0,) * (first_column == "labels"), range(start, preview.width)


def _columns_of_text(preview: Preview) -> list[int]:
    """A lone word, such as "?", is more likely a mark for what is missing, and a lone line a bad line."""
    found: list[int] = []
    for k in np.flatnonzero((preview.texts.sum(axis=0) > 1) & ~preview.numeric).tolist():
        words = pc.unique(preview.column(k).filter(preview.texts[:, k]))
        beside_labels = k <= len(found) + 1 and preview.texts[:, k].all() and matches(words, r"\pL|\pN").all()
        if preview.only_text(k) and (len(words) > 1 or beside_labels):
            found.append(k)
    return found


def _further_labels(preview: Preview, texts: list[int], first_is_label: bool) -> InputError:
    """The cure names as few columns as tell the rows apart."""
    candidates = ([0] if first_is_label else []) + texts[:8]
    for count in range(1, len(candidates) + 1):
        if len(pc.unique(pc.binary_join_element_wise(*map(preview.column, candidates[:count]), " "))) == len(
            preview
        ):
            break
    names = [preview.names[k] if preview.names else "" for k in candidates[:count]]
    if not all(re.fullmatch(r'[^,"]*[^\d\s,"][^,"]*', name) and name.isprintable() for name in names):
        names = [str(k + 1) for k in candidates[:count]]
    first = preview.column(texts[0]).filter(preview.texts[:, texts[0]])[0]
    return InputError(
        f"{preview.name}: {preview.label(texts[0])} holds no numbers, but texts such as {shown(first, 30)}. "
        f"Name the columns that make the row id with {option('labels', ','.join(names))}; the other columns "
        "of text are then left out."
    )


def _warn_of_marker(name: str, numbers: np.ndarray) -> None:
    """Gaps may be marked with a number: a frequent one far from the rest or, if none is blank, 0 or -1."""
    full, numbers = not np.isnan(numbers).any(), numbers[~np.isnan(numbers)]
    if numbers.size < 12:
        return
    value, share = commonest(numbers)
    rest = numbers[numbers != value]
    if len(rest) == 0:
        return
    distance = max(value - rest.max(), rest.min() - value)
    far = share > 0.1 and distance > 2 * np.ptp(rest) > 0
    if far or (full and share > 0.5 and value in (0, -1) and distance > 0):
        warn(
            f"{name}: {share:.0%} of its first values are {value:g}. They are read as "
            f"observations. If {value:g} marks a missing value, use {option('missing', f'{value:g}')}."
        )
