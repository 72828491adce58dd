"""A whole job: the search for what the user left open, the final fit, and its restarts.

The ledger is replaced in one assignment after each piece of work. So it is whole whenever the job is cut
short, and a job that begins with an earlier ledger goes on exactly as the first one would have.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._engine.plan import TooLittleMemory
from .._report import Iteration, StopReason
from .._solver.method import Method, Result, Start, stop_reason
from .diagnostics.new_strays import has_new_strays
from .kinds import KINDS, Kind, Workspace, kind_asked_for
from .kinds.robust import robust_kinds
from .ledger import Anchor, Attempt, Leader, Ledger
from .search.loss import with_best_loss
from .search.trials import TRIAL_ITERATIONS, Candidate, KindName, Score
from .validation import Validation

log = logging.getLogger("r2rils_dist.solver")


class Outcome(NamedTuple):
    result: Result
    candidate: Candidate
    stop_reason: StopReason
    blend: Any = None  # what the lists add to the factors' scores


class _CallbackStop(Exception):
    pass


class Job:
    def __init__(self, workspace: Workspace, ledger: Ledger, validation: Validation | None = None) -> None:
        self.workspace, self.engine, self.settings = workspace, workspace.engine, workspace.settings
        self.ledger, self._validation = ledger, validation
        self._kinds = {"squared": {name: kind(workspace) for name, kind in KINDS.items()}}
        self._began = time.monotonic() - (ledger.history[-1].seconds if ledger.history else 0)
        self._latest: tuple[Candidate, Callable[[], Result]] | None = None
        self.engine.passes = ledger.history[-1].passes if ledger.history else 0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def run(self, observe: Callable[[Iteration], bool], keep: Callable[[], None]) -> Outcome:
        """``observe`` sees each iteration, and ends the job if true. ``keep`` follows a fit's last one."""
        self._observe, self._keep = observe, keep
        try:
            name = kind_asked_for(self.settings, self.engine.matrix)
            candidate = with_best_loss(
                lambda loss, trial: self._kinds_under(loss)[name].choose(trial),
                self._trial,
                self.settings.loss,
                partial(has_new_strays, self.workspace.init.model, self.engine.matrix),
            )
            if self.ledger.scores:
                log.info("Chose %s.", candidate)
            if self.ledger.lists is None:
                lists = self._kind(candidate).choose_lists(candidate, self.ledger)
                self.ledger = self.ledger if lists is None else replace(self.ledger, lists=lists)
            outcome: Outcome | None = self._fit(candidate)
        except _CallbackStop:
            keep()
            outcome = self.so_far(StopReason.CALLBACK)
        assert outcome is not None
        return outcome._replace(blend=self._kind(outcome.candidate).blend(outcome.result, self.ledger))

    def so_far(self, reason: StopReason) -> Outcome | None:
        """The best answer that needs no further pass."""
        if self._latest is None:
            return None
        candidate, latest = self._latest
        result = self.ledger.leader.result if self.ledger.leader else latest()
        return Outcome(min(result, self.ledger.best or result, key=_objective), candidate, reason)

    def _kind(self, candidate: Candidate) -> Kind:
        return self._kinds_under(candidate.loss)[candidate.kind]

    def _kinds_under(self, loss: str) -> dict[KindName, Kind]:
        if loss not in self._kinds:
            self._kinds[loss] = robust_kinds(self.workspace)
        return self._kinds[loss]

    def _trial(self, candidate: Candidate) -> Score:
        for score in self.ledger.scores:
            if score.candidate == candidate:
                return score
        kind, most = self._kind(candidate), min(self.settings.max_iter, TRIAL_ITERATIONS)
        try:
            method = kind.method(candidate, self.ledger, trial=True)
        except TooLittleMemory as refusal:
            if not self.ledger.scores and "pattern" not in candidate.features:
                raise
            self.workspace.shortfalls.append(f"The trial of {candidate} was left out. {refusal}")
            score = Score(candidate, math.inf, math.inf, candidate.ridge or 0.0)
            self.ledger = replace(self.ledger, scores=(*self.ledger.scores, score))
            return score
        state, reason = self._iterate(candidate, method, 0, most, "search")

        result, shelve = method.result(state), self.engine.shelf.put
        score, learned, directions = kind.score(candidate, method, state, result)
        factors = self._set_aside(candidate, result).factors
        if reason == StopReason.MAX_ITER and most < TRIAL_ITERATIONS:
            score = score._replace(cut_short_at=most)
        figure = f"error {score.rmse:.6g}" if score.ndcg is None else f"NDCG {score.ndcg:.4f}"
        log.info("Tried %s: %s on held-out entries.", candidate, figure)
        ledger, anchor = self.ledger, self.ledger.anchor
        if anchor is None or kind.leads(score, ledger.scores[anchor.score]):
            start = Start(V=factors.Q, col_bias=factors.col_bias, learned=learned)
            anchor = Anchor(len(ledger.scores), start).with_columns(shelve)
        directions = ledger.directions if directions is None else shelve(directions)
        self.ledger = replace(
            ledger, scores=(*ledger.scores, score), anchor=anchor, directions=directions, run=None
        )
        return score

    def _start(self, candidate: Candidate, number: int) -> Start:
        if number:
            return Start(random=True)
        kind = self._kind(candidate)
        return kind.warm_start(candidate, self.ledger) or kind.given_start(candidate)

    def _set_aside(self, candidate: Candidate, result: Result) -> Result:
        """Only this stays of a fit that has ended, so that the next one has all the memory."""
        result = result.with_columns(self.engine.shelf.put)
        self._latest = candidate, lambda: result
        return result

    def _fit(self, candidate: Candidate) -> Outcome:
        kind = self._kind(candidate)
        method = kind.method(candidate, self.ledger, trial=False)
        if (units := self.engine.view.units) is not None:
            lines = "columns" if units.of_rows == self.engine.matrix.transposed else "rows"
            log.info("The %s are standardized: each is scaled by its own spread.", lines)
        while not self._settled(kind.same_minimum):
            self._attempt(candidate, method)
        assert self.ledger.best is not None
        reason = StopReason(min(self.ledger.attempts, key=_objective).stop_reason)
        return Outcome(self.ledger.best, candidate, reason)

    def _attempt(self, candidate: Candidate, method: Method) -> None:
        """The final fit from one more start."""
        number = len(self.ledger.attempts)
        state, reason = self._iterate(candidate, method, number, self.settings.max_iter, "fit")
        self._keep()
        result, leader = self._kind(candidate).finish(method, state), self.ledger.leader
        if leader is not None and self._validation is not None:
            error = self._validation.rmse(result)
            earlier = leader.result._replace(
                warnings=result.warnings, effective_rank=result.effective_rank, values=result.values
            )
            result = result._replace(objective=error) if error <= leader.rmse else earlier
        attempts = (*self.ledger.attempts, Attempt(result.objective, reason, state.iteration))
        if number < self.settings.restarts:
            result = self._set_aside(candidate, result)
        best = min(self.ledger.best or result, result, key=_objective)
        self.ledger = replace(self.ledger, attempts=attempts, best=best, run=None, leader=None)

    def _settled(self, same: float) -> bool:
        """Whether the starts are used up, or one was exact, or the best value has been seen twice."""
        attempts = sorted(self.ledger.attempts, key=_objective)
        if len(attempts) > self.settings.restarts or (
            attempts and attempts[0].stop_reason == StopReason.EXACT_FIT
        ):
            return True
        return len(attempts) > 1 and attempts[1].objective <= attempts[0].objective * (1 + same)

    def _iterate(
        self, candidate: Candidate, method: Method, number: int, most: int, stage: str
    ) -> tuple[Any, StopReason]:
        if self.ledger.run is None:
            rng = np.random.default_rng([self.settings.seed, number])
            state = method.start(self._start(candidate, number), rng)
        else:
            state = method.restore(self.ledger.run)
            self._latest = candidate, partial(method.result, state)
        while (reason := stop_reason(state, most)) is None:
            leader = self.ledger.leader
            if leader is not None and state.iteration - leader.iteration >= method.patience:
                return state, StopReason.VALIDATION
            state = method.iterate(state)
            self._record(candidate, method, state, stage)
        return state, reason

    def _record(self, candidate: Candidate, method: Method, state: Any, stage: str) -> None:
        leader, error, history = self.ledger.leader, None, self.ledger.history
        if self._validation is not None and stage == "fit":
            result = method.latest(state)
            error = self._validation.rmse(result)
            if leader is None or error < leader.rmse:
                result = result._replace(objective=error).with_columns(self.engine.shelf.put)
                leader = Leader(result, error, state.iteration)
            del result
        step = Iteration(
            len(history) + 1,
            stage,
            candidate.rank,
            method.ridge(state),
            state.rmse,
            error,
            self.engine.passes,
            self.seconds,
        )
        self.ledger = replace(self.ledger, history=(*history, step), run=method.record(state), leader=leader)
        self._latest = candidate, partial(method.result, state)
        if self._observe(step):
            raise _CallbackStop


def _objective(item: Result | Attempt) -> float:
    return item.objective
