"""Algorithm 1 under the safeguard, which looks on from outside and takes over when it makes no headway.

Until then the iterates are the paper's. What follows is in ``rounds.py``.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ..._engine.engine import Engine
from ..._options import Settings
from ..._report import StopReason
from ..exact.algorithm import AlgorithmOne
from ..exact.inner import MOST_AUTO_STEPS
from ..exact.problem import Problem
from ..exact.state import StateRecord
from ..method import Result, Start
from .headway import Headway
from .rounds import rescue
from .stalled import stall_warning
from .state import Rescuing, Watched, record_of, state_of

log = logging.getLogger("r2rils_dist.solver")

_WANDERS = 1.05  # the error against the least so far
# A solve has broken down if it takes this many times the steps of the last one, and this many at least.
_HARDER, _HARD = 5, 200


def exact_method(
    engine: Engine, settings: Settings, rank: int, held_share: float = 0.0
) -> AlgorithmOne | Guarded:
    """The method of a fit without a ridge."""
    algorithm = AlgorithmOne(Problem(engine, settings, rank, held_share))
    return Guarded(algorithm) if settings.safeguard else algorithm


class Guarded:
    def __init__(self, algorithm: AlgorithmOne) -> None:
        self.patience = algorithm.patience
        self._algorithm, self._problem = algorithm, algorithm.problem

    def start(self, start: Start, rng: np.random.Generator) -> Watched:
        first = self._algorithm.start(start, rng)
        return Watched(first.estimates, first.effort, first.seed, first.subspaces, Headway())

    def iterate(self, state: Watched | Rescuing) -> Watched | Rescuing:
        if isinstance(state, Rescuing):
            return rescue(self._problem, state)
        most_steps = _most_steps(state)
        new = self._algorithm.iterate(state, most_steps)
        if new.stop == StopReason.SMALL_CHANGE and new.rmse > _WANDERS * new.estimates.best_rmse:
            new = replace(new, estimates=new.estimates._replace(stop=None))  # two errors agree by chance
        headway = state.headway.after(new.rmse / self._problem.size, new.estimates.step, new.effort.steps)
        is_cut_short = new.effort.steps == most_steps < MOST_AUTO_STEPS
        if (headway.is_lost or is_cut_short) and new.stop in (None, StopReason.DIVERGED):
            log.info("No progress after %d iterations: the safeguard takes over.", new.iteration)
            return Rescuing(new.estimates._replace(stop=None), new.effort, new.seed, headway)
        return Watched(new.estimates, new.effort, new.seed, new.subspaces, headway)

    def ridge(self, state: Watched | Rescuing) -> float:
        return 0.0

    def latest(self, state: Watched | Rescuing) -> Result:
        return self._algorithm.latest(state)

    def result(self, state: Watched | Rescuing) -> Result:
        return self._algorithm.result(state)

    def finish(self, state: Watched | Rescuing) -> Result:
        result = self._algorithm.finish(state)
        if isinstance(state, Rescuing) and state.stop == StopReason.STALLED:
            return result._replace(warnings=(stall_warning(self._problem, state), *result.warnings))
        return result

    def held_out_rmse(self, state: Watched | Rescuing) -> float:
        return self._algorithm.held_out_rmse(state)

    def record(self, state: Watched | Rescuing) -> StateRecord:
        return record_of(state)

    def restore(self, record: StateRecord) -> Watched | Rescuing:
        return state_of(record)


def _most_steps(state: Watched) -> int:
    if not state.iteration:
        return MOST_AUTO_STEPS
    return min(max(_HARDER * state.effort.steps, _HARD), MOST_AUTO_STEPS)
