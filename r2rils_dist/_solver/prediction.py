"""Predictions from factors: their values, what an unknown id gets, and the range that they are clipped to."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._folders.tall import Tall
from .._store.matrix import ValueSummary
from .factors import Factors
from .fitted import FittedObjective

_GATHERED = 1 << 17  # numbers of each factor gathered at a time, so that they stay in the cache
_GATHERED_FROM_PIECES = 1 << 22  # more, since each gathering may read every piece


def values_at(f: Factors, i: np.ndarray, j: np.ndarray, *, biases: bool, training_mean: float) -> np.ndarray:
    """The unclipped entries ``(i[e], j[e])`` in float64, where position -1 is an unknown id.

    A pair with an unknown id gets the mean plus whichever bias is known; without biases, the training mean.
    """
    result = np.empty(len(i))
    in_pieces = any(isinstance(factor, Tall) for factor in (f.P, f.Q))
    step = max(1, (_GATHERED_FROM_PIECES if in_pieces else _GATHERED) // f.rank)
    for start in range(0, len(i), step):  # position -1 gives a number too, which is replaced below
        part = slice(start, start + step)
        P, Q = f.P.take(i[part], axis=0), f.Q.take(j[part], axis=0)
        np.einsum("er,er->e", P, Q, dtype=np.float64, out=result[part])
    if biases:
        result += f.mean
        result += f.row_bias[i]
        result += f.col_bias[j]
    new = np.flatnonzero((i < 0) | (j < 0))
    i, j = i[new], j[new]
    result[new] = f.mean if biases else training_mean
    result[new] += np.where(i < 0, 0, f.row_bias[i])
    result[new] += np.where(j < 0, 0, f.col_bias[j])
    return result


def lane_predictions(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """For pairs of lines in the solver's units, each with its factors and then its bias."""
    return np.asarray(np.einsum("ek,ek->e", p[:, :-1], q[:, :-1]) + p[:, -1] + q[:, -1])


def prediction_variances(p: np.ndarray, vp: np.ndarray, q: np.ndarray, vq: np.ndarray) -> np.ndarray:
    """Of ``lane_predictions(p, q)``, where the lanes are independent and have the variances vp and vq."""
    products = np.einsum("ek,ek->e", np.square(p[:, :-1]) + vp[:, :-1], vq[:, :-1])
    products += np.einsum("ek,ek->e", np.square(q[:, :-1]), vp[:, :-1])
    return np.asarray(products + vp[:, -1] + vq[:, -1])


def row_limits(objective: FittedObjective | None, values: ValueSummary, rows: np.ndarray) -> tuple[Any, Any]:
    """The lowest and highest prediction that these rows allow: two numbers, or two arrays.

    That is the range of the training ``values``. On a standardised side each row or column has its own range,
    and the other side sets no limit. Scores of implicit feedback lie between 0 and 1.
    """
    if objective is None:
        return values.low, values.high
    if objective.implicit:
        return 0.0, 1.0
    units, unknown = objective.rows.units, rows < 0
    if units is None:
        return (values.low, values.high) if objective.cols.units is None else (-np.inf, np.inf)
    return np.where(unknown, values.low, units.low[rows]), np.where(unknown, values.high, units.high[rows])


def limits_at(
    objective: FittedObjective | None, values: ValueSummary, i: np.ndarray, j: np.ndarray
) -> tuple[Any, Any]:
    """What the predictions at ``(i[e], j[e])`` are clipped to, where position -1 is an unknown id."""
    if objective is not None and objective.cols.units is not None:
        return row_limits(objective.transposed(), values, j)
    return row_limits(objective, values, i)
