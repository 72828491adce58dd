"""A whole job: the search for ridge and rank, the final fit, and its restarts.

The ledger is replaced in one assignment after each piece of work. So it is whole whenever the job is cut
short, and a job that begins with an earlier ledger goes on exactly as the first one would have.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.engine import Engine
from .._report import Iteration, StopReason
from .._solver.factors import Factors
from .._solver.method import Method, Result, Start, stop_reason
from .._solver.ridge.loop import Ridge
from .._solver.ridge.start import lifted
from .._solver.safeguard.flat import Exact
from .._solver.settings import Settings
from .ledger import Anchor, Attempt, Leader, Ledger, fields_of
from .search import Score, Search, held_share
from .validation import Validation

log = logging.getLogger("r2rils_dist.solver")

# A trial has only to rank its setting, so it ends sooner than the final fit.
_TRIAL_TOL, _TRIAL_ITERATIONS = 5e-4, 100
# Two starts whose objectives agree this closely have found one minimum.
_SAME_EXACT, _SAME_RIDGE = 1e-6, 1e-4


class Outcome(NamedTuple):
    result: Result
    rank: int
    ridge: float
    stop_reason: StopReason


class _CallbackStop(Exception):
    pass


class Job:
    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        ledger: Ledger,
        start_at: Callable[[int], Start],
        validation: Validation | None = None,
    ) -> None:
        """``start_at(rank)`` is the user's start."""
        self.engine, self.settings, self.ledger = engine, settings, ledger
        self._start_at, self._validation = start_at, validation
        self._began = time.monotonic() - (ledger.history[-1].seconds if ledger.history else 0)
        self._latest: tuple[Method, Any] | None = None
        engine.passes = ledger.history[-1].passes if ledger.history else 0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def run(self, observe: Callable[[Iteration], bool], keep: Callable[[], None]) -> Outcome:
        """``observe`` sees each iteration, and ends the job if true. ``keep`` follows a fit's last one."""
        self._observe, self._keep = observe, keep
        try:
            rank, ridge = self.settings.rank, self.settings.ridge
            if rank is None or ridge is None:
                rank, ridge = Search(self.engine.matrix, self.settings, self._trial).choose()
                log.info("Chose rank %d and ridge %g.", rank, ridge)
            return self._fit(rank, ridge)
        except _CallbackStop:
            keep()
            outcome = self.so_far(StopReason.CALLBACK)
            assert outcome is not None
            return outcome

    def so_far(self, reason: StopReason) -> Outcome | None:
        """The best answer that needs no further pass."""
        if self._latest is None:
            return None
        method, state = self._latest
        result = self.ledger.leader.result if self.ledger.leader else method.result(state)
        return Outcome(
            min(result, self.ledger.best or result, key=_objective), method.rank, method.ridge, reason
        )

    def _method(self, settings: Settings, rank: int, ridge: float, share: float) -> Method:
        if settings.is_exact(ridge):
            return Exact(self.engine, settings, rank, share)
        return Ridge(self.engine, settings, rank, ridge, share)

    def _trial(self, rank: int, ridge: float) -> Score:
        for score in self.ledger.scores:
            if (score.rank, score.ridge) == (rank, ridge):
                return score
        most = min(self.settings.max_iter, _TRIAL_ITERATIONS)
        settings = replace(self.settings, tol=_TRIAL_TOL, max_iter=most)
        method = self._method(settings, rank, ridge, held_share(self.engine.matrix, settings.rank))
        state, _ = self._iterate(method, self._warm_start(rank, ridge), 0, most, "search")

        result = method.result(state)
        rmse = method.held_out_rmse(state) if self.engine.view.held_share else result.rmse
        score = Score(rank, ridge, rmse if math.isfinite(rmse) else np.finfo(float).max.item(), result.rmse)
        log.info("Rank %d, ridge %g: error %.6g on held-out entries.", rank, ridge, rmse)
        scores, anchor = self.ledger.scores, self.ledger.anchor
        if anchor is None or scores[anchor.score].rank != rank or score.rmse < scores[anchor.score].rmse:
            anchor = Anchor(len(scores), np.ascontiguousarray(result.factors.Q), result.factors.col_bias)
        self.ledger = replace(self.ledger, scores=(*scores, score), anchor=anchor, run=None)
        return score

    def _warm_start(self, rank: int, ridge: float) -> Start:
        anchor = self.ledger.anchor
        source = self.ledger.scores[anchor.score] if anchor else None
        if anchor is None or source is None or source.rank != rank:
            return self._start_at(rank)
        if self.settings.is_exact(source.ridge) or self.settings.is_exact(ridge):
            return Start(V=anchor.Q)
        return Start(V=lifted(anchor.Q) if ridge < source.ridge else anchor.Q, col_bias=anchor.col_bias)

    def _fit(self, rank: int, ridge: float) -> Outcome:
        method = self._method(self.settings, rank, ridge, 0.0)
        while not self._settled(_SAME_EXACT if self.settings.is_exact(ridge) else _SAME_RIDGE):
            number = len(self.ledger.attempts)
            start = Start(random=True) if number else self._warm_start(rank, ridge)
            state, reason = self._iterate(method, start, number, self.settings.max_iter, "fit")
            self._keep()
            result, leader = method.finish(state), self.ledger.leader
            if leader is not None:
                error = self._validate(result.factors, ridge)
                result = result._replace(objective=error) if error <= leader.rmse else leader.result
            attempts = (*self.ledger.attempts, Attempt(result.objective, reason))
            best = min(self.ledger.best or result, result, key=_objective)
            self.ledger = replace(self.ledger, attempts=attempts, best=best, run=None, leader=None)
        assert self.ledger.best is not None
        reason = StopReason(min(self.ledger.attempts, key=_objective).stop_reason)
        return Outcome(self.ledger.best, rank, ridge, reason)

    def _settled(self, same: float) -> bool:
        """Whether the starts are used up, or one was exact, or the best value has been seen twice."""
        attempts = sorted(self.ledger.attempts)
        if len(attempts) > self.settings.restarts or (
            attempts and attempts[0].stop_reason == StopReason.EXACT_FIT
        ):
            return True
        return len(attempts) > 1 and attempts[1].objective <= attempts[0].objective * (1 + same)

    def _iterate(
        self, method: Method, start: Start, number: int, most: int, stage: str
    ) -> tuple[Any, StopReason]:
        if self.ledger.run is None:
            state = _contiguous(method.start(start, np.random.default_rng([self.settings.seed, number])))
        else:
            state = method.restore(self.ledger.run)
            self._latest = method, state
        while (reason := stop_reason(state, most)) is None:
            leader = self.ledger.leader
            if leader is not None and state.iteration - leader.iteration >= method.patience:
                return state, StopReason.VALIDATION
            state = _contiguous(method.iterate(state))
            self._record(method, state, stage)
        return state, reason

    def _validate(self, factors: Factors, ridge: float) -> float:
        assert self._validation is not None
        values, clip = self.engine.matrix.values, self.settings.clip and ridge > 0
        return self._validation.rmse(factors, (values.low, values.high) if clip else (-math.inf, math.inf))

    def _record(self, method: Method, state: Any, stage: str) -> None:
        leader, error = self.ledger.leader, None
        if self._validation is not None and stage == "fit":
            factors = method.latest(state)
            error = self._validate(factors, method.ridge)
            if leader is None or error < leader.rmse:
                leader = Leader(Result(factors, state.rmse, error), error, state.iteration)
        history = self.ledger.history
        step = Iteration(
            len(history) + 1,
            stage,
            method.rank,
            method.ridge,
            state.rmse,
            error,
            self.engine.passes,
            self.seconds,
        )
        self.ledger = replace(self.ledger, history=(*history, step), run=fields_of(state), leader=leader)
        self._latest = method, state
        if self._observe(step):
            raise _CallbackStop


def _objective(item: Result | Attempt) -> float:
    return item.objective


def _contiguous(state: Any) -> Any:
    """In the order in which a checkpoint gives arrays back: the bits of a matrix product depend on it."""
    strided = {
        k: v for k, v in fields_of(state).items() if isinstance(v, np.ndarray) and not v.flags.c_contiguous
    }
    return replace(state, **{name: np.ascontiguousarray(array) for name, array in strided.items()})
