"""Error bars from the errors in held-out gaps.

The logarithm of an error's size is linear in what is known of its gap: how near the known cells are, how
large the residuals are in its row, its column and nearby, and how large the prediction is. The bar is then
scaled so that 1.645 of it holds 90 % of the held-out errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .low_rank import Side, by_gap
from .seasons import blindness
from .terms import Terms

_LEVEL, _NORMAL_QUANTILE = 0.9, 1.6448536269514722
_KNOTS = (0.005, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.995)  # quantiles of the predictions
_PENALTIES = (1e-2, 1e-3, 1e-4)  # for each sample, on a weight's distance from its prior
_MOST_SAMPLES = 40_000
_NEWTON_STEPS = 12
_SOFTNESS = 0.2  # of the pinball loss's corner, in the logarithm of an error
_ROWS = 1 << 14


class Evidence(NamedTuple):
    """For each gap, what its error may depend on."""

    prediction: np.ndarray
    nearness: list[np.ndarray]  # with which the error can only fall
    sizes: list[np.ndarray]  # logarithms; the first is that of the column's residuals

    @classmethod
    def of(cls, prediction: np.ndarray, gaps: np.ndarray, rows: Side, columns: Side) -> Evidence:
        noise, spread, row_noise = map(np.asarray, (columns.noise, columns.spread, rows.noise))
        of_rows = -((1 + rows.count) ** -0.5), -blindness(rows.count), np.log(row_noise)
        of_columns = -((1 + columns.count) ** -0.5), np.log(noise), np.log(spread)
        by_row = [by_gap(each, gaps, prediction.dtype) for each in of_rows]
        by_column = [np.broadcast_to(each.astype(prediction.dtype), gaps.shape)[gaps] for each in of_columns]
        nearness, sizes = [*by_row[:2], by_column[0]], [*by_column[1:], by_row[2]]
        return cls(prediction, nearness, sizes)

    def with_terms(self, terms: Sequence[Terms]) -> Evidence:
        nearness = [x for each in terms for x in each.nearness]
        sizes = [np.log(x + 0.05) for each in terms for x in each.roughness]
        return Evidence(self.prediction, self.nearness + nearness, self.sizes + sizes)

    def design(self, knots: np.ndarray, cells: slice | np.ndarray) -> np.ndarray:
        """A row for each feature. Ramps between the knots let the error follow the prediction in any way."""
        ramps = (self.prediction[cells] - knots[:-1, None]) / np.diff(knots)[:, None]
        return np.array([*(x[cells] for x in (*self.nearness, *self.sizes)), *ramps.clip(0, 1)])


class ErrorBars(NamedTuple):
    knots: np.ndarray
    weights: np.ndarray
    offset: float

    def __call__(self, evidence: Evidence) -> np.ndarray:
        """The standard deviation in each gap."""
        logs = np.empty_like(evidence.prediction)
        knots, weights = self.knots.astype(logs.dtype), self.weights.astype(logs.dtype)
        for start in range(0, len(logs), _ROWS):
            logs[start : start + _ROWS] = weights @ evidence.design(knots, slice(start, start + _ROWS))
        return np.exp(logs + self.offset)


def fit_error_bars(evidence: Evidence, errors: np.ndarray, folds: np.ndarray) -> ErrorBars:
    cells = np.arange(0, len(errors), -(-len(errors) // _MOST_SAMPLES))
    knots = np.unique(np.quantile(evidence.prediction, _KNOTS).astype(evidence.prediction.dtype))
    design, sizes = evidence.design(knots, cells).astype(np.float64).T, np.abs(errors[cells])
    if not sizes.any():
        return ErrorBars(knots, np.zeros(design.shape[1]), -np.inf)
    centre = design.mean(axis=0)
    design = np.column_stack([design - centre, np.ones(len(design))])
    # Before any evidence, an error is in proportion to its column's residuals, and falls near known cells.
    prior, falling = np.zeros(design.shape[1]), np.arange(design.shape[1]) < len(evidence.nearness)
    prior[falling], prior[len(evidence.nearness)] = -0.1, 1
    sizes = np.maximum(sizes, 1e-3 * np.quantile(sizes[sizes > 0], 0.1))
    quarters, best = folds[cells] % 4, (np.inf, _PENALTIES[0], design @ prior)
    for penalty in _PENALTIES if len(np.unique(quarters)) > 1 else ():
        logs = np.empty(len(sizes))
        for held in (quarters == k for k in np.unique(quarters)):
            logs[held] = design[held] @ _scales(design[~held], sizes[~held], prior, falling, penalty)
        ratios = np.log(sizes) - logs
        best = min(best, (_pinball(ratios - np.quantile(ratios, _LEVEL)), penalty, logs), key=lambda x: x[0])
    weights = _scales(design, sizes, prior, falling, best[1])
    ratios = np.log(sizes) - (best[2] if np.isfinite(best[0]) else design @ weights)
    offset = weights[-1] - centre @ weights[:-1] + np.quantile(ratios, _LEVEL) - np.log(_NORMAL_QUANTILE)
    return ErrorBars(knots, weights[:-1], float(offset))


def _pinball(excess: np.ndarray) -> float:
    return float(np.mean(excess * (_LEVEL - (excess < 0))))


def _scales(
    design: np.ndarray, sizes: np.ndarray, prior: np.ndarray, falling: np.ndarray, penalty: float
) -> np.ndarray:
    """Weights for the 0.9 quantile of the sizes' logarithm, by Newton's method on a smoothed pinball loss."""
    from scipy.special import expit

    logs, weights = np.log(sizes), prior.copy()
    weights[-1] = np.quantile(logs - design @ prior, _LEVEL)
    ridge = np.append(np.full(len(prior) - 1, penalty), 1e-9)
    for _ in range(_NEWTON_STEPS):
        above = expit((logs - design @ weights) / _SOFTNESS)
        slope = design.T @ (1 - _LEVEL - above) / len(logs) + ridge * (weights - prior)
        curvature = (design.T * (above * (1 - above) / _SOFTNESS + 0.02)) @ design / len(logs) + np.diag(
            ridge
        )
        free = ~falling | (weights < 0) | (slope > 0)
        step = np.zeros(len(weights))
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], -slope[free])
        weights += step / max(1, np.sqrt(np.mean(np.square(design @ step))) / 0.4)
        weights[falling] = np.minimum(weights[falling], 0)
    return weights
