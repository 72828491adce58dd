"""Turn a fit's factors to lie as those of the model that it started from, so that exported vectors stay put.

Under one ridge, or none, every rotation of both factors is an equally good answer, and this picks the nearest
(the orthogonal Procrustes problem). A learned prior has axes of its own, which its fit keeps from the start.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._folders.tall import Tall
from .._model import Model
from .._runtime.slices import row_slices
from .._solver.fitted import Side
from .._solver.method import Result
from .._store.matrix import Matrix

_LINES_AT_A_TIME = 2**14


def aligned(result: Result, earlier: Model, matrix: Matrix) -> Result:
    """The same predictions, with the stored columns' factors as near to the earlier ones as can be."""
    f, fitted = result.factors, result.fitted
    if fitted is not None and fitted.noise is not None:
        return result
    old, ids = (
        (earlier._factors.P, earlier._row_ids)
        if matrix.transposed
        else (earlier._factors.Q, earlier._col_ids)
    )
    known, shared = ids.positions(matrix.col_ids.array), min(f.rank, old.shape[1])
    overlap = np.zeros((f.rank, f.rank))
    for some in row_slices(len(known), _LINES_AT_A_TIME):
        both = known[some] >= 0
        overlap[:, :shared] += f.Q[some][both].astype(np.float64).T @ old[known[some][both]][:, :shared]
    left, _, right = np.linalg.svd(overlap)
    rotation = left @ right
    if fitted is not None:
        fitted = replace(
            fitted, rows=_turned_side(fitted.rows, rotation), cols=_turned_side(fitted.cols, rotation)
        )
    return result._replace(
        factors=replace(f, P=_turned(f.P, rotation), Q=_turned(f.Q, rotation)), fitted=fitted
    )


def _turned(factor: Any, rotation: np.ndarray) -> Any:
    if not isinstance(factor, Tall):
        return factor @ rotation.astype(factor.dtype)
    pieces = [partial(_turned_piece, factor, k, rotation) for k in range(len(factor.loaders))]
    return Tall(factor.starts, pieces, factor.shape[1:], factor.dtype)


def _turned_piece(factor: Tall, k: int, rotation: np.ndarray) -> np.ndarray:
    return np.asarray(_turned(factor.loaders[k](), rotation))


def _turned_side(side: Side, rotation: np.ndarray) -> Side:
    if side.coefficients is None:
        return side
    factors, bias = side.coefficients[:, :-1], side.coefficients[:, -1:]
    return replace(side, coefficients=np.hstack([factors @ rotation, bias]))
