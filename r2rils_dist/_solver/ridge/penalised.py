"""The penalised problem in the kernels' layout: its penalties, its errors, and each side given the other."""

from __future__ import annotations

import math

import numpy as np

from ..._engine import passes
from ..._engine.engine import Engine
from ..._engine.operator import Operator
from ..._engine.plan import COLUMN_GRAMS_AT_A_TIME
from ..._engine.view import View
from ..._engine.work import RowOperand
from ..._kernels import layout
from ..._kernels.columns import inner_products
from ..._kernels.sweep import Linearisation
from ..factors import BIAS_PENALTY, Factors
from ..settings import Settings

# Below this ridge, measured against the size of the entries, float32 cannot resolve the penalty.
_FLOAT32_RIDGE = 2e-3
# Stands in for a ridge of 0 when biases are asked for: Step I needs a unique solution.
_LEAST_RIDGE = 1e-9
_NO_LIMITS = (-math.inf, math.inf)
_ROWS_AT_A_TIME = 16_384


class Penalised:
    """Lanes 0 to rank − 1 of a padded array hold a factor, and the next one the bias, if there are biases."""

    def __init__(
        self, engine: Engine, settings: Settings, rank: int, ridge: float, held_share: float = 0.0
    ) -> None:
        self.engine, self.settings, self.rank, self.ridge = engine, settings, rank, ridge
        values = engine.matrix.values
        self.biases = settings.biases is not False
        self.lanes = rank + self.biases
        self.width = layout.padded_width(self.lanes)
        self.shift, self.scale = values.mean if self.biases else 0.0, values.std
        size = math.hypot(values.mean - self.shift, values.std) / values.std
        self.dtype: np.dtype = np.dtype(np.float32 if ridge >= _FLOAT32_RIDGE * size else np.float64)
        self.rounding = 16 * float(np.finfo(self.dtype).eps)
        low, high = ((limit - self.shift) / self.scale for limit in (values.low, values.high))
        self.limits = (low, high) if settings.clip and ridge > 0 else _NO_LIMITS
        engine.prepare(View(self.dtype, self.shift, self.scale, held_share, settings.seed), rank, exact=False)

        row_counts, col_counts = passes.training_counts(engine)
        self.entries = int(row_counts.sum())
        self.row_counts, self.col_counts = row_counts.astype(self.dtype), col_counts.astype(np.float64)
        self.row_weights = np.sqrt(np.maximum(self.row_counts, 1))
        self.col_weights = np.sqrt(np.maximum(self.col_counts, 1))
        self.least_length = 1e-4 * math.sqrt(len(col_counts) * min(max(ridge, _LEAST_RIDGE), 1))

        self.mask = layout.zeros((2, self.width), self.dtype)
        self.mask[0, :rank], self.mask[1, rank : self.lanes] = 1, 1
        self.halves = 1 - self.mask[0] / 2
        self.use_ridge(ridge)

    def use_ridge(self, ridge: float) -> None:
        ridge = min(max(ridge, _LEAST_RIDGE), 1 / _LEAST_RIDGE)
        self.penalty = self.mask * np.array([[ridge], [BIAS_PENALTY]], self.dtype)
        self.col_penalty = self.col_weights[:, None] * self.penalty[0] + self.penalty[1]

    def linearisation(self, C: np.ndarray, doubled: bool) -> Linearisation:
        """With ``doubled``, for Step I. Without, for the rows' own ridge regression."""
        V = layout.padded(C * self.mask[0] + self.mask[1], self.width, self.dtype)
        shares = self.halves if doubled else np.ones_like(self.halves)
        guess = np.diag(shares)[: self.lanes]
        return Linearisation(V, self.lanes, self.penalty / shares, self.mask, guess)

    def penalty_of(self, R: np.ndarray, C: np.ndarray) -> float:
        rows = inner_products(R, R, self.row_weights)[0] @ self.penalty[0]
        rows += inner_products(R, R)[0] @ self.penalty[1]
        return float(rows + np.vdot(self.col_penalty * C, C))

    def best_rows(self, C: np.ndarray) -> np.ndarray:
        nothing = layout.zeros((len(self.row_counts), self.width), self.dtype)
        operator = Operator(self.engine, nothing, self.linearisation(C, doubled=False))
        rows = operator.apply(1, -C * self.mask[1], adjoint=False, rows=True).rows
        assert rows is not None
        return rows

    def best_columns(self, R: np.ndarray, C: np.ndarray) -> np.ndarray:
        """As a correction to C, which keeps the rounding error small."""
        rows, lanes = RowOperand(R), self.lanes
        gradient = passes.column_gradient(self.engine, rows, C, self.mask) - self.col_penalty * C
        best = layout.empty(C.shape, self.dtype)
        best[:] = C
        count = max(1, COLUMN_GRAMS_AT_A_TIME // (lanes * self.width * 8))
        for first in range(0, len(C), count):
            some = slice(first, first + count)
            M = passes.column_grams(self.engine, rows, self.mask, lanes, range(len(C))[some])
            M = M + self.col_penalty[some, :lanes, None] * np.eye(lanes)
            best[some, :lanes] += np.linalg.solve(M, gradient[some, :lanes, None])[:, :, 0]
        return best

    def balance(self, R: np.ndarray, C: np.ndarray) -> None:
        """Turn P and Q, in place, into the pair of least penalty that has the same product."""
        r = self.rank
        roots = []
        for side, weights in ((R, self.row_weights), (C, self.col_weights)):
            gram = np.zeros((r, r))
            for first in range(0, len(side), _ROWS_AT_A_TIME):
                part = side[first : first + _ROWS_AT_A_TIME, :r].astype(np.float64)
                gram += part.T @ (weights[first : first + _ROWS_AT_A_TIME, None] * part)
            roots.append(np.linalg.cholesky(gram + (1e-12 * np.trace(gram) + 1e-30) * np.eye(r)))
        left, values, right = np.linalg.svd(roots[0].T @ roots[1])
        for side, root, vectors in ((R, roots[1], right.T), (C, roots[0], left)):
            turn = (root @ vectors / np.sqrt(values)).astype(self.dtype)
            for first in range(0, len(side), _ROWS_AT_A_TIME):
                side[first : first + _ROWS_AT_A_TIME, :r] = side[first : first + _ROWS_AT_A_TIME, :r] @ turn

    def rmse(
        self, R: np.ndarray, C: np.ndarray, limits: tuple[float, float] = _NO_LIMITS, held: bool = False
    ) -> float:
        total, count = passes.squared_error(
            self.engine, RowOperand(R), C, self.mask, held=held, limits=limits
        )
        return self.scale * math.sqrt(total / max(count, 1))

    def factors(self, R: np.ndarray, C: np.ndarray) -> Factors:
        """In the data's unit."""
        dtype, r = self.dtype if 1e-15 < self.scale < 1e15 else np.float64, self.rank
        P, Q = (np.multiply(side[:, :r], math.sqrt(self.scale), dtype=dtype) for side in (R, C))
        if not self.biases:
            return Factors.unbiased(P, Q)
        row_bias, col_bias = (np.multiply(side[:, r], self.scale, dtype=dtype) for side in (R, C))
        return Factors(P, Q, row_bias, col_bias, self.shift)
