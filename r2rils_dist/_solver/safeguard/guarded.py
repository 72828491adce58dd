"""Algorithm 1 under the safeguard, which looks on from outside and takes over when it makes no headway.

Until then the iterates are the paper's. What follows is in ``rounds.py``.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from ..._engine.engine import Engine
from ..._report import StopReason
from ..exact.algorithm import AlgorithmOne
from ..exact.inner import Effort
from ..exact.problem import Problem
from ..exact.state import Record, Subspaces
from ..factors import Factors
from ..method import Result, Start
from ..settings import Settings
from ..tangent import LowRank
from .headway import HARD_SOLVE, Headway
from .rounds import Rounds
from .state import Rescuing, Round, Watched, record_of, state_of

log = logging.getLogger("r2rils_dist.solver")

# Iterations without progress that Algorithm 1 is allowed in its first turn, and in its second.
_FIRST_PATIENCE, _SECOND_PATIENCE = 20, 60
_WANDERS = 1.05  # the error against the least so far; below it a run is creeping into a poor minimum


def exact_method(
    engine: Engine, settings: Settings, rank: int, held_share: float = 0.0
) -> AlgorithmOne | Guarded:
    """The method of a fit without a ridge."""
    algorithm = AlgorithmOne(Problem(engine, settings, rank, held_share))
    return Guarded(algorithm) if settings.safeguard else algorithm


class Guarded:
    def __init__(self, algorithm: AlgorithmOne) -> None:
        self.rank, self.ridge, self.patience = algorithm.rank, algorithm.ridge, algorithm.patience
        self._algorithm, self._problem = algorithm, algorithm.problem
        self._rounds = Rounds(algorithm.problem)

    def start(self, start: Start, rng: np.random.Generator) -> Watched:
        first = self._algorithm.start(start, rng)
        return Watched(first.estimates, first.effort, first.seed, first.subspaces, Headway())

    def iterate(self, state: Watched | Rescuing) -> Watched | Rescuing:
        if isinstance(state, Rescuing):
            if state.paused is None or not state.found:
                return self._rounds.iterate(state)
            state = _second_turn(state, state.paused)
        new = self._algorithm.iterate(state)
        headway = state.headway.after(new.rmse / self._problem.size, new.estimates.step, new.effort.steps)
        state = Watched(new.estimates, new.effort, new.seed, new.subspaces, headway, state.found)
        return self._take_over(state) if _has_failed(state) else state

    def _take_over(self, state: Watched) -> Rescuing:
        if not state.found:
            log.info("No progress after %d iterations: the safeguard takes over.", state.iteration)
        resumes = not state.found and not self._problem.held_share and _wanders(state)
        estimates, paused = state.estimates._replace(stop=None), state.subspaces if resumes else None
        return Rescuing(estimates, state.effort, state.seed, state.headway, state.found, Round(), paused)

    def latest(self, state: Watched | Rescuing) -> Factors:
        return self._algorithm.latest(state)

    def result(self, state: Watched | Rescuing) -> Result:
        return self._algorithm.result(state)

    def finish(self, state: Watched | Rescuing) -> Result:
        return self._algorithm.finish(state)

    def held_out_rmse(self, state: Watched | Rescuing) -> float:
        return self._algorithm.held_out_rmse(state)

    def record(self, state: Watched | Rescuing) -> Record:
        return record_of(state)

    def restore(self, record: Record) -> Watched | Rescuing:
        return state_of(record)


def _has_failed(state: Watched) -> bool:
    """After a round has been tried, only an exact fit lets Algorithm 1 end the run."""
    if state.found:
        ended = state.stop is not None or state.headway.idle >= _SECOND_PATIENCE
        return ended and state.stop != StopReason.EXACT_FIT
    return state.stop in (None, StopReason.DIVERGED) and state.headway.idle >= _FIRST_PATIENCE


def _wanders(state: Watched) -> bool:
    """A run that wanders while its solves stay easy, as on a coherent matrix, often arrives in time."""
    easy = not state.effort.factorised and state.effort.steps < HARD_SOLVE
    return easy and state.rmse > _WANDERS * state.estimates.best_rmse and math.isfinite(state.headway.idle)


def _second_turn(state: Rescuing, subspaces: Subspaces) -> Watched:
    log.debug("Iteration %d: the safeguard lets Algorithm 1 go on.", state.iteration)
    estimates = state.estimates._replace(last=LowRank(np.zeros_like(subspaces.U), subspaces.V), rmse=math.inf)
    return Watched(estimates, Effort(), state.seed, subspaces, Headway(), state.found)
