"""Whether the user's columns are in different units, and the centre and scale of each if so.

Scaling columns that share a unit hurts: their noise is alike, and their spreads differ by their signal. So
only spreads that differ far more than their counts explain settle the matter. Between, held-out entries do.
"""

from __future__ import annotations

import math

import numpy as np

from ..._engine.view import LineUnits
from .long_tail import has_a_long_tail
from .survey import Survey

# The standard deviation of the columns' log spreads. It is below 0.3 for ratings.
_ALIKE, _UNLIKE = 0.4, 1.5
_ONE_APART = 5.0  # a single column whose spread is this many times the usual one raises the question too
# Columns with this many times the usual spread, or that part of it, settle it if they hold such a share.
_FAR_APART, _FAR_SHARE = 30.0, 0.002
# If most columns lie within this factor of the median spread, and close together, they share one scale.
_OWN_UNIT, _MOSTLY, _ONE_UNIT = 10.0, 0.85, 0.8
_FEWEST, _FEWEST_TO_TRIM, _FEWEST_TO_BE_SURE = 3, 8, 20


def variables(survey: Survey) -> Survey:
    """The user's columns; but the rows of a wide table whose spreads show that it lies on its side."""
    if survey.across is None:
        return survey
    cols, rows = (_trimmed_log_spreads(side)[2] for side in (survey, survey.across))
    return survey.across if rows > max(_ALIKE, min(2 * cols, _UNLIKE), cols) else survey


def ways_to_try(survey: Survey) -> tuple[bool, ...]:
    """Whether to standardise; both answers if it is unclear, the likelier first."""
    logs, usual, apart, _ = _trimmed_log_spreads(survey)
    trimmed = survey.counts >= _FEWEST_TO_TRIM
    far = (survey.counts >= _FEWEST_TO_BE_SURE) & (np.abs(logs - usual) > math.log(_FAR_APART))
    far &= np.abs(survey.skewness()) < 2  # a long tail sets spreads apart too
    if apart > _UNLIKE or survey.counts[far].sum() > _FAR_SHARE * survey.counts.sum():
        return (True,)
    if apart > _ALIKE or (logs[trimmed] > usual + math.log(_ONE_APART)).any():
        if has_a_long_tail(survey):  # without scales, such a fit is slow and no better
            return (True,)
        return (True, False) if apart > (_ALIKE + _UNLIKE) / 2 else (False, True)
    return (False,)


def units_of(survey: Survey, overall_mean: float) -> tuple[LineUnits, float]:
    """The columns' units, and the geometric mean of their scales. A short column's is drawn towards that."""
    means, spreads = survey.moments()
    logs, usual, apart, sampling_variances = _log_spreads(spreads, survey.counts, fewest=2)
    logs = usual + (logs - usual) * (apart**2 + 0.01) / (apart**2 + 0.01 + sampling_variances / 2)
    alike = np.abs(logs - np.median(logs)) < math.log(_OWN_UNIT)
    if (
        _MOSTLY <= alike.mean() < 1
        and logs[alike].std() < _ONE_UNIT
        and (survey.counts[~alike] >= _FEWEST_TO_BE_SURE).all()
    ):
        logs[alike] = logs[alike].mean()
    centres = np.where(survey.counts == 0, overall_mean, means)
    units = LineUnits(survey.of_rows, centres, survey.unit * np.exp(logs), *survey.ranges())
    return units, survey.unit * math.exp(np.average(logs, weights=survey.counts))


def _trimmed_log_spreads(survey: Survey) -> tuple[np.ndarray, float, float, np.ndarray]:
    """``_log_spreads`` without each column's extremes, so that one mistyped value is not taken for a unit."""
    trimmed = survey.counts >= _FEWEST_TO_TRIM
    return _log_spreads(survey.moments(trimmed)[1], survey.counts - 2 * trimmed)


def _log_spreads(
    spreads: np.ndarray, counts: np.ndarray, fewest: int = _FEWEST
) -> tuple[np.ndarray, float, float, np.ndarray]:
    """The logs; their mean; how far they truly lie from it; and the variance that chance gives each."""
    known, sampling_variances = (counts >= fewest) & (spreads > 0), 1 / np.maximum(counts - 1, 1)
    if not known.any():
        return np.zeros(len(spreads)), 0.0, 0.0, sampling_variances
    logs, weights = np.log(np.where(known, spreads, 1)), known * np.minimum(counts, 50)
    usual = float(np.average(logs, weights=weights))
    excess = np.average((logs - usual) ** 2 - sampling_variances, weights=weights)
    return np.where(known, logs, usual), usual, math.sqrt(max(excess, 0)), sampling_variances
