"""What kind of fit a candidate is, and what that asks of the memory plan. Nothing here loads Numba."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from .._engine.sizes import PATTERN, Needs
from .._solver.settings import Settings
from .._solver.terms.ridge import STRONG_RIDGE
from .._store.matrix import Matrix
from .search.implicit import FIRST_RIDGE, FIRST_ZERO_WEIGHT
from .search.learned import worth_a_pattern
from .search.trials import Candidate

if TYPE_CHECKING:
    from .._features import Features

SideFeatures = tuple["Features | None", "Features | None"]  # of the stored rows, and of the stored columns

# Below this ridge, measured against the size of the entries, float32 cannot resolve the penalty.
_FLOAT32_RIDGE = 2e-3


def is_exact(candidate: Candidate, settings: Settings, matrix: Matrix) -> bool:
    """Whether it is the paper's Algorithm 1, which has neither biases nor weights.

    A search tries that without the weights, which make no difference to an exact fit.
    """
    if candidate.ridge != 0:
        return False
    return candidate.biases is False or (not settings.biases and matrix.mean_weight is None)


def has_biases(candidate: Candidate, settings: Settings) -> bool:
    asked = settings.biases if candidate.biases is None else candidate.biases
    return candidate.ridge != 0 and not settings.implicit if asked is None else asked


def needs_of(
    candidate: Candidate, settings: Settings, matrix: Matrix, features: SideFeatures = (None, None)
) -> Needs:
    if is_exact(candidate, settings, matrix):
        return Needs.of_algorithm_one(candidate.rank)
    ridge, values = candidate.ridge, matrix.values
    weak = ridge is not None and ridge < STRONG_RIDGE and not settings.implicit
    size = 1.0 if has_biases(candidate, settings) else math.hypot(values.mean, values.std) / (values.std or 1)
    common = 1 + (PATTERN + 1) * ("pattern" in candidate.features)
    rows, cols = (
        0 if ridge is not None else common + (side.width if side and "given" in candidate.features else 0)
        for side in features
    )
    return Needs(
        candidate.rank,
        itemsize=8 if weak and ridge is not None and ridge < _FLOAT32_RIDGE * size else 4,
        roots=weak or settings.inner_tol is not None,
        features=(rows, cols),
        weighted=candidate.graded or matrix.mean_weight is not None,
        tables=sum(side.nbytes for side in features if side is not None),
    )


def first_needs(
    matrix: Matrix, rank: int, ridge: float | None = None, feedback: str = Settings.feedback
) -> Needs:
    """Those of the first fit that a job with only these options makes."""
    settings = Settings(rank, ridge, feedback=feedback)
    candidate = Candidate(rank, ridge, ("pattern",) * (ridge is None and worth_a_pattern(matrix)))
    if settings.implicit:
        graded = matrix.values.low < matrix.values.high
        candidate = Candidate(rank, ridge or FIRST_RIDGE, zero_weight=FIRST_ZERO_WEIGHT, graded=graded)
    return needs_of(candidate, settings, matrix)
