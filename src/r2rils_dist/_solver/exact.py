"""R2RILS without a ridge: Algorithm 1 of Bauch, Nadler and Zilber, in float64.

The entries are divided by a power of two near their size, so no rule depends on the data's unit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._engine import passes
from .._engine.engine import Engine
from .._engine.shard import Operand, View
from .._kernels.layout import padded_width
from .._report import StopReason
from .factors import Factors
from .method import Result, Start
from .settings import Settings
from .step_one import best_rows, pad, plain_mask, step_one
from .svd import leading_eigenvectors
from .tangent import LowRank, col_norm, low_rank
from .updates import step_two, weight_at

INNER_TOL = 1e-2
# The three stopping rules: the error against the size of the entries, the step against the size of the
# estimate, and the change of the error against the error.
EXACT_FIT, SMALL_STEP, SMALL_CHANGE = 4e-15, 1e-13, 1e-9


@dataclass(frozen=True)
class ExactState:
    U: np.ndarray
    V: np.ndarray
    P: np.ndarray  # with Q, the last rank-r estimate
    Q: np.ndarray
    best_P: np.ndarray
    best_Q: np.ndarray
    rmse: float = math.inf
    best_rmse: float = math.inf
    iteration: int = 0
    stop: str | None = None


class Exact:
    ridge = 0.0
    patience = 20

    def __init__(self, engine: Engine, settings: Settings, rank: int, held_share: float = 0.0) -> None:
        self.engine, self.settings, self.rank = engine, settings, rank
        values = engine.matrix.values
        self.size = math.hypot(values.mean, values.std)
        self.scale = 2.0 ** math.floor(math.log2(self.size))
        engine.prepare(
            View(np.dtype(np.float64), 0.0, self.scale, held_share, settings.seed), rank, exact=True
        )

    def start(self, start: Start, rng: np.random.Generator) -> ExactState:
        (m, n), r = self.engine.matrix.shape, self.rank
        if start.random:
            U, V = rng.standard_normal((m, r)), rng.standard_normal((n, r))
        elif start.V is None:
            U, V = self._singular_vectors(rng)
        elif start.U is None:
            V = np.linalg.qr(start.V.astype(np.float64))[0]
            P, V = low_rank(best_rows(self.engine, V), V)
            return ExactState(col_norm(P), V, P, V, P, V)
        else:
            U, V = start.U, start.V
        U, V = col_norm(U), col_norm(V)
        nothing = np.zeros_like(U)
        return ExactState(U, V, nothing, V, nothing, V)

    def _singular_vectors(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Of X with zeros for its missing entries, as accurate as the inner solves are asked to be."""
        (m, n), tol = self.engine.matrix.shape, self.settings.inner_tol
        X = passes.WeightedEntries(self.engine, np.zeros(m), np.zeros(n), np.ones(m))
        first = rng.standard_normal((n, min(padded_width(self.rank + 3), n)))
        _, V = leading_eigenvectors(X.gram, first, self.rank, *((1e-2, 12) if tol is None else (tol, 200)))
        return X.times(V), V

    def restore(self, fields: dict[str, Any]) -> ExactState:
        return ExactState(**fields)

    def iterate(self, state: ExactState) -> ExactState:
        settings, t = self.settings, state.iteration + 1
        tol = INNER_TOL if settings.inner_tol is None else settings.inner_tol
        x_norm = self.size / self.scale * math.sqrt(self.engine.matrix.n_entries)
        last = LowRank(state.P, state.Q)

        A, B, estimate, _ = step_one(self.engine, state.U, state.V, last, tol, x_norm, settings.scale_columns)
        U, V = step_two(settings.update, state.U, state.V, A, B, estimate, weight_at(t))
        rmse = self._rmse(estimate)

        stop = self._stopping_rule(rmse, state.rmse, estimate, last)
        state = replace(state, U=U, V=V, P=estimate.P, Q=estimate.Q, rmse=rmse, iteration=t, stop=stop)
        if rmse < state.best_rmse:
            state = replace(state, best_P=estimate.P, best_Q=estimate.Q, best_rmse=rmse)
        return state

    def _stopping_rule(self, rmse: float, last_rmse: float, estimate: LowRank, last: LowRank) -> str | None:
        if rmse <= EXACT_FIT * self.size:
            return StopReason.EXACT_FIT
        if not rmse < 1e50 * self.size:
            return StopReason.DIVERGED
        if estimate.distance(last) <= SMALL_STEP * np.linalg.norm(estimate.P):
            return StopReason.SMALL_STEP
        tol = SMALL_CHANGE if self.settings.tol is None else self.settings.tol
        return StopReason.SMALL_CHANGE if abs(rmse - last_rmse) < tol * rmse else None

    def _rmse(self, estimate: LowRank, held: bool = False) -> float:
        rows, mask = Operand(pad(estimate.P)), plain_mask(self.rank)
        total, count = passes.squared_error(self.engine, rows, pad(estimate.Q), mask, held=held)
        return self.scale * math.sqrt(total / max(count, 1))

    def _factors(self, P: np.ndarray, Q: np.ndarray) -> Factors:
        return Factors.unbiased(P * self.scale, Q)

    def latest(self, state: ExactState) -> Factors:
        return self._factors(state.P, state.Q)

    def result(self, state: ExactState) -> Result:
        return Result(self._factors(state.best_P, state.best_Q), state.best_rmse, state.best_rmse)

    def finish(self, state: ExactState) -> Result:
        return self.result(state)

    def held_out_rmse(self, state: ExactState) -> float:
        return self._rmse(LowRank(state.best_P, state.best_Q), held=True)
