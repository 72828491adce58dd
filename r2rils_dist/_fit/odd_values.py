"""Warnings about values that least squares fits badly: a long tail, strays far from the rest, mixed units."""

from __future__ import annotations

import reprlib

import numpy as np

from .._kernels.survey import HIGH, HIGH_AT, LOW, LOW_AT
from .._store.matrix import Matrix
from .strays import Strays, beyond_a_gap, bulk_of, within_columns
from .survey import Survey
from .units import variables, ways_to_try

_SKEWED, _FEWEST_FOR_SKEW = 2.0, 10
# A tail is long if the highest 1 % of the values hold this share of the variance. It is 0.24 for an
# exponential distribution, and 0.49 for the exponential of a standard normal one.
_TOP, _LONG_TAIL = 0.01, 0.45
_FEWEST_LEVELS = 12  # a scale of ratings has no more, however they pile up at one end
_NAMED = 3


def value_warnings(survey: Survey, matrix: Matrix, standardised: bool) -> list[str]:
    """At most one, since each of these faults distorts the signs of the others."""
    values, columns, survey = matrix.values, survey, variables(survey)
    if values.low >= 0 and _has_a_long_tail(survey):
        return [
            f"The values are very skewed: their mean is {values.mean:.4g} and the largest is "
            f"{values.high:.4g}, so a few large ones decide the fit. Fit their logarithms"
            f"{'' if values.low else ', as log(1 + value)'}; or, if they count clicks, plays or purchases, "
            'use implicit feedback: feedback="implicit" (--feedback implicit).'
        ]
    unlike = ways_to_try(survey) == (True,)
    strays = beyond_a_gap(survey) or within_columns(survey, standardised or unlike)
    if strays is not None:
        return [_about(strays, survey, matrix)]
    if unlike and not standardised and survey is columns:
        return [
            "The columns' spreads differ so much that they seem to be in different units, and the widest "
            "decide the fit. Give each its own scale with standardize=True (--standardize)."
        ]
    return []


def _has_a_long_tail(survey: Survey) -> bool:
    """Over all values but the strays; and within most columns, so that their units do not count."""
    counts, usable = survey.counts, survey.counts >= _FEWEST_FOR_SKEW
    tells = counts[usable].sum() >= counts.sum() / 2
    if tells and counts[usable & (survey.skewness() > _SKEWED)].sum() <= counts[usable].sum() / 2:
        return False
    bulk = survey.histogram[bulk_of(survey)]
    if np.count_nonzero(bulk) < _FEWEST_LEVELS:
        # The longest tails leave most bins empty. Unlike a mark for missing values, they end at another
        # height in each column.
        highs = survey.table[usable, HIGH]
        return bool(
            tells and len(bulk) < len(survey.histogram) / 8 and len(set(highs)) > 0.8 * len(highs) > 3
        )
    bins = np.arange(len(bulk))
    squares = (bins - np.average(bins, weights=bulk)) ** 2
    top = np.diff(np.maximum(np.cumsum(bulk) - (1 - _TOP) * bulk.sum(), 0), prepend=0)
    return bool(top @ squares > _LONG_TAIL * (bulk @ squares))


def _about(strays: Strays, survey: Survey, matrix: Matrix) -> str:
    table = survey.table
    found = [
        (float(table[column, extreme]), int(table[column, at]), int(column))
        for extreme, at, columns, sign in ((HIGH, HIGH_AT, strays.high, -1), (LOW, LOW_AT, strays.low, 1))
        for column in columns[np.argsort(sign * table[columns, extreme], kind="stable")[:_NAMED]]
    ]
    found.sort(key=lambda stray: -abs(stray[0] - matrix.values.mean))
    named = []
    for value, along, line in found[:_NAMED]:
        i, j = (line, along) if survey.of_rows else (along, line)
        ids = matrix.row_ids.take([i])[0].as_py(), matrix.col_ids.take([j])[0].as_py()
        row, column = map(reprlib.repr, ids[:: -1 if matrix.transposed else 1])
        named.append(f"{_typed(value)} in row {row}, column {column}")
    count, mark = max(strays.count, len(found)), _typed(found[0][0])
    return (
        f"{count:,} {'value lies' if count == 1 else 'values lie'} far outside the rest: {'; '.join(named)}"
        f"{'; and more' if count > len(named) else ''}. One can spoil many predictions. Correct it, or, if "
        f"it marks a missing value, read the data with missing={mark} "
        f"(--missing{'=' if mark.startswith('-') else ' '}{mark})."
    )


def _typed(value: float) -> str:
    """With all its digits, so that it matches when it is typed."""
    return repr(value).removesuffix(".0")
