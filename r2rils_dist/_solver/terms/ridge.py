"""One ridge for all lanes. ``factors.py`` states the objective."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..factors import BIAS_PENALTY
from ..fitted import Side
from ..lanes import Lanes, Masses
from .protocol import Moments, Objective, Outset, Prior, StepEffort, Tally

# From this ridge up, a row's Gram matrix with its penalty is near a diagonal, and a second LSQR step gains
# less than it costs. A weaker ridge takes more steps, which need an elimination that is linear.
STRONG_RIDGE = 0.25
_MOST_STEPS = 50
# From a cold start a weak ridge stalls in poor minima. So it is approached in stages: from the first level,
# down by a constant factor, and in one step from below the last level.
_FIRST_LEVEL, _LEVEL_STEP, _LAST_LEVEL = 0.3, 4.0, 1e-5
_LEAST_RIDGE = 1e-9  # stands in for 0: Step I needs a unique solution
_BEYOND_THE_EDGE = 1.2  # the largest component of noise varies a little from sample to sample
# Under a weak ridge they swell to some times that. Three within a share of one another are a plateau, and
# one that stands clear of it is no noise.
_HIGHEST_PLATEAU, _FLAT, _CLIFF = 3.0, 0.8, 1.8


@dataclass(frozen=True, eq=False)
class RidgeObjective:
    lanes: Lanes
    masses: tuple[Masses, Masses]
    nominal_ridge: float
    ridge: float  # the level now in force
    bias_penalties: tuple[float, float] = (BIAS_PENALTY, BIAS_PENALTY)

    learns = adapts = False
    unobserved = 0.0
    collapsed = False

    def opening(self, outset: Outset) -> Self:
        staged = outset.cold and self.ridge < _FIRST_LEVEL / _LEVEL_STEP
        return replace(self, ridge=_FIRST_LEVEL) if staged else self

    @property
    def effort(self) -> StepEffort:
        steps = math.ceil(STRONG_RIDGE / max(self.ridge, STRONG_RIDGE / _MOST_STEPS))
        return StepEffort(exact=steps > 1, lsqr_steps=steps)

    @property
    def next_stage(self) -> Self | None:
        if self.ridge <= self.nominal_ridge:
            return None
        level = self.ridge / _LEVEL_STEP
        return replace(
            self, ridge=level if level > max(self.nominal_ridge, _LAST_LEVEL) else self.nominal_ridge
        )

    def tolerance(self, iteration: int, trial: bool) -> float:
        """A high rank has many weak lanes, which settle slowly and hardly move a prediction."""
        if trial:
            return 5e-4
        return 1e-4 * (1 if self.effort.exact else min(max(self.lanes.width / 16, 1), 4))

    def priors(self) -> tuple[Prior, Prior]:
        root = min(max(self.ridge, _LEAST_RIDGE), 1 / _LEAST_RIDGE) * self.lanes.factors
        rows, cols = (
            Prior(np.stack([root, 0 * root, penalty * self.lanes.bias(side)]))
            for side, penalty in enumerate(self.bias_penalties)
        )
        return rows, cols

    def value(self, tally: Tally) -> float:
        return tally.misfit + penalty_of(self.priors(), tally.moments)

    def learned_from(self, last: Tally, moments: tuple[Moments, Moments]) -> Objective:
        return self

    def balances_at(self, iteration: int) -> bool:
        return not self.effort.exact and iteration & (iteration - 1) == 0

    def supported(self, sizes: np.ndarray, edge: float) -> int:
        """The ridge has taken the same amount from each component. Those fitted to noise form a plateau."""
        rows, cols = (side.lines @ np.sqrt(side.mass) / side.total for side in self.masses)
        sizes = sizes[sizes > 0.1 * edge]
        count = int(np.count_nonzero(sizes + self.ridge * math.sqrt(rows * cols) > _BEYOND_THE_EDGE * edge))
        for k in range(1, len(sizes) - 2):
            plateau = sizes[k + 2] > _FLAT * sizes[k] and sizes[k] < _HIGHEST_PLATEAU * edge
            if plateau and (sizes[k - 1] > _CLIFF * sizes[k] or count <= k):
                return max(min(count, k), int(np.count_nonzero(sizes > _CLIFF * sizes[k])))
        return count

    def fitted(self) -> tuple[Side, Side, float | None]:
        return *plain_sides(self.lanes, self.priors()), None

    def record(self) -> dict[str, Any]:
        return {"level": self.ridge}

    def restored(self, record: dict[str, Any]) -> Self:
        return replace(self, ridge=record["level"])


def penalty_of(priors: tuple[Prior, Prior], moments: tuple[Moments, Moments]) -> float:
    return sum(
        float(np.vdot(prior.penalty, side.squares[:3])) for prior, side in zip(priors, moments, strict=True)
    )


def plain_sides(lanes: Lanes, priors: tuple[Prior, Prior]) -> tuple[Side, Side]:
    rows, cols = (Side(lanes.unpadded(prior.penalty), lanes.biased[k]) for k, prior in enumerate(priors))
    return rows, cols
