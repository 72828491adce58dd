"""R2RILS with a ridge and biases, for noisy data. ``factors.py`` states the objective.

The entries are standardised, and each side is one padded array: ``R = [P, b]`` and ``C = [Q, c]``. Step I is

    min ‖P Bᵀ + A Qᵀ + b + c − X‖² + 2 Σ λ_i ‖a_i‖² + 2 Σ λ_j ‖b_j‖² + the bias penalty

and takes a few LSQR steps from B = Q/2. Step II averages directions and scales. At a fixed point A = P/2,
and (P, Q) is a stationary point of the objective.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._engine.operator import Operator, Product
from ..._kernels import layout
from ..._kernels.columns import combine, inner_products
from ..._report import StopReason
from ..factors import Factors
from ..lsqr import lsqr
from ..method import Result, Start
from .penalised import Penalised
from .start import first_columns, lifted

SMALL_CHANGE = 1e-4  # of the objective, twice in a row
_MOST_MOMENTUM = 0.8
_HALVINGS = 5
# At the ridges that suit ratings a second LSQR step gains less than it costs. Weaker ones need more.
_ONE_STEP_RIDGE, _MOST_STEPS, _INNER_TOL = 0.25, 50, 0.1
# From a cold start a weak ridge stalls in poor minima. So it begins at the first of these levels, and goes
# down by the second whenever an iteration gains less than the third; below the last it goes all the way.
_FIRST_LEVEL, _LEVEL_STEP, _LEVEL_GAIN, _LAST_LEVEL = 0.3, 4.0, 3e-3, 1e-5


@dataclass(frozen=True)
class RidgeState:
    R: np.ndarray
    C: np.ndarray
    plain_R: np.ndarray  # what Step II gave, before momentum
    plain_C: np.ndarray
    level: float  # the ridge now in force
    descend: bool = False
    objective: float = math.inf
    rmse: float = math.inf
    streak: int = 0  # iterations in a row whose first proposal was taken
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
        cold = start.V is None and self.ridge < _FIRST_LEVEL / _LEVEL_STEP
        return self._begin(first_columns(self, start, rng), _FIRST_LEVEL if cold else self.ridge)

    def _begin(self, C: np.ndarray, level: float) -> RidgeState:
        self.use_ridge(level)
        R = self.best_rows(C)
        self.balance(R, C)
        return RidgeState(R, C, R, C, level)

    def _descend(self, state: RidgeState) -> RidgeState:
        self._point = None
        C = layout.padded(state.C.copy(), self.width, self.dtype)
        C[:, : self.rank] = lifted(C[:, : self.rank])
        level = state.level / _LEVEL_STEP
        level = level if level > max(self.ridge, _LAST_LEVEL) else self.ridge
        return replace(self._begin(C, level), iteration=state.iteration)

    def restore(self, fields: dict[str, Any]) -> RidgeState:
        arrays: dict[str, Any] = {
            k: layout.padded(v, self.width, self.dtype) for k, v in fields.items() if np.ndim(v) == 2
        }
        return RidgeState(**(fields | arrays))

    def iterate(self, state: RidgeState) -> RidgeState:
        state = self._descend(state) if state.descend else state
        self.use_ridge(state.level)
        if self._point is None or self._point.R is not state.R:
            self._point = self._visit(state.R, state.C)
        before = self._point.objective
        A, B = self._step_one(self._point, state.C, state.level)
        self._point = None
        plain = self._step_two(state.R, A), self._step_two(state.C, B)

        for refused, (R, C) in enumerate(self._proposals(state, *plain)):
            point = self._visit(R, C)
            if point.objective <= before * (1 + self.rounding):
                self._point, streak = point, 1 if refused else state.streak + 1
                rmse = self.scale * math.sqrt(point.first.misfit / self.entries)
                state = replace(state, R=R, C=C, plain_R=plain[0], plain_C=plain[1], streak=streak)
                return self._judged(replace(state, objective=point.objective, rmse=rmse), before)
            del point, R, C
        return self._judged(replace(state, objective=before, rmse=self.rmse(state.R, state.C)), None)

    def _judged(self, state: RidgeState, before: float | None) -> RidgeState:
        """The stopping rules. ``before`` is the last objective, or None if no step could lower it."""
        state = replace(state, iteration=state.iteration + 1)
        gain = abs(1 - state.objective / before) if before else 0.0
        if state.level > self.ridge:
            return replace(state, descend=gain < _LEVEL_GAIN)
        if before is None:
            return replace(state, stop=StopReason.SMALL_STEP)
        tol = SMALL_CHANGE if self.settings.tol is None else self.settings.tol
        calm = state.calm + 1 if gain < tol else 0
        return replace(state, calm=calm, stop=StopReason.SMALL_CHANGE if calm == 2 else None)

    def _proposals(self, state: RidgeState, R: np.ndarray, C: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Step II's result with Nesterov's momentum, then without it, then ever nearer the iterate."""
        if state.streak:
            push = min((state.streak + 1) / (state.streak + 4), _MOST_MOMENTUM)
            yield tuple(
                combine(layout.empty(new.shape, new.dtype), (1 + push, new), (-push, old))
                for new, old in ((R, state.plain_R), (C, state.plain_C))
            )
        yield R, C
        for _ in range(_HALVINGS):
            yield combine(R, (0.5, R), (0.5, state.R)), combine(C, (0.5, C), (0.5, state.C))

    def _visit(self, R: np.ndarray, C: np.ndarray) -> _Point:
        operator = Operator(self.engine, R, self.linearisation(C, doubled=True))
        first = operator.apply(1, -self.halves * C, rows=True)
        squares = inner_products(R, R, self.row_counts)[0] / self.entries * self.mask[0] + self.mask[1]
        return _Point(R, operator, first, squares, first.misfit + self.penalty_of(R, C))

    def _step_one(self, point: _Point, C: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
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
        tol, steps = self.settings.inner_tol, 20 * _MOST_STEPS
        if tol is None:
            tol, steps = _INNER_TOL, math.ceil(_ONE_STEP_RIDGE / max(level, _ONE_STEP_RIDGE / _MOST_STEPS))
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

    def latest(self, state: RidgeState) -> Factors:
        return self.factors(state.R, state.C)

    def result(self, state: RidgeState) -> Result:
        return Result(self.latest(state), state.rmse, state.objective)

    def finish(self, state: RidgeState) -> Result:
        """Solve exactly for the user's rows, so that folding one in gives its factors back."""
        self._point = None
        self.use_ridge(self.ridge)
        R, C = state.R, state.C
        R, C = (R, self.best_columns(R, C)) if self.engine.matrix.transposed else (self.best_rows(C), C)
        return Result(self.factors(R, C), self.rmse(R, C, self.limits), state.objective)

    def held_out_rmse(self, state: RidgeState) -> float:
        self._point = None
        return self.rmse(state.R, state.C, self.limits, held=True)
