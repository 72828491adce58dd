"""The range in which the bulk of each line's values lies, found from medians, which strays cannot move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_REACH = 4.5  # in standard deviations, were the values Gaussian
_MEDIAN = 0.6745  # of |z|, for a standard normal z
_FEWEST = 8  # values that give a line fences of its own
_SURE, _FAR, _RARE = 32, 10.0, 0.05  # values; a multiple of the pooled fences; a share of all values


class Fences(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def hold(self, lines: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether each value lies within its line's fences."""
        return np.asarray((self.low[lines] <= values) & (values <= self.high[lines]))


def fences(lines: np.ndarray, values: np.ndarray, count: int, pooled: Fences | None = None) -> Fences:
    """For ``count`` lines, from values that each lie in one of them.

    A line with few values has no fences; or, if they are given, those of all lines ``pooled``, unless
    it has a level of its own.
    """
    centres = line_medians(lines, values, count)
    distances = np.abs(values - centres[lines])
    apart = distances > 0  # so that a line which is mostly one value keeps its others
    reach = line_medians(lines[apart], distances[apart], count) * (_REACH / _MEDIAN)
    counts = np.bincount(lines, minlength=count)
    few = counts < _FEWEST
    reach[few] = np.inf
    low, high = centres - reach, centres + reach
    if pooled is not None:
        inside = few & ((counts < 3) | ((pooled.low <= centres) & (centres <= pooled.high)))
        # Among many short lines, a few have strays for half of their values by chance.
        middle, half = (pooled.high + pooled.low) / 2, (pooled.high - pooled.low) / 2
        spoilt = np.abs(centres - middle) + np.where(few, 0, reach) > _FAR * half
        spoilt &= np.bincount(lines[apart], minlength=count) < _SURE
        if counts[spoilt].sum() < _RARE * len(values) or (np.abs(centres - middle) <= half)[spoilt].all():
            inside |= spoilt
        low[inside], high[inside] = pooled.low[0], pooled.high[0]
    return Fences(low, high)


def line_medians(lines: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The lower median of each line, and 0 for one without values."""
    counts, medians = np.bincount(lines, minlength=count), np.zeros(count)
    order = np.argsort(values)
    order = order[np.argsort(lines[order], kind="stable")]
    middles = np.cumsum(counts) - counts + (counts - 1) // 2
    medians[counts > 0] = values[order[middles[counts > 0]]]
    return medians
