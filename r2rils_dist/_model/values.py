"""The completed matrix at given positions, and the one rule for an id that the model lacks."""

from __future__ import annotations

import numpy as np

from .._folders.tall import Tall
from .._solver.factors import Factors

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
