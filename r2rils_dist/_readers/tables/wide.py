"""Wide tables, with one line for each row of the matrix: where their labels are, and their entries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError
from ..._ids import BadId, canonical
from ..entries import NO_VALUES, TOTALS, checked_batch, numbers_of
from ..faults import Faults, option, shown, warn
from ..notation import Notation
from ..options import ReadOptions
from ..source import Batch
from .names import names_an_index, names_labels
from .preview import ENOUGH_LINES, Preview

_FIRST_COLUMN = {
    "labels": "row ids from the first column",
    "values": "rows numbered from 0",
    "skip": "its first column left out, rows numbered from 0",
}


@dataclass(frozen=True)
class Wide:
    """The layout of a wide table."""

    first_column: str  # "labels", "values" or "skip"
    col_ids: pa.Array
    pairs: bool  # only the positions of the entries are wanted

    @property
    def start(self) -> int:
        """The first column of values."""
        return int(self.first_column != "values")

    def describe(self, named: bool) -> str:
        columns = "column ids from the header" if named else "columns numbered from 0"
        return f"a wide table of {len(self.col_ids):,} columns, {_FIRST_COLUMN[self.first_column]}, {columns}"

    def batch(
        self, row_ids: pa.Array, cells: Any, lines: np.ndarray, notation: Notation, faults: Faults
    ) -> Batch:
        """The entries among ``cells``, which run line after line. A bad cell spoils its whole line."""
        width = len(self.col_ids)
        numbers, bad = numbers_of(cells, np.repeat(lines, width), notation, faults)
        numbers = numbers.reshape(-1, width)
        sound: Any = ~np.broadcast_to(bad, numbers.size).reshape(-1, width).any(axis=1)
        i, j = np.nonzero(~np.isnan(numbers) & sound[:, None])
        batch = checked_batch(row_ids.take(i), self.col_ids.take(j), numbers[i, j], False, lines[i], faults)
        values = NO_VALUES if self.pairs else batch.values
        return batch._replace(values=values, missing=int(sound.sum()) * width - len(i))


def has_numbers_for_header(preview: Preview) -> bool:
    """Whether the first line of a wide table, though all numbers, holds the ids of the columns."""
    if len(preview) < 2 or preview.width < 2:
        return False
    corner_is_text, corner_is_empty = preview.texts[0, 0], preview.cells[0].as_py() == ""
    labels_below = preview.texts[1:, 0].any()
    if (corner_is_text and not labels_below) or (corner_is_empty and labels_below):
        return True
    start = int(corner_is_text or corner_is_empty)
    verdict = _are_labels(preview, preview.written[0, start:], preview.numbers[1:, start:])
    if corner_is_empty:  # or the first value is missing
        below = _are_labels(preview, preview.written[1:, 0], preview.numbers[1:, 1:].T)
        if False not in (below, verdict) and (below or verdict or len(preview) > ENOUGH_LINES):
            return True
        verdict = None if below or verdict or below is verdict is None else False
    if verdict is None:
        raise InputError(
            f"{preview.name}: the first line of the table may hold column ids or values. "
            f"Say which with {option('header')} or --no-header."
        )
    return verdict


def arrange(preview: Preview, options: ReadOptions, pairs: bool, labels: Sequence[Any] | None = None) -> Wide:
    """The layout. ``labels`` are the names of the columns in their own types, where they have any."""
    first_column = first_column_of(preview) if options.first_column == "auto" else options.first_column
    start = int(first_column != "values")
    if preview.width <= start:
        raise InputError(f"{preview.name} has no columns of values. Check the delimiter (--delimiter).")
    labels = preview.names if labels is None else labels
    try:
        col_ids = canonical(np.arange(preview.width - start) if labels is None else labels[start:])
    except BadId as error:
        where = f"{preview.name}: the name of column {error.position + start + 1}"
        raise InputError(f"{where} {error.problem}.") from None
    counts = pc.value_counts(col_ids)
    if len(counts) < len(col_ids):
        twice = counts.field("values").filter(pc.greater(counts.field("counts"), 1))[0]
        raise InputError(f"{preview.name} has two columns named {shown(twice)}. Rename one of them.")
    if (last := col_ids[-1].as_py()) in TOTALS:
        warn(f"{preview.name}: {shown(last)} is read as a column id. If it marks a sum, remove the column.")
    if not options.missing:
        _warn_of_marker(preview.name, preview.numbers[:, start:])
    return Wide(first_column, col_ids, pairs)


def first_column_of(preview: Preview) -> str:
    """What the first column holds: "labels", "values", or a count to "skip"."""
    corner = preview.names[0] if preview.names else None
    if corner is not None and (names_an_index(corner) or names_labels(corner)):
        return "labels"
    if len(preview) == 0 or preview.width == 1:
        return "values"
    first, rest = preview.written[:, 0], preview.numbers[:, 1:]
    if preview.texts[:, 0].any():  # or one bad value among numbers, which is then an error with its line
        return "labels" if preview.distinct(0) or not preview.numeric[0] else "values"
    numbered = corner and not _is_digits(corner) and all(map(_is_digits, (preview.names or ())[1:]))
    if numbered and preview.distinct(0):
        return "labels"
    if _counts_entries(first, rest) and not preview.counts_up(0):
        return "skip"
    verdict = None if numbered else _are_labels(preview, first, rest.T)
    # Whole numbers far outside the other values may be labels with a repeat, or a count.
    whole = len(preview.known(0)) >= ENOUGH_LINES and not preview.fractional(0)
    outlying = whole and np.median(preview.known(0)) > 2 * np.abs(np.nan_to_num(rest)).max()
    if verdict is None or (outlying and not verdict):
        raise InputError(
            f"{preview.name}: the first column may hold row ids or values. Say which with "
            f"{option('first_column', 'labels')}, --first-column values or --first-column skip."
        )
    return "labels" if verdict else "values"


def _is_digits(name: str) -> bool:
    return name.removesuffix(".0").isdigit()


def _counts_entries(first: np.ndarray, rest: np.ndarray) -> bool:
    """Whether each line starts with the number of its entries, as in the Jester files."""
    if len(first) < 3 or len(np.unique(first)) < 2:
        return False
    observed = ~np.isnan(rest)
    if observed.all():  # the marker was not named, so take the commonest value for it
        observed = rest != _commonest(rest)[0]
    return bool(np.mean(first == observed.sum(axis=1)) >= 0.9)


def _are_labels(preview: Preview, line: np.ndarray, others: np.ndarray) -> bool | None:
    """Whether a line of numbers is ids, beside the ``others`` that are values. None if it cannot be told."""
    if len(line) < 2 or not _could_be_ids(line):
        return False
    steps = np.diff(line)
    known = others[~np.isnan(others)]
    if len(known) == 0:
        return None
    if (steps == 1).all() and (np.diff(others[:100]) == 1).all(axis=1).mean() < 0.3:
        beyond = line[0] < known.min() or line[-1] > known.max()
        if len(line) >= 6 or (len(line) >= (3 if line[0] == 0 else 4) and (beyond or (known % 1).any())):
            return True
        if line[0] in (0, 1):
            return None
    if len(line) < ENOUGH_LINES:  # here a marker is more likely a gap than an id
        line = line[~np.isnan(preview.notation.unmarked(line))]
    if len(line) >= ENOUGH_LINES and (steps > 0).all() and not (np.diff(others[:100]) > 0).all(axis=1).any():
        return True
    reach = known.max() - known.min()
    in_range = ((known.min() - reach <= line) & (line <= known.max() + reach)).all()
    if len(line) < ENOUGH_LINES:
        like_the_others = (steps < 0).any() or (known % 1 == 0).mean() > 0.5
        usual = len(line) < 3 or (like_the_others and len(known) > others.size / 3)
    else:
        usual = any(map(_could_be_ids, others[:100]))
    return False if in_range and usual else None


def _could_be_ids(line: np.ndarray) -> bool:
    return bool((line % 1 == 0).all()) and len(np.unique(line)) == len(line)


def _commonest(numbers: np.ndarray) -> tuple[float, float]:
    values, counts = np.unique(numbers, return_counts=True)
    return float(values[counts.argmax()]), counts.max() / numbers.size


def _warn_of_marker(name: str, numbers: np.ndarray) -> None:
    """Gaps may be marked with a number: a frequent one far from the rest or, if none is blank, 0 or -1."""
    full, numbers = not np.isnan(numbers).any(), numbers[~np.isnan(numbers)]
    if numbers.size < 12:
        return
    value, share = _commonest(numbers)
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
