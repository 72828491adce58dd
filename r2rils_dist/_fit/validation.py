"""The error of a fit under way on the user's validation set, one stored block at a time."""

from __future__ import annotations

import math

import numpy as np

from .._errors import InputError
from .._kernels import layout
from .._kernels.residual import squared_error
from .._solver.factors import Factors
from .._store.matrix import Matrix


class Validation:
    """As in a model, an unknown id has no factors and no bias."""

    def __init__(self, train: Matrix, entries: Matrix) -> None:
        self._entries = entries
        self._turned = train.transposed != entries.transposed
        row_ids, col_ids = (train.col_ids, train.row_ids) if self._turned else (train.row_ids, train.col_ids)
        self._rows, self._cols = (
            row_ids.positions(entries.row_ids.array),
            col_ids.positions(entries.col_ids.array),
        )
        if (self._rows < 0).all() or (self._cols < 0).all():
            raise InputError(
                "The validation set shares no row ids, or no column ids, with the training data. "
                "Check that both have their columns in the same order."
            )

    def rmse(self, factors: Factors, limits: tuple[float, float]) -> float:
        factors, entries = factors.transposed() if self._turned else factors, self._entries
        C = _side(factors.Q, factors.col_bias, self._cols)
        C[:, factors.rank] += factors.mean
        mask = layout.zeros((2, C.shape[1]), C.dtype)
        mask[0, : factors.rank], mask[1, factors.rank] = 1, 1
        total = 0.0
        for k, load in enumerate(entries.loaders):
            R = _side(
                factors.P, factors.row_bias, self._rows[entries.row_starts[k] : entries.row_starts[k + 1]]
            )
            indptr, indices, values = load()[:3]
            block = (np.array(indptr), np.array(indices), values.astype(np.float64))
            total += squared_error(*block, R, C, mask, *limits, C[:0], layout.width_of(C))
        return math.sqrt(total / entries.n_entries)


def _side(factor: np.ndarray, bias: np.ndarray, positions: np.ndarray) -> np.ndarray:
    rank = factor.shape[1]
    side = layout.zeros((len(positions), layout.padded_width(rank + 1)), np.float64)
    side[:, :rank], side[:, rank] = factor[positions], bias[positions]
    side[positions < 0] = 0
    return side
