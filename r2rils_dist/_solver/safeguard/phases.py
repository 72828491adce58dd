"""One iteration of each phase of a round: the next estimate, and the state with the round moved on."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..determined import oversampling
from ..exact.inner import MOST_AUTO_STEPS
from ..exact.problem import Problem
from ..exact.stopping import ROUNDING
from ..tangent import LowRank
from .damped import FIRST_DAMPING, damped_step
from .stalled import is_scarce
from .state import Phase, Rescuing, Round
from .variational import sweeps

# Variational Bayes takes the noise for larger than its estimate, by a factor called the temperature, so that
# no component fits a few entries only. The excess is cut each time that the noise ceases to fall.
_HOTTEST, _COOLING, _NOISE_FALLS = 1.3, (1.0, 0.7, 0.4, 0.0), 0.9
_MOST_VARIATIONAL = 40

# The shrinkage is a share, its level, of the spectral norm that the residual would have if it were noise.
# The level falls in each iteration, and faster once an iteration gains little.
FIRST_LEVEL, _LEAST_LEVEL = 0.3, 1e-4
_FALL, _SETTLED_FALL, _SETTLED_GAIN = 0.95, 0.7, 3e-2

# With scarce entries, a solve that needs more LSQR steps than this is chasing what they do not determine.
_MOST_SCARCE_STEPS = 100


def variational_iteration(problem: Problem, state: Rescuing) -> tuple[LowRank, Rescuing]:
    at = state.round
    assert at.beliefs is not None
    # At a temperature near the oversampling, the estimate of the noise would grow without end.
    hottest = min(math.sqrt(max(oversampling(problem.engine.matrix, problem.rank), 1.0)), _HOTTEST)
    beliefs, estimate = sweeps(problem.engine, at.beliefs, 1 + (hottest - 1) * _COOLING[at.stalls])
    variances, noise = beliefs.variances, beliefs.noise
    has_stalled = noise > _NOISE_FALLS * at.beliefs.noise
    at = at._replace(beliefs=beliefs, stalls=at.stalls + has_stalled, age=at.age + 1)

    # On a coherent matrix the sweeps, which scale its lines, stay faster than least squares to the end.
    is_done = beliefs.are_safe and (has_stalled or not beliefs.are_coherent)
    is_exact = math.sqrt(noise) < ROUNDING / 100 * problem.scaled_size
    if is_done or is_exact or at.stalls == len(_COOLING) or at.age == _MOST_VARIATIONAL:
        # A damped step holds weak components back most, which those that are safe do not need.
        lighter = float(variances[-1] / variances.mean()) if beliefs.are_safe else 1.0
        at = Round(Phase.POLISHING, damping=FIRST_DAMPING * lighter)
    return estimate, replace(state, round=at, awake=int(np.count_nonzero(variances > noise)))


def damped_iteration(problem: Problem, state: Rescuing, origin: LowRank) -> tuple[LowRank, Rescuing]:
    """Of shrinking, or at level 0 of a polish."""
    at, matrix = state.round, problem.engine.matrix
    error = min(state.rmse / problem.size, 1.0) * problem.scaled_size
    shrinkage = at.level * error * sum(math.sqrt(matrix.n_entries / side) for side in matrix.shape)
    most_steps = _MOST_SCARCE_STEPS if is_scarce(problem) else MOST_AUTO_STEPS
    inner = state.effort, problem.settings.inner_tol, problem.rounding, most_steps
    estimate, gain, damping, effort = damped_step(problem.engine, origin, shrinkage, at.damping, *inner)
    level = at.level * (_SETTLED_FALL if gain < _SETTLED_GAIN else _FALL)
    at = at._replace(level=level, damping=damping, age=at.age + 1)
    if at.phase == Phase.SHRINKING and level < _LEAST_LEVEL:
        at = Round(Phase.POLISHING, damping=damping)
    return estimate, replace(state, round=at, effort=effort)
