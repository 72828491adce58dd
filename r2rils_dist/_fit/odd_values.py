"""Warnings about values that least squares fits badly: a few far outside the rest, or a long tail."""

from __future__ import annotations

import reprlib

import numpy as np

from .._kernels.survey import HIGH, HIGH_AT, LOW, LOW_AT
from .._store.matrix import Matrix
from .survey import BINS, Survey

_MOST_APART = 0.1  # the share of the entries beyond a gap; more are a second group, not slips
_FEWEST_OTHERS = 20
_SPREADS_APART = 25  # from the rest of its own column, where columns are in different units
_SKEWED, _FEWEST_FOR_SKEW = 2.0, 10
_NAMED = 3


def value_warnings(survey: Survey, matrix: Matrix, standardised: bool) -> list[str]:
    """At most one."""
    if matrix.values.low >= 0 and _is_skewed(survey):
        mean, high = matrix.values.mean, matrix.values.high
        return [
            f"The values are very skewed: their mean is {mean:.4g} and the largest is {high:.4g}, so a "
            "few large ones decide the fit. Fit their logarithms; or, if they count clicks, plays or "
            'purchases, use implicit feedback: feedback="implicit" (--feedback implicit).'
        ]
    lowest, highest, count = _within_columns(survey) if standardised else _beyond_a_gap(survey, matrix)
    table, filled = survey.table, survey.counts > 0
    found = [
        (table[column, extreme], int(table[column, at]), column)
        for extreme, at, beyond in (
            (HIGH, HIGH_AT, table[:, HIGH] > highest),
            (LOW, LOW_AT, table[:, LOW] < lowest),
        )
        for column in np.flatnonzero(filled & beyond)[: _NAMED + 1]
    ]
    if not found:
        return []
    count = max(count, len(found))
    row_ids, col_ids = (matrix.row_ids, matrix.col_ids)[:: -1 if matrix.transposed else 1]
    named = "; ".join(
        f"{value:g} in row {reprlib.repr(row_ids.take([row])[0].as_py())}, "
        f"column {reprlib.repr(col_ids.take([column])[0].as_py())}"
        for value, row, column in found[:_NAMED]
    )
    return [
        f"{count:,} {'value lies' if count == 1 else 'values lie'} far outside the rest: {named}"
        f"{'; and more' if count > _NAMED else ''}. One can spoil many predictions. Correct it, or, "
        f"if it marks a missing value, leave it out with missing={found[0][0]:g} (--missing {found[0][0]:g})."
    ]


def _is_skewed(survey: Survey) -> bool:
    """Within most columns, so that neither their units nor a few slips count; or else over all of them."""
    counts, usable = survey.counts, survey.counts >= _FEWEST_FOR_SKEW
    if counts[usable].sum() < counts.sum() / 2:
        centres = np.arange(BINS) - np.average(np.arange(BINS), weights=survey.histogram)
        second, third = (np.average(centres**power, weights=survey.histogram) for power in (2, 3))
        return bool(third > 2 * _SKEWED * second**1.5) and _fills_its_tail(survey)
    return counts[usable & (survey.skewness() > _SKEWED)].sum() > counts[
        usable
    ].sum() / 2 and _fills_its_tail(survey)


def _fills_its_tail(survey: Survey) -> bool:
    """The highest values of the columns vary. A mark for missing values is the same in all of them."""
    highs = survey.table[survey.counts > 0, HIGH]
    return bool(np.mean(highs == highs.max()) < 0.5 and np.count_nonzero(survey.histogram[BINS // 8 :]) > 2)


def _beyond_a_gap(survey: Survey, matrix: Matrix) -> tuple[float, float, int]:
    """The limits of the bulk, which ends at a gap as wide as itself, and how many values lie beyond."""
    filled, before = np.flatnonzero(survey.histogram), np.cumsum(survey.histogram)
    tail = _MOST_APART * before[-1]
    first, last = (
        int(np.searchsorted(filled, np.searchsorted(before, share)))
        for share in (tail + 1, before[-1] - tail)
    )
    while True:
        reach = max(filled[last] - filled[first] + 1, 2)
        lower, upper = np.searchsorted(filled, [filled[first] - reach, filled[last] + reach + 1])
        if (lower, upper - 1) == (first, last):
            break
        first, last = int(lower), int(upper - 1)
    rest = int(survey.histogram[filled[first] : filled[last] + 1].sum())
    low, width = matrix.values.low, matrix.values.high / BINS - matrix.values.low / BINS
    limits = low + (filled[first] - 1) * width, low + (filled[last] + 2) * width
    inside = (survey.counts > 0) & (survey.table[:, LOW] > limits[0]) & (survey.table[:, HIGH] < limits[1])
    constant = first == last and inside.any() and np.ptp(survey.table[inside][:, [LOW, HIGH]]) == 0
    return (-np.inf, np.inf, 0) if rest < _FEWEST_OTHERS or constant else (*limits, int(before[-1]) - rest)


def _within_columns(survey: Survey) -> tuple[np.ndarray, np.ndarray, int]:
    means, spreads = survey.moments(trimmed=True)
    reach = np.where(
        (survey.counts >= _FEWEST_OTHERS) & (spreads > 0), _SPREADS_APART * survey.unit * spreads, np.inf
    )
    return means - reach, means + reach, 0
