"""The factors by which a model's error bars follow the noise, from a trial or from an earlier model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..._model import Model
    from ..._solver.fitted import FittedObjective
    from ..._store.matrix import Matrix
    from ..search.trials import Candidate, Score

NoiseFactors = tuple[np.ndarray, np.ndarray | None]  # as ``fitted_model`` takes them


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
