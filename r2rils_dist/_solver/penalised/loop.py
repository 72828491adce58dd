"""R2RILS with a penalty, for any objective and schedule.

Step I gives A and B, and Step II averages directions and scales. At a fixed point ``A = P/2`` and
``B = Q/2``, and (P, Q) is a stationary point of the objective. Nesterov's momentum speeds this up, and a
proposal that raises the objective is refused.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..._options import Settings
from ..._report import StopReason
from ..method import Result, Start
from ..schedule import Schedule
from ..terms.objective import IterateStats, Objective
from .answer import ResultBuilder
from .balance import balanced, balanced_with
from .best_columns import best_columns
from .problem import Pair, PenalisedProblem
from .residuals import Sampled
from .sides import best_rows, first_rows
from .start import first_columns, least_length, lifted
from .step_one import StepOne, first_pass
from .step_two import proposals, step_two

_STAGE_GAIN = 3e-3  # an iteration that gains less ends a stage on the way to the true objective
_PLAIN_FIELDS = ("descend", "rmse", "streak", "calm", "iteration", "stop")


@dataclass(frozen=True)
class PenalisedState:
    Z: Pair
    plain: Pair  # what Step II gave, before momentum
    objective: Objective
    descend: bool = False  # to the schedule's next stage
    value: float = math.inf
    rmse: float = math.inf
    streak: int = 0  # iterations in a row whose first proposal was taken
    calm: int = 0  # iterations in a row that hardly changed the value
    iteration: int = 0
    stop: str | None = None


class Penalised:
    """The ``Method`` that minimises an ``Objective``."""

    patience = 3

    def __init__(
        self, problem: PenalisedProblem, objective: Objective, schedule: Schedule, settings: Settings
    ) -> None:
        self.problem, self.objective, self.schedule = problem, objective, schedule
        self.results = ResultBuilder(problem, settings)
        self._begun: StepOne | None = None  # Step I at the latest iterate, whose first pass gave its value

    def iterate(self, state: PenalisedState) -> PenalisedState:
        problem, state = self.problem, self._staged(state)
        step = self._step_at(state)
        objective, last = state.objective.recalibrated(step.stats), step.stats
        before, slack = objective.value(last), self._slack(state)
        plain = step_two(problem, state.Z, *step.changes(), least_length(problem, objective))
        del step

        streak, exact = state.streak + 1, self.schedule.effort(objective.prior).exact
        for Z, gain in proposals(problem, state.Z, plain, state.plain, state.streak, state.calm, exact):
            turned = None
            if self.schedule.balances(objective.prior, state.iteration + 1):
                Z, turned = balanced_with(problem, objective, Z, plain)
            step = self._step_after(last, objective, Z)
            if (value := step.objective.value(step.stats)) <= before * (1 + slack - gain):
                self._begun, plain = step, plain if turned is None else turned()
                state = replace(state, Z=Z, plain=plain, objective=step.objective, streak=streak, value=value)
                return self._judged(state, step.stats, before)
            streak = 1
            del step, Z, turned
        return self._judged(replace(state, value=before), last, None)

    def _judged(self, state: PenalisedState, stats: IterateStats, before: float | None) -> PenalisedState:
        """Apply the stopping rules. ``before`` is the last value, or None if no step could lower it."""
        rmse = self.problem.view.scale * math.sqrt(stats.squared_error / self.problem.total)
        state, prior = replace(state, rmse=rmse, iteration=state.iteration + 1), state.objective.prior
        gain = max(1 - state.value / before, 0) if before else 0.0
        if self.schedule.next_stage(prior) is not None:
            return replace(state, descend=gain < _STAGE_GAIN)
        if before is None or self.schedule.gives_up(prior):
            return replace(state, stop=StopReason.SMALL_STEP)
        halved = state.calm and self.schedule.effort(prior).exact  # as ``proposals`` has it
        calm = state.calm + 1 if gain < self.schedule.tolerance(state.iteration) / (1 + halved) else 0
        return replace(state, calm=calm, stop=StopReason.SMALL_CHANGE if calm == 2 else None)

    def _slack(self, state: PenalisedState) -> float:
        """The share by which rounding may raise the value. Above the tolerance, it hides oscillations."""
        rounding = 16 * float(np.finfo(self.problem.lanes.dtype).eps)
        return min(rounding, self.schedule.tolerance(state.iteration) or rounding)

    def _step_at(self, state: PenalisedState) -> StepOne:
        step, self._begun = self._begun, None
        if step is not None and step.Z is state.Z:
            return step
        effort = self.schedule.effort(state.objective.prior)
        return first_pass(self.problem, state.objective, effort, state.Z, None)

    def _step_after(self, last: IterateStats, objective: Objective, Z: Pair) -> StepOne:
        """Fit the prior to a proposal, and begin Step I there."""
        moments = cache(partial(self.problem.moments, Z, bool(objective.all_cells)))
        objective = objective.updated(last, moments)
        known = moments() if moments.cache_info().currsize else None
        return first_pass(self.problem, objective, self.schedule.effort(objective.prior), Z, known)

    def start(self, start: Start, rng: np.random.Generator) -> PenalisedState:
        return self._begin(*first_columns(self.problem, self.objective, self.schedule, start, rng))

    def _staged(self, state: PenalisedState) -> PenalisedState:
        """Begin the schedule's next stage, if this one has ended."""
        prior = self.schedule.next_stage(state.objective.prior) if state.descend else None
        if prior is None:
            return state
        C = self.problem.lanes.pad(lifted(state.Z.cols, self.problem.lanes.rank))
        return replace(self._begin(C, state.objective._replace(prior=prior)), iteration=state.iteration)

    def _begin(self, C: np.ndarray, objective: Objective) -> PenalisedState:
        self._begun = None
        Z = first_rows(self.problem, objective, self.schedule.own_effort(objective.prior).exact, C)
        if self.schedule.balances(objective.prior, 0):
            Z = balanced(self.problem, objective, Z)
        return PenalisedState(Z, Z, objective)

    def record(self, state: PenalisedState) -> dict[str, Any]:
        """``docs/formats.md`` describes the keys."""
        arrays = dict(zip(("R", "C", "plain_R", "plain_C"), (*state.Z, *state.plain), strict=True))
        counts = {name: getattr(state, name) for name in _PLAIN_FIELDS}
        return arrays | counts | {"objective": state.value} | self.learned(state)

    def restore(self, record: dict[str, Any]) -> PenalisedState:
        Z, plain = (self.problem.pair(record[name + "R"], record[name + "C"]) for name in ("", "plain_"))
        counts = {name: record[name] for name in _PLAIN_FIELDS}
        return PenalisedState(Z, plain, self.objective.restored(record), value=record["objective"], **counts)

    def learned(self, state: PenalisedState) -> dict[str, Any]:
        """The columns and what the terms have learned, from which another fit can go on."""
        pattern = self.problem.pattern
        basis = {} if pattern is None else {"basis": pattern.basis}
        return state.objective.record() | basis | {"C": state.Z.cols}

    def ridge(self, state: PenalisedState) -> float:
        return self._last_stage(state).prior.ridge

    def result(self, state: PenalisedState) -> Result:
        result = self.results.result(state.Z, state.objective, state.rmse, state.value)
        return result._replace(ridge=self.ridge(state))

    latest = result

    def finish(self, state: PenalisedState) -> Result:
        """Solve exactly for the user's rows, so that folding one in gives its factors back."""
        self._begun, problem, objective = None, self.problem, self._last_stage(state)
        if problem.view.transposed:
            Z = best_columns(problem, objective, state.Z)
        else:
            Z = best_rows(problem, objective, self.schedule.own_effort(objective.prior).exact, state.Z)
        return self.results.final(Z, objective, state.value)

    def held_out_rmse(self, state: PenalisedState) -> float:
        self._begun = None
        return self.problem.view.scale * self.problem.rmse(state.Z, self.results.limits, held=True)

    def residuals(self, state: PenalisedState) -> Sampled:
        self._begun = None
        return self.results.residuals(state.Z, state.objective)

    def _last_stage(self, state: PenalisedState) -> Objective:
        staged = self.schedule.next_stage(state.objective.prior) is not None
        return state.objective._replace(prior=self.schedule.goal) if staged else state.objective


def pattern_basis(*records: dict[str, Any] | None) -> Any:
    """The basis of the pattern features in the first of these records that has one."""
    return next((record["basis"] for record in records if record and "basis" in record), None)
