"""The standard deviation of a new observation, under a learned prior.

With v the variances of a line's lanes, the variance of entry (p, b) · (q, c) in the solver's units is

    noise + Σ_k (p_k² v(q_k) + q_k² v(p_k) + v(p_k) v(q_k)) + v(b) + v(c)

Where held-out entries showed that the noise depends on the size of the prediction or on the column, the
standard deviation has a factor for each; ``_fit/diagnostics/noise.py`` finds them.
"""

from __future__ import annotations

import numpy as np

from .._errors import InputError
from .._solver.prediction import lane_predictions, prediction_variances
from .lines import lanes_at, typical_units
from .predictor import Predictor

_GATHERED = 1 << 20  # numbers of each side at a time
_SAMPLED_RUNS, _RUN = 16, 1 << 13  # of lines, from which a large side's spread is taken


def require_variances(predictor: Predictor) -> None:
    if predictor.implicit:
        raise InputError(
            "A model of implicit feedback ranks columns and has no error bars. To predict values with error "
            'bars, fit with feedback="explicit" and prior="learned" (--prior learned).'
        )
    if predictor.objective.noise is None:
        raise InputError(
            "This model has no variances, so it cannot give error bars. They come with a learned prior: fit "
            'again with prior="learned" (--prior learned) and no ridge. An exactly low-rank matrix has none.'
        )


def standard_deviations(predictor: Predictor, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The error bars of these pairs, in the data's unit. Position -1 is an unknown id."""
    objective, turned = predictor.objective, predictor.transposed()
    variance = np.empty(len(i))
    step = max(1, _GATHERED // predictor.factors.rank)
    for start in range(0, len(i), step):
        part = slice(start, start + step)
        (p, vp), (q, vq) = _posterior(predictor, i[part]), _posterior(turned, j[part])
        variance[part] = objective.noise + prediction_variances(p, vp, q, vq)
        if predictor.noise_by_size is not None:
            variance[part] *= np.exp(2 * _log_factors(predictor, i[part], j[part], lane_predictions(p, q)))
    deviations = objective.scale * np.sqrt(variance)
    for side, lines in (predictor, i), (turned, j):
        units, mass = side.objective.rows.units, side.objective.rows.mass
        if units is not None and mass is not None:
            deviations *= np.where(lines < 0, typical_units(side)[1], units.scale[lines])
            blank = (lines < 0) | (mass[lines] == 0)  # a line with no entries may have the level of any other
            deviations[blank] = np.hypot(deviations[blank], np.sqrt(np.mean(np.square(units.centre))))
    return deviations


def _log_factors(predictor: Predictor, i: np.ndarray, j: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Zero where a row or a column has no entries: little of that error is noise."""
    assert predictor.noise_by_size is not None
    logs, fitted = np.interp(sizes, *predictor.noise_by_size), np.ones(len(i), bool)
    for side, lines in (predictor, i), (predictor.transposed(), j):
        assert side.objective.rows.mass is not None
        fitted &= (lines >= 0) & (side.objective.rows.mass[lines] > 0)
        if side.row_facts.log_noise is not None:
            logs += side.row_facts.log_noise[lines]
    return np.asarray(logs * fitted)


def _posterior(predictor: Predictor, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows' lanes, and their variances."""
    objective, facts = predictor.objective, predictor.row_facts
    assert objective.rows.mass is not None
    assert facts.spread is not None
    lines, where = np.unique(positions, return_inverse=True)
    mass = np.where(lines < 0, 0, objective.rows.mass[lines].astype(np.float64))
    variances = objective.variances(mass)
    # The prior's own variance is that around a centre, and most of a centre comes from a line's entries.
    explained = 0 if facts.feature_map is None else facts.feature_map.explained
    variances[mass == 0] = np.maximum(variances[mass == 0], facts.spread - explained)
    variances[lines < 0] = facts.spread
    return lanes_at(predictor, lines)[where], variances[where]


def spread_of(predictor: Predictor) -> np.ndarray:
    """By lane, the variance of an unknown row: that of the known rows around their average."""
    objective, lines = predictor.objective, len(predictor.row_ids)
    assert objective.rows.mass is not None
    average = lanes_at(predictor, np.array([-1]))
    total, count = np.zeros(average.shape[1]), 0
    for start in range(0, lines, max(_RUN, lines // _SAMPLED_RUNS)):
        some = np.arange(start, min(start + _RUN, lines))
        mass = objective.rows.mass[some].astype(np.float64)
        total += (np.square(lanes_at(predictor, some) - average) + objective.variances(mass))[mass > 0].sum(
            axis=0
        )
        count += int((mass > 0).sum())
    return np.asarray(np.maximum(total / max(count, 1), objective.variances(np.zeros(1))[0]))
