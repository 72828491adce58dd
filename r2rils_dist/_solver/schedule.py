"""How the loop goes about an objective: its stages, the effort of Step I, when to balance and to stop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from .terms.learned import LearnedPrior, OpeningRidge
from .terms.objective import Prior
from .terms.ridge import RidgePrior

# From this ridge up, a row's Gram matrix with its penalty is near a diagonal, and a second LSQR step gains
# less than it costs. A weaker ridge takes more steps, which need an elimination that is linear.
STRONG_RIDGE = 0.25
_MOST_RIDGE_STEPS, _MOST_ASKED_STEPS = 50, 1000
# From a cold start a weak ridge stalls in poor minima. So it is approached in stages: from the first level,
# down by a constant factor, and in one step from below the last level.
_FIRST_LEVEL, _LEVEL_STEP, _LAST_LEVEL = 0.3, 4.0, 1e-5

# Under a learned prior, a small fit can afford a tighter tolerance: the entries times the width, over the
# third of these.
_TIGHTEST, _LOOSEST, _WORK_FOR_TOLERANCE = 1e-4, 5e-4, 4e11
_TRIAL_TOL, _DOUBLED_AFTER = 1.5e-3, 15
_LOUD, _QUIET = 0.5, 0.1  # the noise against the spread; below each, Step I needs more effort
_MOST_EXACT_LANES, _MOST_LEARNED_STEPS = 32, 10


class StepEffort(NamedTuple):
    """How hard Step I works."""

    exact: bool  # whether a row is eliminated through its Gram matrix
    row_steps: int = 1  # of conjugate gradients, if not
    lsqr_steps: int = 1
    lsqr_tol: float = 0.1


class InitialEstimates(NamedTuple):
    """What the start has found."""

    spread: float  # of what the biases leave of the entries
    bias_penalties: tuple[float, float]
    cold: bool  # whether the columns' span was not given
    continues: bool  # whether the columns are those of an earlier fit


@dataclass(frozen=True, eq=False)
class Schedule:
    """The plainest schedule: one stage, a rough Step I, and no balancing. ``prior`` is that in force."""

    goal: Prior  # that of the last stage
    trial: bool  # which has only to rank its candidate, and so ends sooner
    tol: float | None = None  # these two are the user's
    inner_tol: float | None = None

    learns_scales = False  # whether the start must estimate the biases' penalties and the spread

    def opening(self, estimates: InitialEstimates) -> Prior:
        """The prior under which a fit begins."""
        return self.goal

    def next_stage(self, prior: Prior) -> Prior | None:
        """Where this prior only leads up to the goal, the next on the way."""
        return None

    def balances(self, prior: Prior, iteration: int) -> bool:
        """Whether the factors are turned into the pair of least penalty; see ``penalised/balance.py``."""
        return False

    def gives_up(self, prior: Prior) -> bool:
        """Whether to stop although the value still falls."""
        return False

    def effort(self, prior: Prior) -> StepEffort:
        if self.inner_tol is None:
            return self.own_effort(prior)
        return StepEffort(exact=True, lsqr_steps=_MOST_ASKED_STEPS, lsqr_tol=self.inner_tol)

    def tolerance(self, iteration: int) -> float:
        """The relative change of the value at which a fit has converged."""
        return self.own_tolerance(iteration) if self.tol is None or self.trial else self.tol

    def own_effort(self, prior: Prior) -> StepEffort:
        return StepEffort(exact=False)

    def own_tolerance(self, iteration: int) -> float:
        return 5e-4 if self.trial else 1e-4


@dataclass(frozen=True, eq=False)
class RidgeSchedule(Schedule):
    goal: RidgePrior

    def opening(self, estimates: InitialEstimates) -> Prior:
        staged = estimates.cold and self.goal.ridge < _FIRST_LEVEL / _LEVEL_STEP
        return replace(self.goal, ridge=_FIRST_LEVEL) if staged else self.goal

    def next_stage(self, prior: Prior) -> Prior | None:
        if prior.ridge <= self.goal.ridge:
            return None
        level = prior.ridge / _LEVEL_STEP
        return replace(self.goal, ridge=level) if level > max(self.goal.ridge, _LAST_LEVEL) else self.goal

    def balances(self, prior: Prior, iteration: int) -> bool:
        return not self.own_effort(prior).exact and iteration & (iteration - 1) == 0

    def own_effort(self, prior: Prior) -> StepEffort:
        steps = math.ceil(STRONG_RIDGE / max(prior.ridge, STRONG_RIDGE / _MOST_RIDGE_STEPS))
        return StepEffort(exact=steps > 1, lsqr_steps=steps)

    def own_tolerance(self, iteration: int) -> float:
        """A high rank has many weak lanes, which settle slowly and hardly move a prediction."""
        plain = self.trial or self.own_effort(self.goal).exact
        return super().own_tolerance(iteration) * (1 if plain else min(max(self.goal.lanes.width / 16, 1), 4))


@dataclass(frozen=True, eq=False)
class ImplicitSchedule(Schedule):
    zero_weight: float = 1.0

    def balances(self, prior: Prior, iteration: int) -> bool:
        """Step I counts on the diagonal ``QᵀQ`` that balancing leaves."""
        return True

    def own_tolerance(self, iteration: int) -> float:
        """The ranking settles long before the objective does.

        Under a high ``zero_weight`` most of the value is beyond any fit, so its changes are a smaller share.
        """
        return 8e-3 if self.trial else 8e-4 * min(15 / self.zero_weight, 1)


@dataclass(frozen=True, eq=False)
class LearnedSchedule(Schedule):
    """The first step is taken under a plain ridge."""

    goal: LearnedPrior
    brief: bool = False  # a trial that only takes features away from a fit, which shows at once

    learns_scales = True

    def opening(self, estimates: InitialEstimates) -> Prior:
        return self.goal.opening(estimates.spread, estimates.bias_penalties, estimates.continues)

    def balances(self, prior: Prior, iteration: int) -> bool:
        """Only at first: a turn would mix lanes that have, or had in an earlier fit, priors of their own."""
        return isinstance(prior, OpeningRidge) and not prior.continues

    def gives_up(self, prior: Prior) -> bool:
        """Without noise, Algorithm 1 does better."""
        return self.trial and isinstance(prior, LearnedPrior) and prior.collapsed

    def own_effort(self, prior: Prior) -> StepEffort:
        loudness = math.sqrt(prior.noise) / prior.spread if isinstance(prior, LearnedPrior) else 1.0
        if loudness >= _QUIET:
            return StepEffort(exact=False, row_steps=1 if loudness >= _LOUD else 2)
        if self.goal.lanes.used_count > _MOST_EXACT_LANES:
            return StepEffort(exact=False, row_steps=4)
        return StepEffort(exact=True, lsqr_steps=min(math.ceil(_QUIET / loudness), _MOST_LEARNED_STEPS))

    def own_tolerance(self, iteration: int) -> float:
        """It rises with the work, and with the iterations: EM has a long tail that hardly shows."""
        if self.brief:
            return math.inf
        work = self.goal.masses[0].total * self.goal.lanes.width
        first = _TRIAL_TOL if self.trial else min(max(work / _WORK_FOR_TOLERANCE, _TIGHTEST), _LOOSEST)
        return first * (1 + (iteration / _DOUBLED_AFTER) ** 2)
