"""Whether the first line and the first column of a wide table hold ids or values."""

from __future__ import annotations

import numpy as np

from ..._errors import InputError
from ..faults import option
from .names import names_an_index, names_labels
from .preview import ENOUGH_LINES, Preview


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
        observed = rest != commonest(rest)[0]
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


def commonest(numbers: np.ndarray) -> tuple[float, float]:
    values, counts = np.unique(numbers, return_counts=True)
    return float(values[counts.argmax()]), counts.max() / numbers.size
