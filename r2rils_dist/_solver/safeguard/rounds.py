"""What takes over when Algorithm 1 stalls, cycles or blows up.

It works in rounds. A round begins from the best estimate so far, smooths the problem in one of two ways,
lets the smoothing go, and polishes what it has found with damped steps:

* ``variational``: variational Bayes, which recovers matrices from very few entries;
* ``shrinking``: damped steps under a falling nuclear-norm penalty, which suits banded sampling.

If the first round brings no exact fit, ``exact.py`` may give Algorithm 1 a second turn. The rounds end with
an exact fit, or when the best value has been seen twice, or when their iterations are spent. The best
estimate is then polished until a stopping rule is met.
"""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

import numpy as np

from ..._engine.engine import Engine
from ..._report import StopReason
from ..determined import oversampling
from ..exact.inner import Effort
from ..tangent import LowRank
from .damped import FIRST_DAMPING, damped_step
from .headway import Watch
from .variational import Beliefs, first_beliefs, sweeps

log = logging.getLogger("r2rils_dist.solver")

# The phases: one of the first two, then the next two, for each round; and at last the fifth.
VARIATIONAL, SHRINKING = "variational", "shrinking"
POLISHING, BETWEEN = "polishing", "between"
SETTLING = "settling"
RESUMED = "resumed"  # Algorithm 1's second turn, after the first round

_WAYS = (VARIATIONAL, SHRINKING, SHRINKING)  # of the rounds, in turn
_LAST_ROUND_BEGINS = 210  # so that the default max_iter leaves room to end it; a first round may begin later
_POLISHING_PATIENCE = 25
_SAME_VALUE = 1e-5

# Variational Bayes runs a little hot, or a component may wake as a spike. At a temperature near the
# oversampling ratio the noise would feed itself. It is cooled each time that the noise ceases to fall.
_HOTTEST, _COOLING, _NOISE_FALLS = 1.3, (1.0, 0.7, 0.4, 0.0), 0.9
_MOST_VARIATIONAL = 40
_AWAKE = 1e3  # a component's variance against the noise's; with all of them above it, least squares is safe

# The level of the shrinkage is against the spectral norm that the residual would have if it were noise. It
# falls in each iteration, and faster once the objective has settled.
_FIRST_LEVEL, _LEAST_LEVEL = 0.3, 1e-4
_FALL, _SETTLED_FALL, _SETTLED_GAIN = 0.95, 0.7, 3e-2


class Rescue(NamedTuple):
    """The safeguard's state."""

    seed: int
    phase: str = BETWEEN
    found: tuple[float, ...] = ()  # the error at which each round ended
    age: int = 0  # iterations of this phase
    stalls: int = 0  # of variational Bayes
    beliefs: Beliefs | None = None
    level: float = 0.0  # of the shrinkage
    damping: float = FIRST_DAMPING


class Move(NamedTuple):
    """An estimate, and the state that goes with it."""

    estimate: LowRank
    rescue: Rescue
    effort: Effort


class Safeguard:
    """Errors are relative to ``size``, the root mean square of the entries as the engine sees them."""

    def __init__(
        self, engine: Engine, size: float, inner_tol: float | None, noise: float, brief: bool
    ) -> None:
        """A ``brief`` safeguard has one round."""
        self.engine, self.size, self.inner_tol, self.noise, self.brief = engine, size, inner_tol, noise, brief

    def step(self, at: Move, error: float) -> Move:
        """One iteration from ``at``, whose estimate has this error."""
        last, rescue, effort = at
        if rescue.phase == VARIATIONAL:
            return Move(*self._variational(rescue, last.Q.shape[1]), effort)
        (m, n), entries = self.engine.matrix.shape, self.engine.matrix.n_entries
        spectral_norm = min(error, 1.0) * self.size * (math.sqrt(entries / m) + math.sqrt(entries / n))
        estimate, gain, damping, effort = damped_step(
            self.engine,
            last,
            rescue.level * spectral_norm,
            rescue.damping,
            effort,
            self.inner_tol,
            self.noise,
        )
        level = rescue.level * (_SETTLED_FALL if gain < _SETTLED_GAIN else _FALL)
        rescue = rescue._replace(level=level, damping=damping, age=rescue.age + 1)
        if rescue.phase == SHRINKING and level < _LEAST_LEVEL:
            rescue = rescue._replace(phase=POLISHING, level=0.0, age=0)
        return Move(estimate, rescue, effort)

    def _variational(self, rescue: Rescue, rank: int) -> tuple[LowRank, Rescue]:
        assert rescue.beliefs is not None
        hottest = min(math.sqrt(max(oversampling(self.engine.matrix, rank), 1.0)), _HOTTEST)
        beliefs, estimate = sweeps(self.engine, rescue.beliefs, 1 + (hottest - 1) * _COOLING[rescue.stalls])
        stalls = rescue.stalls + (beliefs.noise > _NOISE_FALLS * rescue.beliefs.noise)
        awake = beliefs.variances.min() > _AWAKE * beliefs.noise
        if awake or stalls == len(_COOLING) or rescue.age + 1 == _MOST_VARIATIONAL:
            return estimate, rescue._replace(phase=POLISHING, beliefs=None, age=0)
        return estimate, rescue._replace(beliefs=beliefs, stalls=stalls, age=rescue.age + 1)

    def verdict(
        self, rescue: Rescue, error: float, watch: Watch, stop: str | None
    ) -> tuple[Rescue, str | None]:
        """Only an exact fit or the last polish ends the run. Another stopping rule may end a round."""
        if stop == StopReason.EXACT_FIT or rescue.phase == SETTLING:
            return rescue, stop
        if rescue.phase == POLISHING and rescue.age and (stop or watch.idle >= _POLISHING_PATIENCE):
            rescue = rescue._replace(phase=BETWEEN, found=(*rescue.found, error))
        return rescue, None

    def next_round(self, rescue: Rescue, best: LowRank, effort: Effort, iteration: int) -> Move:
        """Where the next round begins, or the last polish if there is none."""
        found, effort = sorted(rescue.found), Effort(factorised=effort.factorised)
        twice = len(found) > 1 and found[1] <= found[0] * (1 + _SAME_VALUE)
        if twice or (found and (self.brief or iteration > _LAST_ROUND_BEGINS)):
            return Move(best, Rescue(rescue.seed, SETTLING, rescue.found), effort)

        way = _WAYS[len(found) % len(_WAYS)]
        log.debug("Iteration %d: round %d of the safeguard is %s.", iteration, len(found) + 1, way)
        fresh = Rescue(rescue.seed, way, rescue.found)
        # The weaker components are the ones that go astray, and kept they would lead to the same place.
        (n, r), V = best.Q.shape, best.Q.copy()
        V[:, r // 2 :] = np.random.default_rng([rescue.seed, len(found)]).standard_normal((n, r - r // 2))
        if way == VARIATIONAL:
            return Move(best, fresh._replace(beliefs=first_beliefs(V, self.size)), effort)
        even = np.full_like(best.P, self.size * math.sqrt(n / r))  # only its column norms count
        return Move(LowRank(even, np.linalg.qr(V)[0]), fresh._replace(level=_FIRST_LEVEL), effort)
