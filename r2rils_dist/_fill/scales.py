"""How large values and residuals usually are, in each row and column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .low_rank import Side, low_rank
from .matrix import Moments
from .tiles import Box

_BORROWED_CELLS = 4  # a line's noise is shrunk to the typical one as if by so many more cells
_ONE_UNIT = 4  # columns whose spreads are within this factor of the median are taken to share a unit
_STRAY = 4  # a residual of so many times their 0.9 quantile is 6.6 standard deviations of a normal noise


def with_spread(columns: Side, values: Moments) -> Side:
    """The columns with their values' standard deviations, and with units where those differ widely."""
    seen, count = values.count > 0, np.maximum(values.count, 1)
    scatter = np.maximum(values.squares - values.total * values.mean, 0)
    floor = 1e-14 * np.median((values.squares / count)[seen]) or 1e-30
    typical = max(np.median((scatter / np.maximum(count - 1, 1))[seen]), floor)
    # A column with few values, or a constant one, says little of its unit.
    spread = np.sqrt(np.where((count > _BORROWED_CELLS) & (scatter > 0), scatter, scatter + typical) / count)
    alike = spread.clip(np.sqrt(typical) / _ONE_UNIT, np.sqrt(typical) * _ONE_UNIT)
    return replace(columns, spread=spread, unit=np.where(scatter > 0, spread / alike, 1))


def with_noise(rows: Side, columns: Side, residuals: tuple[Moments, Moments]) -> tuple[Side, Side]:
    """The sides with the root mean square of each line's residuals."""

    def noise(moments: Moments, variance: Any) -> np.ndarray:
        shares = moments.squares / np.maximum(moments.count, 1) / variance
        usual = np.median(shares[moments.count > 0]) * variance
        shrunk = (moments.squares + _BORROWED_CELLS * usual) / (moments.count + _BORROWED_CELLS)
        return np.sqrt(np.maximum(shrunk, 1e-14 * variance))

    variances = np.square(np.asarray(columns.spread))
    return (
        replace(rows, noise=noise(residuals[0], variances[columns.count > 0].mean())),
        replace(columns, noise=noise(residuals[1], variances)),
    )


def stray_limit(
    rows: Side, columns: Side, windows: Sequence[Box], values: Sequence[np.ndarray]
) -> np.ndarray:
    """For each column, the residual beyond which a value is a stray, as the values in some windows show."""
    sizes, unit = [], np.asarray(columns.unit)
    for box, known in zip(windows, values, strict=True):
        residuals = known - low_rank(rows.cut(box[:1]), columns.cut(box[1:]), known.dtype)
        sizes.append(np.abs(residuals / unit[box[1:]])[~np.isnan(known)])
    return unit * stray_size(np.concatenate(sizes))


def stray_size(errors: np.ndarray) -> float:
    return _STRAY * float(np.quantile(np.abs(errors), 0.9)) or np.inf
