"""What the safeguard does once it has taken over.

It works in rounds. A round begins from the best estimate so far, smooths the problem in one of two ways,
lets the smoothing go, and polishes what it has found with damped steps:

* variational Bayes, which recovers matrices from very few entries;
* damped steps under a falling nuclear-norm penalty ("shrinking"), which suits banded sampling.

The rounds end with an exact fit, with a minimum that leaves no doubt, or when their iterations or passes are
spent. The best estimate is then polished until a stopping rule is met, or else the fit has stalled.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np

from ..._report import StopReason
from ..exact.inner import Effort
from ..exact.problem import Problem
from ..exact.stopping import EXACT_FIT
from ..tangent import LowRank
from .headway import Headway
from .phases import FIRST_LEVEL, damped_iteration, variational_iteration
from .stalled import is_scarce
from .state import Phase, Rescuing, Round
from .variational import first_beliefs

log = logging.getLogger("r2rils_dist.solver")

_WAYS = (Phase.VARIATIONAL, Phase.SHRINKING, Phase.SHRINKING)  # of the rounds, in turn
_LAST_ROUND_BEGINS = 210  # so that the default max_iter leaves room to end it; a first round may begin later
_MOST_PASSES = 500  # after which no round begins, unless the matrix is small enough for factorised solves
_HASTE = 3  # how many times sooner a long shot is given up
_USEFUL = 0.5  # an error against the entries' size; a round keeps nothing of an estimate above it
_SAME_VALUE = 1e-5  # two rounds whose errors agree to this share have found one minimum
_EASY = 30.0  # the condition of the solves; random sampling stays below it, and banded sampling does not


def rescue(problem: Problem, state: Rescuing) -> Rescuing:
    """One iteration of the safeguard."""
    origin, began = state.estimates.last, problem.engine.passes
    if state.round.phase == Phase.BETWEEN:
        origin, at = _next_round(problem, state)
        effort = Effort(factorised=state.effort.factorised)
        state = replace(state, estimates=state.estimates._replace(rmse=math.inf), round=at, effort=effort)
    headway = state.headway if state.round.age else Headway()  # each phase is judged by its own progress

    if is_variational := state.round.phase == Phase.VARIATIONAL:
        estimate, state = variational_iteration(problem, state)
    else:
        estimate, state = damped_iteration(problem, state, origin)

    estimates = problem.judged(state.estimates, estimate)
    passes = problem.engine.passes - began
    state = replace(state, estimates=estimates, passes=state.passes + passes)
    step, cost = estimates.step, 0 if state.effort.factorised else passes
    if _is_a_long_shot(problem, state):  # ever shorter steps lead to a minimum, but it is of no use
        step, cost = math.inf, _HASTE * cost
    state = replace(state, headway=headway.after(state.rmse / problem.size, step, cost))
    if is_variational and state.rmse > EXACT_FIT * problem.size:  # slow sweeps are no sign of a minimum
        return _with_stop(state, None)
    return _reviewed(problem, state)


def _reviewed(problem: Problem, state: Rescuing) -> Rescuing:
    """Only an exact fit or the last polish of the best estimate ends the run. Another ends its round."""
    phase, stop = state.round.phase, state.stop or (StopReason.STALLED if state.headway.is_lost else None)
    if stop == StopReason.EXACT_FIT or phase == Phase.SETTLING:
        return _with_stop(state, stop)
    if stop and phase == Phase.POLISHING and state.round.age:
        state = replace(state, round=Round(), found=(*state.found, state.rmse / problem.size))
        is_best = state.rmse <= state.estimates.best_rmse * (1 + _SAME_VALUE)
        if is_best and (_rounds_are_over(problem, state) or _is_beyond_doubt(problem, state)):
            return _with_stop(state, stop)
    return _with_stop(state, None)


def _with_stop(state: Rescuing, stop: str | None) -> Rescuing:
    return replace(state, estimates=state.estimates._replace(stop=stop))


def _is_a_long_shot(problem: Problem, state: Rescuing) -> bool:
    """From scarce entries, a recovery comes in the first round and with a steadily falling error."""
    return is_scarce(problem) and not state.effort.factorised


def _rounds_are_over(problem: Problem, state: Rescuing) -> bool:
    found = sorted(state.found)
    twice = len(found) > 1 and found[1] <= found[0] * (1 + _SAME_VALUE)
    spent = state.iteration > _LAST_ROUND_BEGINS or (
        state.passes > _MOST_PASSES and not state.effort.factorised
    )
    is_trial = problem.held_share > 0  # which has only to rank its setting, and gets one round
    return bool(found) and (twice or spent or is_trial or _is_a_long_shot(problem, state))


def _is_beyond_doubt(problem: Problem, state: Rescuing) -> bool:
    """Whether this is a minimum of randomly sampled entries, with every component above the noise."""
    is_easy = not state.effort.factorised and state.effort.condition < _EASY
    return state.stop is not None and is_easy and state.awake == problem.rank


def _next_round(problem: Problem, state: Rescuing) -> tuple[LowRank, Round]:
    """Where the next round begins, or the last polish if there is none."""
    number, best, size = len(state.found), state.estimates.best, problem.scaled_size
    if _rounds_are_over(problem, state):
        return best, Round(Phase.SETTLING)

    way = _WAYS[number % len(_WAYS)]
    log.debug("Iteration %d: round %d of the safeguard is %s.", state.iteration, number + 1, way)
    # The weaker components are the ones that go astray, and kept they would lead to the same place.
    (n, r), V = best.Q.shape, best.Q.copy()
    kept = r // 2 if state.estimates.best_rmse < _USEFUL * problem.size else 0
    V[:, kept:] = np.random.default_rng([state.seed, number]).standard_normal((n, r - kept))
    if way == Phase.VARIATIONAL:
        return best, Round(way, beliefs=first_beliefs(problem.engine, V, size))
    even = np.full_like(best.P, size * math.sqrt(n / r))  # a damped step reads only its column norms
    return LowRank(even, np.linalg.qr(V)[0]), Round(way, level=FIRST_LEVEL)
