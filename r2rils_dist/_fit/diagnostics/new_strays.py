"""Whether the entries hold strays for the model that a fit starts from, told without a pass."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._model.error_bars import standard_deviations
from ..._solver.penalised.residuals import Sample
from .noise import HEAVY, tail_share

if TYPE_CHECKING:
    from ..._model import Model
    from ..._store.matrix import Matrix

_SAMPLED = 8_000


def has_new_strays(earlier: Model | None, matrix: Matrix) -> bool:
    """By the range of all values, and by the model's errors on a sample of one block."""
    if earlier is None or earlier._predictor.objective.noise is None:
        return False
    predictor = earlier._predictor.transposed() if matrix.transposed else earlier._predictor
    old, new = predictor.values, matrix.values
    if max(old.low - new.low, new.high - old.high) > old.high - old.low:
        return True
    middle = len(matrix.loaders) // 2
    indptr, indices, values, _ = matrix.loaders[middle]()
    picks = np.sort(np.random.default_rng(0).choice(len(values), min(len(values), _SAMPLED), replace=False))
    rows = matrix.row_starts[middle] - 1 + np.searchsorted(indptr, picks, "right")
    i = predictor.row_ids.positions(matrix.row_ids.take(rows))
    j = predictor.col_ids.positions(matrix.col_ids.take(indices[picks]))
    known = (i >= 0) & (j >= 0)
    if not known.any():
        return False
    i, j = i[known], j[known]
    predictions = predictor.predict(i, j)
    errors = (values[picks[known]] - predictions) / standard_deviations(predictor, i, j)
    sample = Sample(i, j, predictions, errors, np.ones(len(i)))
    return tail_share(sample, math.sqrt(np.mean(np.square(errors)))) >= HEAVY
