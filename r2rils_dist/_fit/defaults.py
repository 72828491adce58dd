"""The defaults as users write them, for the signatures of ``complete`` and the estimators."""

from __future__ import annotations

from typing import Any

from .._solver.settings import Settings


def _default(name: str) -> Any:
    value = getattr(Settings, name)
    return "auto" if value is None else value


RIDGE, BIASES, PRIOR, STANDARDIZE = map(_default, ("ridge", "biases", "prior", "standardize"))
FEEDBACK, ZERO_WEIGHT = map(_default, ("feedback", "zero_weight"))
MAX_ITER, TOL, INNER_TOL, RESTARTS, SEED = map(_default, ("max_iter", "tol", "inner_tol", "restarts", "seed"))
CLIP, SAFEGUARD, UPDATE, SCALE_COLUMNS = map(_default, ("clip", "safeguard", "update", "scale_columns"))
