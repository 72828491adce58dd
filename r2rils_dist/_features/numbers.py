"""A column of numbers, booleans or dates as one feature: clipped, centred and scaled.

Everything is measured from the median and in a spread that outliers cannot move, so neither the unit nor a
few wild cells matter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

FENCE = 8.0  # in spreads from the median, which for normal data is 5.4 standard deviations
FARTHEST = 6.0  # no encoded value of the fitted data is larger, so a rare value is not blown up


@dataclass(frozen=True)
class NumberColumn:
    name: str
    median: float
    spread: float
    centre: float = 0.0  # of the clipped values, in spreads from the median
    scale: float = 1.0
    date_format: str | None = None  # None unless the column holds dates

    @classmethod
    def fitted(cls, name: str, numbers: np.ndarray, date_format: str | None = None) -> NumberColumn | None:
        """None if the numbers, which are NaN where missing, do not vary."""
        numbers = numbers[~np.isnan(numbers)]
        if len(numbers) == 0 or numbers.min() == numbers.max():
            return None
        low, median, high = _quartiles(numbers)
        # The quartiles suit a skewed column, and the typical distance one that is mostly a single value.
        distance = _quartiles(np.abs(numbers[numbers != median] / 2 - median / 2))[1]
        spread = min(max(2 * distance, high - median, median - low), np.finfo(float).max)
        column = cls(name, median, spread or np.finfo(float).tiny, date_format=date_format)
        clipped = column.encoded(numbers)
        centre = float(clipped.mean())
        scale = max(float(clipped.std()), float(np.abs(clipped - centre).max()) / FARTHEST)
        return replace(column, centre=centre, scale=scale)

    def encoded(self, numbers: np.ndarray) -> np.ndarray:
        """Zero, which is the mean, where a number is missing."""
        with np.errstate(over="ignore"):
            result = numbers - self.median
            result /= self.spread
        result.clip(-FENCE, FENCE, out=result)
        result -= self.centre
        result /= self.scale
        result[np.isnan(result)] = 0
        return result


def _quartiles(numbers: np.ndarray) -> list[float]:
    """Values that occur, so that a column of two values has one of them as its median."""
    numbers = numbers[:: len(numbers) // 5000 | 1]  # a few thousand place them well enough
    last = len(numbers) - 1
    return np.sort(numbers)[[last // 4, last // 2, last - last // 4]].tolist()
