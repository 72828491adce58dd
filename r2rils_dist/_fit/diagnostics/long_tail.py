"""Whether a few large values hold most of the variance, as they do among counts."""

from __future__ import annotations

import numpy as np

from ..._kernels.survey import HIGH
from .strays import beyond_a_gap, bulk_of
from .survey import Survey

_SKEWED, _FEWEST_FOR_SKEW = 2.0, 10
# A tail is long if the highest 1 % of the values hold this share of the variance. It is 0.24 for an
# exponential distribution, and 0.49 for the exponential of a standard normal one.
_TOP, _LONG_TAIL = 0.01, 0.45
_FEWEST_LEVELS = 12  # a scale of ratings has no more, however they pile up at one end


def has_a_long_tail(survey: Survey) -> bool:
    """Of values that could be counts. Over all values but the strays, and within most columns too."""
    if survey.bounds[0] < 0:
        return False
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


def has_far_values(survey: Survey) -> bool:
    """Whether some values lie beyond a gap that is not just one in a long tail."""
    return beyond_a_gap(survey) is not None and not has_a_long_tail(survey)
