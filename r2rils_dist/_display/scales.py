"""Which scale an axis gets."""

from __future__ import annotations

import math
from collections.abc import Iterable


def scale_for(values: Iterable[float], span: float = 30) -> str:
    """Logarithmic where the largest value is over ``span`` times the least above 0."""
    positive = [value for value in values if 0 < value < math.inf]
    return "log" if positive and max(positive) > span * min(positive) else "linear"
