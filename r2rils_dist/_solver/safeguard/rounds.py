"""What the safeguard does once it has taken over.

It works in rounds. A round begins from the best estimate so far, smooths the problem in one of two ways,
lets the smoothing go, and polishes what it has found with damped steps:

* variational Bayes, which recovers matrices from very few entries;
* damped steps under a falling nuclear-norm penalty ("shrinking"), which suits banded sampling.

The rounds end with an exact fit, or when the best value has been seen twice, or when their iterations are
spent. The best estimate is then polished until a stopping rule is met.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np

from ..._report import StopReason
from ..determined import oversampling
from ..exact.inner import Effort
from ..exact.problem import Problem
from ..tangent import LowRank
from .damped import damped_step
from .headway import Headway
from .state import Phase, Rescuing, Round
from .variational import first_beliefs, sweeps

log = logging.getLogger("r2rils_dist.solver")

_WAYS = (Phase.VARIATIONAL, Phase.SHRINKING, Phase.SHRINKING)  # of the rounds, in turn
_LAST_ROUND_BEGINS = 210  # so that the default max_iter leaves room to end it; a first round may begin later
_POLISHING_PATIENCE = 25  # iterations without progress
_SAME_VALUE = 1e-5  # two rounds whose errors agree to this share have found one minimum

# Variational Bayes takes the noise for larger than its estimate, by a factor called the temperature, so that
# no component fits a few entries only. The excess is cut each time that the noise ceases to fall.
_HOTTEST, _COOLING, _NOISE_FALLS = 1.3, (1.0, 0.7, 0.4, 0.0), 0.9
_MOST_VARIATIONAL = 40
_AWAKE = 1e3  # a component's variance against the noise's; with all of them above it, least squares is safe

# The shrinkage is a share, its level, of the spectral norm that the residual would have if it were noise.
# The level falls in each iteration, and faster once an iteration gains little.
_FIRST_LEVEL, _LEAST_LEVEL = 0.3, 1e-4
_FALL, _SETTLED_FALL, _SETTLED_GAIN = 0.95, 0.7, 3e-2


class Rounds:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._engine = problem, problem.engine

    def iterate(self, state: Rescuing) -> Rescuing:
        origin, before = state.estimates.last, state.estimates
        if state.round.phase == Phase.BETWEEN:
            origin, at = self._next_round(state)
            before = before._replace(rmse=math.inf)
            state = replace(
                state, estimates=before, round=at, effort=Effort(factorised=state.effort.factorised)
            )
        headway = state.headway if state.round.age else Headway()  # each phase is judged by its own progress
        if state.round.phase == Phase.VARIATIONAL:
            (estimate, at), effort = self._variational(state.round), state.effort
        else:
            estimate, at, effort = self._damped(origin, state)
        estimates = self._problem.judged(before, estimate)
        headway = headway.after(estimates.rmse / self._problem.size, estimates.step, effort.steps)
        return self._reviewed(replace(state, estimates=estimates, effort=effort, headway=headway, round=at))

    def _reviewed(self, state: Rescuing) -> Rescuing:
        """Only an exact fit or the last polish ends the run. Another stopping rule may end a round."""
        if state.stop == StopReason.EXACT_FIT or state.round.phase == Phase.SETTLING:
            return state
        polished = state.stop or state.headway.idle >= _POLISHING_PATIENCE
        if state.round.phase == Phase.POLISHING and state.round.age and polished:
            state = replace(state, round=Round(), found=(*state.found, state.rmse / self._problem.size))
        return replace(state, estimates=state.estimates._replace(stop=None))

    def _next_round(self, state: Rescuing) -> tuple[LowRank, Round]:
        """Where the next round begins, or the last polish if there is none."""
        found, best, size = sorted(state.found), state.estimates.best, self._problem.scaled_size
        twice = len(found) > 1 and found[1] <= found[0] * (1 + _SAME_VALUE)
        is_trial = self._problem.held_share > 0  # which has only to rank its setting, and gets one round
        if twice or (found and (is_trial or state.iteration > _LAST_ROUND_BEGINS)):
            return best, Round(Phase.SETTLING)

        way = _WAYS[len(found) % len(_WAYS)]
        log.debug("Iteration %d: round %d of the safeguard is %s.", state.iteration, len(found) + 1, way)
        # The weaker components are the ones that go astray, and kept they would lead to the same place.
        (n, r), V = best.Q.shape, best.Q.copy()
        V[:, r // 2 :] = np.random.default_rng([state.seed, len(found)]).standard_normal((n, r - r // 2))
        if way == Phase.VARIATIONAL:
            return best, Round(way, beliefs=first_beliefs(V, size))
        even = np.full_like(best.P, size * math.sqrt(n / r))  # a damped step reads only its column norms
        return LowRank(even, np.linalg.qr(V)[0]), Round(way, level=_FIRST_LEVEL)

    def _damped(self, origin: LowRank, state: Rescuing) -> tuple[LowRank, Round, Effort]:
        problem, at = self._problem, state.round
        (m, n), entries = self._engine.matrix.shape, self._engine.matrix.n_entries
        error = min(state.rmse / problem.size, 1.0) * problem.scaled_size
        shrinkage = at.level * (error * (math.sqrt(entries / m) + math.sqrt(entries / n)))
        inner = state.effort, problem.settings.inner_tol, problem.rounding
        estimate, gain, damping, effort = damped_step(self._engine, origin, shrinkage, at.damping, *inner)
        level = at.level * (_SETTLED_FALL if gain < _SETTLED_GAIN else _FALL)
        if at.phase == Phase.SHRINKING and level < _LEAST_LEVEL:
            return estimate, Round(Phase.POLISHING, damping=damping), effort
        return estimate, at._replace(level=level, damping=damping, age=at.age + 1), effort

    def _variational(self, at: Round) -> tuple[LowRank, Round]:
        assert at.beliefs is not None
        # At a temperature near the oversampling, the estimate of the noise would grow without end.
        hottest = min(math.sqrt(max(oversampling(self._engine.matrix, self._problem.rank), 1.0)), _HOTTEST)
        beliefs, estimate = sweeps(self._engine, at.beliefs, 1 + (hottest - 1) * _COOLING[at.stalls])
        stalls = at.stalls + (beliefs.noise > _NOISE_FALLS * at.beliefs.noise)
        awake = beliefs.variances.min() > _AWAKE * beliefs.noise
        if awake or stalls == len(_COOLING) or at.age + 1 == _MOST_VARIATIONAL:
            return estimate, Round(Phase.POLISHING)
        return estimate, at._replace(beliefs=beliefs, stalls=stalls, age=at.age + 1)
