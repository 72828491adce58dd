"""R2RILS with a ridge and biases, for noisy data. ``factors.py`` states the objective.

The entries are standardised, and each side is one padded array: ``R = [P, b]`` and ``C = [Q, c]``. Step I is

    min ‖P Bᵀ + A Qᵀ + b + c − X‖² + 2 Σ λ_i ‖a_i‖² + 2 Σ λ_j ‖b_j‖² + the bias penalty

and takes a few LSQR steps from B = Q/2. Step II averages directions and scales. At a fixed point A = P/2,
and (P, Q) is a stationary point of the objective.
"""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.operator import Operator, Product
from .._kernels import layout
from .._kernels.columns import combine, inner_products
from .._report import StopReason
from .factors import Factors
from .lsqr import lsqr
from .method import Result, Start
from .penalised import Penalised
from .ridge_start import first_columns

SMALL_CHANGE = 2e-5
MOMENTUM = float(os.environ.get("MOM", 0.6))
STEPS = int(os.environ.get("STEPS", 1))
BAL = int(os.environ.get("BAL", 0))
_RETREATS = 6


@dataclass(frozen=True)
class RidgeState:
    R: np.ndarray
    C: np.ndarray
    R_before: np.ndarray | None = None  # the iterate before, while there is momentum
    C_before: np.ndarray | None = None
    objective: float = math.inf
    rmse: float = math.inf
    calm: int = 0  # iterations in a row that hardly changed the objective
    iteration: int = 0
    stop: str | None = None


class _Point(NamedTuple):
    """An iterate with the first pass of its Step I, which also gives its objective."""

    R: np.ndarray
    operator: Operator
    first: Product
    squares: np.ndarray  # of u_i, by lane, averaged over the entries
    objective: float


class Ridge(Penalised):
    patience = 3
    _point: _Point | None = None

    def start(self, start: Start, rng: np.random.Generator) -> RidgeState:
        C = first_columns(self, start, rng)
        R = self.best_rows(C)
        self.balance(R, C)
        return RidgeState(R, C)

    def restore(self, fields: dict[str, Any]) -> RidgeState:
        arrays = {k: layout.padded(v, self.width, self.dtype) for k, v in fields.items() if np.ndim(v) == 2}
        return RidgeState(**(fields | arrays))

    def iterate(self, state: RidgeState) -> RidgeState:
        point, self._point = self._point, None
        if point is None or point.R is not state.R:
            point = self._visit(state.R, state.C)
        objective = point.objective
        A, B = self._step_one(point, state.C)
        del point
        R, C = self._step_two(state.R, A), self._step_two(state.C, B)

        momentum = state.R_before is not None
        if momentum:
            self._push(R, C, state, MOMENTUM)
        for retreat in range(_RETREATS):
            self._point = self._visit(R, C)
            if self._point.objective <= objective * (1 + self.rounding):
                break
            self._point = None
            if momentum and not retreat:
                self._push(R, C, state, -MOMENTUM)
            else:
                combine(R, (0.5, R), (0.5, state.R))
                combine(C, (0.5, C), (0.5, state.C))
        if self._point is None:  # no step lowers the objective: it is at its minimum, to rounding
            rmse = self.rmse(state.R, state.C)
            return replace(state, rmse=rmse, iteration=state.iteration + 1, stop=StopReason.SMALL_STEP)

        tol = SMALL_CHANGE if self.settings.tol is None else self.settings.tol
        calm = state.calm + 1 if abs(objective - self._point.objective) < tol * objective else 0
        before = (None, None) if retreat else (state.R, state.C)
        rmse = self.scale * math.sqrt(self._point.first.misfit / self.entries)
        stop = StopReason.SMALL_CHANGE if calm == 2 else None
        return RidgeState(R, C, *before, self._point.objective, rmse, calm, state.iteration + 1, stop)

    def _visit(self, R: np.ndarray, C: np.ndarray) -> _Point:
        operator = Operator(self.engine, R, self.linearisation(C, doubled=True))
        first = operator.apply(1, -self.halves * C, rows=True)
        squares = inner_products(R, R, self.row_counts)[0] / self.entries * self.mask[0] + self.mask[1]
        return _Point(R, operator, first, squares, first.misfit + self.penalty_of(R, C))

    def _step_one(self, point: _Point, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        penalty = self.col_penalty / self.halves

        def with_penalty(product: Product, z: np.ndarray) -> Product:
            """The columns' penalty adds rows to K, which need no entries."""
            weighted = penalty * z
            adjoint = None if product.adjoint is None else product.adjoint + weighted
            return product._replace(norm2=product.norm2 + float(np.vdot(weighted, z)), adjoint=adjoint)

        def apply(gamma: float, z: np.ndarray, adjoint: bool) -> Product:
            return with_penalty(point.operator.apply(gamma, z, adjoint=adjoint, rows=True), z)

        diagonal = self.col_counts[:, None] * point.squares + penalty
        diagonal[:, self.lanes :] = 1
        B = self.halves * C.astype(np.float64)
        tol, steps = (0.1, STEPS) if self.settings.inner_tol is None else (self.settings.inner_tol, 200)
        first = with_penalty(point.first, -B)
        solution = lsqr(apply, B, first, lambda p: p / diagonal, tol=tol, max_steps=steps)
        assert solution.rows is not None
        return solution.rows, layout.padded(solution.x, self.width, self.dtype)

    def _step_two(self, P: np.ndarray, A: np.ndarray) -> np.ndarray:
        """``ColNorm(ColNorm(P) + ColNorm(A)) · (‖P‖/2 + ‖A‖)``, written over A. A bias is taken as it is."""
        pp, pa, aa = inner_products(P, A)[:, : self.rank]
        p, a = np.sqrt(pp), np.sqrt(aa)
        old, new = np.zeros(self.width), np.ones(self.width)
        with np.errstate(divide="ignore", invalid="ignore"):
            # A strong ridge drives columns to zero. Kept just alive, they can grow under a weaker one.
            length = np.maximum(p / 2 + a, self.least_length) / np.sqrt(2 + 2 * pa / (p * a))
            # Where A has turned against P that length would run away, and P/2 + A is the step.
            aligned = (pa > 0) & np.isfinite(length)
            old[: self.rank] = np.where(aligned, length / p, 0.5)
            new[: self.rank] = np.where(aligned, length / a, 1.0)
        return combine(A, (old, P), (new, A))

    def _push(self, R: np.ndarray, C: np.ndarray, state: RidgeState, momentum: float) -> None:
        assert state.R_before is not None
        assert state.C_before is not None
        combine(R, (1.0, R), (momentum, state.R), (-momentum, state.R_before))
        combine(C, (1.0, C), (momentum, state.C), (-momentum, state.C_before))

    def latest(self, state: RidgeState) -> Factors:
        return self.factors(state.R, state.C)

    def result(self, state: RidgeState) -> Result:
        return Result(self.latest(state), state.rmse, state.objective)

    def finish(self, state: RidgeState) -> Result:
        """Solve exactly for the user's rows, so that folding one in gives its factors back."""
        self._point = None
        R, C = state.R, state.C
        R, C = (R, self.best_columns(R, C)) if self.engine.matrix.transposed else (self.best_rows(C), C)
        return Result(self.factors(R, C), self.rmse(R, C, self.limits), state.objective)

    def held_out_rmse(self, state: RidgeState) -> float:
        self._point = None
        return self.rmse(state.R, state.C, self.limits, held=True)
