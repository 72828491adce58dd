"""R2RILS without a ridge: Algorithm 1 of Bauch, Nadler and Zilber, in float64.

Step I     (A, B) = the minimum-norm solution of  min ‖U Bᵀ + A Vᵀ − X‖  on the entries
Step II    U ← ColNorm(U + ColNorm(A)),  V ← ColNorm(V + ColNorm(B))
Stop       when the best rank-r approximation of U Bᵀ + A Vᵀ fits the entries, or has ceased to change
"""

from __future__ import annotations

import math

import numpy as np

from ..._report import StopReason
from ..method import Result, Start
from .inner import MOST_AUTO_STEPS
from .problem import Problem
from .start import first_iterate
from .state import ExactState, Iterate, StateRecord, Subspaces, restore_shared, shared_record
from .step_one import step_one
from .uniqueness import uniqueness_warnings
from .updates import step_two, weight_at


class AlgorithmOne:
    patience = 30  # longer than the safeguard waits, so that validation does not end a run that it would save

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rank = problem, problem.rank

    def start(self, start: Start, rng: np.random.Generator) -> Iterate:
        return first_iterate(self.problem, start, rng)

    def iterate(self, state: Iterate, most_steps: int = MOST_AUTO_STEPS) -> Iterate:
        problem, settings = self.problem, self.problem.settings
        (U, V), last = state.subspaces, state.estimates.last
        inner = state.effort, settings.inner_tol, problem.rounding, settings.scale_columns, most_steps

        A, B, estimate, effort = step_one(problem.engine, U, V, last, *inner)
        U, V = step_two(settings.update, U, V, A, B, estimate, weight_at(state.iteration + 1))
        estimates = problem.judged(state.estimates, estimate)  # the stopping test

        return Iterate(estimates, effort, state.seed, Subspaces(U, V).contiguous())

    def ridge(self, state: ExactState) -> float:
        return 0.0

    def latest(self, state: ExactState) -> Result:
        return Result(self.problem.factors(state.estimates.last), state.rmse, math.inf)

    def result(self, state: ExactState) -> Result:
        return self.problem.result(state.estimates)

    def finish(self, state: ExactState) -> Result:
        best, rmse = state.estimates.best, state.estimates.best_rmse / self.problem.scale
        effort = None if state.stop == StopReason.STALLED else state.effort
        warnings = uniqueness_warnings(self.problem.engine, best, rmse, effort, state.seed)
        return self.result(state)._replace(warnings=warnings)

    def held_out_rmse(self, state: ExactState) -> float:
        return self.problem.rmse(state.estimates.best, held=True)

    def record(self, state: Iterate) -> StateRecord:
        return shared_record(state) | {"U": state.subspaces.U, "V": state.subspaces.V}

    def restore(self, record: StateRecord) -> Iterate:
        return Iterate(*restore_shared(record), Subspaces(record["U"], record["V"]))
