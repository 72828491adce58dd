"""Find values far from the rest: slips of the hand, and marks such as 99 or -999 for a missing value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._kernels.survey import HIGH, HIGH_AT, LOW, LOW_AT
from .survey import BINS, Survey

_MOST_APART = 0.1  # the share of the entries beyond a gap; more are a second group, unless they are one value
_FEWEST_OTHERS = 20
_FEWEST_LEVELS = 3  # the width of fewer distinct values says nothing of how far the next may lie
_SPREADS_APART = 25  # from the rest of its own column


class Strays(NamedTuple):
    low: np.ndarray  # the columns whose lowest value is one
    high: np.ndarray
    number: int
    estimated: bool = False


def beyond_a_gap(survey: Survey) -> Strays | None:
    """Among all values together."""
    bulk, table, filled = bulk_of(survey), survey.table, survey.counts > 0
    rest, lows, highs = survey.histogram[bulk], survey.bins(table[:, LOW]), survey.bins(table[:, HIGH])
    count = int(survey.histogram.sum() - rest.sum())
    if not count or rest.sum() < _FEWEST_OTHERS:
        return None
    low, high = filled & (lows < bulk.start), filled & (highs >= bulk.stop)
    # A line that lies beyond the gap with all or many of its values has a level or a unit of its own.
    apart = (survey.counts >= _FEWEST_LEVELS) & ((lows >= bulk.stop) | (highs < bulk.start))
    rows, values = (np.append(table[low, a], table[high, b]) for a, b in ((LOW_AT, HIGH_AT), (LOW, HIGH)))
    in_one_row = np.ptp(rows) == 0 and len(np.unique(values)) > _FEWEST_LEVELS
    varied = np.count_nonzero(survey.histogram) - np.count_nonzero(rest) > _FEWEST_LEVELS
    if apart[low | high].all() or in_one_row or (varied and count > survey.counts[low | high].sum() / 4):
        return None
    return Strays(np.flatnonzero(low & ~apart), np.flatnonzero(high & ~apart), count)


def within_columns(survey: Survey, own_units: bool) -> Strays | None:
    """Unless the columns have their ``own_units``, only a mark that stands out in many of them counts."""
    table, columns, count = survey.table, [], 0
    ranges = (table[:, HIGH] - table[:, LOW]) / survey.unit
    for extreme, bound in zip((LOW, HIGH), survey.bounds, strict=True):
        others, distance, spread = survey.apart_from(extreme)
        piled = ranges - distance < spread / 2  # at the other extreme, as in a column of mostly zeros
        far = (others >= _FEWEST_OTHERS) & (spread > 0) & (distance > _SPREADS_APART * spread) & ~piled
        if not own_units:
            far &= table[:, extreme] == bound
            far &= far.sum() > max(len(far) / 4, 1)
        columns.append(np.flatnonzero(far))
        count += int(np.maximum(np.floor(survey.counts[far] - others[far] + 0.25), 1).sum())
    return Strays(columns[0], columns[1], count, estimated=True) if count else None


def bulk_of(survey: Survey) -> slice:
    """The bins that hold the bulk of the values, which ends at a gap as wide as itself."""
    histogram = survey.histogram.copy()
    for end, extreme in (0, LOW), (BINS - 1, HIGH):
        if _is_a_mark(survey, end, extreme):
            histogram[end] = 0
            break
    filled, before = np.flatnonzero(survey.histogram), np.cumsum(histogram)
    tail = _MOST_APART * before[-1]
    first, last = np.searchsorted(filled, np.searchsorted(before, [tail, before[-1] - tail], "right"))
    while True:
        reach = max(filled[last] - filled[first] + 1, 2)
        if last - first + 1 < _FEWEST_LEVELS and not _hides_a_spread(survey, filled[first], filled[last]):
            gaps = np.diff(filled, prepend=-BINS, append=2 * BINS)
            reach = max(reach, min(gaps[first], gaps[last + 1]))
        lower, upper = np.searchsorted(filled, [filled[first] - reach, filled[last] + reach + 1])
        if (lower, upper - 1) == (first, last):
            return slice(int(filled[first]), int(filled[last]) + 1)
        first, last = lower, upper - 1


def _is_a_mark(survey: Survey, end: int, extreme: int) -> bool:
    """Whether the bin at this end holds one value, which may be so common that it would pass for the bulk."""
    extremes = survey.table[survey.counts > 0, extreme]
    others = np.flatnonzero(survey.histogram)
    gap = np.abs(others[others != end] - end).min()
    return bool(
        gap > 0.7 * BINS and np.ptp(extremes[survey.bins(extremes) == end]) == 0 and _varies(survey, end)
    )


def _varies(survey: Survey, end: int) -> bool:
    """Whether the values outside the bin at this end are more than one."""
    others = np.flatnonzero(survey.histogram)
    others = others[others != end]
    return len(others) >= _FEWEST_LEVELS or _hides_a_spread(survey, others[0], others[-1])


def _hides_a_spread(survey: Survey, first: int, last: int) -> bool:
    """Whether distinct values share these bins, because a stray has made the bins so wide."""
    if last - first > 1:
        return False
    extremes = survey.table[survey.counts > 0][:, [LOW, HIGH]].ravel()
    bins = survey.bins(extremes)
    if len(np.unique(extremes[(first <= bins) & (bins <= last)])) > last - first + 1:
        return True
    # Else a single value lies at the other end, and is a mark only if it is the larger in size.
    near, far = np.abs(survey.bounds)[:: -1 if first else 1]
    if far < near or np.count_nonzero(survey.histogram) > last - first + 2:
        return False
    return bool(0 < near < far / BINS or survey.apart_from(LOW if first else HIGH)[2].any())
