"""What a store says of its entries as a whole, summed over its blocks in their order."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .matrix import Block, ValueSummary
from .twins import loops_for


class BlockSummary(NamedTuple):
    values: ValueSummary
    weight: float  # of all its entries; without weights, their number
    col_counts: np.ndarray
    parent: np.ndarray  # a forest over the columns, with one tree for each group


def _scale(low: float, high: float) -> float:
    """A power of two that brings the values near 1, where their squares neither overflow nor vanish."""
    return math.ldexp(1.0, -max(math.frexp(max(-low, high))[1], -1000))


def summarise(block: Block, n_cols: int) -> BlockSummary:
    low, high, size = float(block.values.min()), float(block.values.max()), len(block.values)
    scale = _scale(low, high)
    centre = float(np.median(block.values[:: size // 16 + 1].astype(np.float64) * scale))
    col_counts, parent = np.zeros(n_cols, np.uint32), np.arange(n_cols, dtype=np.uint32)
    total, squares = loops_for(size).summarise(*block[:3], scale, centre, col_counts, parent)
    weight, shift, variance = float(size), total / size, max(squares / size - (total / size) ** 2, 0.0)
    if block.weights is not None:
        weight, shift, variance = _weighted_moments(block.values, block.weights, scale, centre)
    values = ValueSummary((centre + shift) / scale, math.sqrt(variance) / scale, low, high)
    return BlockSummary(values, weight, col_counts, parent)


def _weighted_moments(
    values: np.ndarray, weights: np.ndarray, scale: float, centre: float
) -> tuple[float, float, float]:
    """The sum of the weights, and the weighted mean and variance of ``values * scale - centre``."""
    weight = float(weights.sum(dtype=np.float64))
    deviations = values.astype(np.float64) * scale - centre
    shift = float((deviations * weights).sum()) / weight
    deviations -= shift
    deviations *= deviations
    return weight, shift, float((deviations * weights).sum()) / weight


class Totals:
    def __init__(self, n_cols: int) -> None:
        self.col_counts = np.zeros(n_cols, np.int64)
        self._parent = np.arange(n_cols, dtype=np.uint32)
        self._values: list[ValueSummary] = []
        self._weights: list[float] = []

    def add(self, block: BlockSummary) -> None:
        self.col_counts += block.col_counts
        loops_for(len(self._parent)).join_groups(self._parent, np.require(block.parent, requirements="W"))
        self._values.append(block.values)
        self._weights.append(block.weight)

    def weight(self) -> float:
        return math.fsum(self._weights)

    def groups(self) -> int:
        is_root = self._parent == np.arange(len(self._parent))
        return int(np.count_nonzero(is_root & (self.col_counts > 0)))

    def values(self) -> ValueSummary:
        means, stds, lows, highs = np.array(self._values).T
        low, high = float(lows.min()), float(highs.max())
        if low == high:
            return ValueSummary(low, 0.0, low, high)
        scale = _scale(low, high)
        mean = np.average(means * scale, weights=self._weights)
        variance = np.average((stds * scale) ** 2 + (means * scale - mean) ** 2, weights=self._weights)
        return ValueSummary(float(mean) / scale, math.sqrt(variance) / scale, low, high)
