"""R2RILS with a penalty, for any ``Objective``.

Step I (``step_one.py``) gives A and B, and Step II averages directions and scales. At a fixed point
``A = P/2`` and ``B = Q/2``, and (P, Q) is a stationary point of the objective. Nesterov's momentum speeds
this up, and a proposal that raises the objective is refused.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._kernels.columns import combine, inner_products
from ..._report import StopReason
from ..method import Result, Start
from ..settings import Settings
from ..terms.protocol import Objective, Tally
from .answer import Reckoner
from .balance import balanced, balanced_with
from .problem import Pair, PenalisedProblem
from .sides import best_columns, best_rows, first_rows
from .start import first_columns, least_length, lifted
from .step_one import Point

_MOST_MOMENTUM = 0.8
_HALVINGS = 5
_STAGE_GAIN = 3e-3  # an iteration that gains less ends a stage on the way to the true objective


@dataclass(frozen=True)
class RidgeState:
    Z: Pair
    plain: Pair  # what Step II gave, before momentum
    objective: Objective
    descend: bool = False  # to the objective's next stage
    value: float = math.inf
    rmse: float = math.inf
    streak: int = 0  # iterations in a row whose first proposal was taken
    calm: int = 0  # iterations in a row that hardly changed the value
    iteration: int = 0
    stop: str | None = None

    @property
    def ridge(self) -> float:
        return self.objective.nominal_ridge


class Penalised:
    """A ``trial`` ends sooner, and at once if the entries seem to have no noise."""

    patience = 3

    def __init__(
        self, problem: PenalisedProblem, objective: Objective, settings: Settings, trial: bool = False
    ) -> None:
        self.problem, self.objective, self.settings, self._trial = problem, objective, settings, trial
        self.answers = Reckoner(problem, settings)
        self.rank = problem.lanes.rank
        self._point: Point | None = None

    def start(self, start: Start, rng: np.random.Generator) -> RidgeState:
        return self._begin(*first_columns(self.problem, self.objective, start, rng))

    def _begin(self, C: np.ndarray, objective: Objective) -> RidgeState:
        self._point = None
        Z = first_rows(self.problem, objective, C)
        if objective.balances_at(0):
            Z = balanced(self.problem, objective, Z)
        return RidgeState(Z, Z, objective)

    def iterate(self, state: RidgeState) -> RidgeState:
        if state.descend:
            assert state.objective.next_stage is not None
            C = self.problem.lanes.pad(lifted(state.Z.cols, self.rank))
            state = replace(self._begin(C, state.objective.next_stage), iteration=state.iteration)
        point, self._point = self._point, None
        if point is None or point.Z is not state.Z:
            point = self._visit(state.Z, state.objective)
        before, tally = point.value, point.tally

        plain = self._step_two(state.Z, *point.changes(), least_length(self.problem, state.objective))
        del point

        refused = False
        for Z in self._proposals(state, plain):
            turned = None
            if state.objective.balances_at(state.iteration + 1):
                Z, turned = balanced_with(self.problem, state.objective, Z, plain)
            point = self._visit(Z, state.objective, tally)
            if type(point.objective) is not type(state.objective):  # its value has another meaning
                before = math.inf
            if point.value <= before * (1 + 16 * float(np.finfo(self.problem.lanes.dtype).eps)):
                self._point, streak = point, 1 if refused else state.streak + 1
                plain = plain if turned is None else turned()
                state = replace(state, Z=Z, plain=plain, objective=point.objective, streak=streak)
                return self._judged(replace(state, value=point.value), point.tally.misfit, before)
            refused = True
            del point, Z, turned
        return self._judged(replace(state, value=before), tally.misfit, None)

    def _visit(self, Z: Pair, objective: Objective, last: Tally | None = None) -> Point:
        moments = None
        if objective.adapts:
            moments = self.problem.moments(Z, grams=bool(objective.unobserved))
            objective = objective if last is None else objective.learned_from(last, moments)
        return Point(self.problem, objective, Z, moments, self.settings.inner_tol)

    def _step_two(self, Z: Pair, changes: Pair, of_rows: np.ndarray, least: float) -> Pair:
        sums = of_rows, inner_products(Z.cols, changes.cols)
        old, new = zip(*(step_two(products, self.rank, least) for products in sums), strict=True)
        return self.problem.map(combine, old, Z, new, changes)

    def _proposals(self, state: RidgeState, plain: Pair) -> Iterator[Pair]:
        """Step II's result with momentum, then without it, then ever nearer the iterate."""
        if state.streak:
            push = min((state.streak + 1) / (state.streak + 4), _MOST_MOMENTUM)
            yield self.problem.map(combine, 1 + push, plain, -push, state.plain)
        yield plain
        for halving in range(1, _HALVINGS + 1):
            yield self.problem.map(combine, 0.5**halving, plain, 1 - 0.5**halving, state.Z)

    def _judged(self, state: RidgeState, misfit: float, before: float | None) -> RidgeState:
        """The stopping rules. ``before`` is the last value, or None if no step could lower it."""
        rmse = self.problem.view.scale * math.sqrt(misfit / self.problem.total)
        state = replace(state, rmse=rmse, iteration=state.iteration + 1)
        gain = abs(1 - state.value / before) if before else 0.0
        if state.objective.next_stage is not None:
            return replace(state, descend=gain < _STAGE_GAIN)
        if before is None or (self._trial and state.objective.collapsed):
            return replace(state, stop=StopReason.SMALL_STEP)
        tol = self.settings.tol
        if tol is None or self._trial:
            tol = state.objective.tolerance(state.iteration, self._trial)
        calm = state.calm + 1 if gain < tol else 0
        return replace(state, calm=calm, stop=StopReason.SMALL_CHANGE if calm == 2 else None)

    def record(self, state: RidgeState) -> dict[str, Any]:
        """``docs/checkpoints.md`` describes the keys."""
        arrays = dict(zip(("R", "C", "plain_R", "plain_C"), (*state.Z, *state.plain), strict=True))
        counts = {name: getattr(state, name) for name in _PLAIN_FIELDS}
        return arrays | counts | {"objective": state.value} | self._beliefs(state)

    def restore(self, record: dict[str, Any]) -> RidgeState:
        Z, plain = (self.problem.pair(record[name + "R"], record[name + "C"]) for name in ("", "plain_"))
        counts = {name: record[name] for name in _PLAIN_FIELDS}
        return RidgeState(Z, plain, self.objective.restored(record), value=record["objective"], **counts)

    def _beliefs(self, state: RidgeState) -> dict[str, Any]:
        pattern = self.problem.pattern
        return state.objective.record() | ({} if pattern is None else {"basis": pattern.basis})

    def learned(self, state: RidgeState) -> dict[str, Any] | None:
        """For a fit that goes on from this one, with another setting or with all entries."""
        return self._beliefs(state) | {"C": state.Z.cols} if state.objective.learns else None

    def result(self, state: RidgeState) -> Result:
        return self.answers.result(state.Z, state.objective, state.rmse, state.value)

    latest = result

    def finish(self, state: RidgeState) -> Result:
        """Solve exactly for the user's rows, so that folding one in gives its factors back."""
        self._point, objective = None, state.objective
        while objective.next_stage is not None:
            objective = objective.next_stage
        solve = best_columns if self.problem.view.transposed else best_rows
        return self.answers.final(solve(self.problem, objective, state.Z), objective, state.value)

    def held_out_rmse(self, state: RidgeState) -> float:
        self._point = None
        return self.problem.view.scale * self.problem.rmse(state.Z, self.answers.limits, held=True)


_PLAIN_FIELDS = ("descend", "rmse", "streak", "calm", "iteration", "stop")


def step_two(products: np.ndarray, rank: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """``ColNorm(ColNorm(P) + ColNorm(A)) · (‖P‖/2 + ‖A‖)`` as multiples of P and of the change ``A − P/2``.

    ``products`` are those of the two, by lane. A bias takes its change as it is.
    """
    pp, pc, cc = products[:, :rank]
    pa, p, a = pp / 2 + pc, np.sqrt(pp), np.sqrt(np.maximum(pp / 4 + pc + cc, 0))
    old, new = np.ones((2, products.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A strong penalty drives lanes to zero. Kept just alive, they can grow under a weaker one.
        length = np.maximum(p / 2 + a, least) / np.sqrt(2 + 2 * pa / (p * a))
        # Where A has turned against P that length would run away, and P/2 + A is the step.
        aligned = (pa > 0) & np.isfinite(length) & (a > 1e-3 * p)
        new[:rank] = np.where(aligned, length / a, 1.0)
        old[:rank] = np.where(aligned, length / p + new[:rank] / 2, 1.0)
    return old, new
