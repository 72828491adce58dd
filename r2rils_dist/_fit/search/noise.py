"""What a trial's residuals add to its score, and the factors on a model's error bars that follow from it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._engine.view import View
from ..._model import Model
from ..._solver.fitted import FittedObjective
from ..._solver.penalised.residuals import Sampled
from ..._store.matrix import Matrix
from ..diagnostics.long_tail import has_far_values
from ..diagnostics.noise import HEAVY, noise_profile, tail_share
from ..diagnostics.survey import Survey
from ..diagnostics.trial_noise import TrialNoise, typical_error
from .trials import Candidate, Score

_CAP = 5.0  # in standard deviations: the most that a held-out error counts under the robust loss

NoiseFactors = tuple[np.ndarray, np.ndarray | None]  # as ``fitted_model`` takes them


def judged(
    candidate: Candidate, sampled: Sampled, view: View, train_rmse: float, survey: Survey | None
) -> tuple[float, TrialNoise]:
    """A trial's held-out error, and what else its residuals tell. Both errors are in the data's unit."""
    held, units, robust = sampled.held, view.units, candidate.loss == "robust"
    scales, log_scales, profile = np.full(len(held.rows), view.scale), None, None
    errors = held.residuals * view.scale
    if units is not None:
        lines = held.rows if units.of_rows else held.cols
        scales = units.scale[lines]
        predictions = units.centre[lines] + scales * held.predictions
        errors = scales * held.residuals + predictions - predictions.clip(units.low[lines], units.high[lines])
        log_scales = np.log(scales / view.scale) if units.of_rows == view.transposed else None
    if candidate.kind == "learned":
        columns = held.rows if view.transposed else held.cols
        profile = noise_profile(held, columns, log_scales, without_strays=robust)
    if robust:
        return view.scale * _capped_rmse(held.residuals), TrialNoise(0.0, profile, errors, scales)
    tail = max(tail_share(held, sampled.held_rmse), tail_share(sampled.training, train_rmse / view.scale))
    if survey is not None and has_far_values(survey):
        tail = 1.0  # a factor that is spent on such a value leaves it no residual
    return view.scale * sampled.held_rmse, TrialNoise(tail, profile, errors if tail >= HEAVY else None)


def _capped_rmse(errors: np.ndarray) -> float:
    """An RMSE that strays among the errors cannot sway. They all count alike, as ``_CAP`` typical errors."""
    if not len(errors):
        return math.nan
    return math.sqrt(np.mean(np.square(np.minimum(np.abs(errors), _CAP * typical_error(errors)))))


def noise_factors(
    scores: Sequence[Score], chosen: Candidate, fitted: FittedObjective, matrix: Matrix, earlier: Model | None
) -> NoiseFactors | None:
    """From the best trial that is like the ``chosen`` fit; with no trial, from the ``earlier`` model."""
    if not scores and earlier is not None:
        return _of_model(earlier, matrix)

    def traits(candidate: Candidate) -> tuple[object, ...]:
        return candidate.kind, candidate.standardised, candidate.loss

    alike = [score for score in scores if score.noise and traits(score.candidate) == traits(chosen)]
    noise = min(alike, key=lambda score: score.error).noise if alike else None
    if noise is None or (profile := noise.profile) is None:
        return None
    logs = np.zeros(matrix.shape[not matrix.transposed], np.float32)
    logs[profile.columns] = profile.by_column
    if (units := (fitted.rows if matrix.transposed else fitted.cols).units) is not None:
        logs += profile.by_scale * np.log(units.scale)
    return np.stack([profile.sizes, profile.by_size]), logs if logs.any() else None


def _of_model(model: Model, matrix: Matrix) -> NoiseFactors | None:
    """For this matrix's columns, matched by id."""
    predictor, ids = model._predictor, matrix.row_ids if matrix.transposed else matrix.col_ids
    if predictor.noise_by_size is None:
        return None
    if (logs := predictor.col_facts.log_noise) is not None:
        known = predictor.col_ids.positions(ids.array)
        logs = np.where(known < 0, 0, logs[known]).astype(np.float32)
    return predictor.noise_by_size, logs
