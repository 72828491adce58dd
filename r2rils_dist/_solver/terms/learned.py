"""Priors that the fit learns, by variational EM.

The entries have the variance ``noise``. In lane k, line i has the prior ``N(centre_ik, τ_k)``, and is known
up to a Gaussian of the precision ``mass_i · slope_k + floor_k``. The value is the variational free energy,
in which a sum over a line's entries is replaced by its mass times the mean over all entries. Step I lowers
it by the factors, and ``learned_from`` by each of the other unknowns in turn, from small sums alone.

A line pays for the uncertainty of the other side: that is the linear part of its penalty. A lane that the
data does not support shrinks away.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..fitted import Side
from ..lanes import Lanes, Masses
from .centres import CentreRegression
from .protocol import Moments, Objective, Outset, Prior, StepEffort, Tally
from .ridge import RidgeObjective

_FIRST_ROUNDS = 3
# A small fit can afford a tighter tolerance: the entries times the width, over the third of these.
_TIGHTEST, _LOOSEST, _WORK_FOR_TOLERANCE = 1e-4, 5e-4, 4e11
_TRIAL_TOL, _DOUBLED_AFTER = 1.5e-3, 15
# The noise's standard deviation against ``spread``: below the first two, Step I needs more effort, and
# below the third the matrix may be exactly of low rank.
_LOUD, _QUIET, _COLLAPSED = 0.5, 0.1, 3e-3
_ROUNDING = 2e-7  # of a value in float32, in the solver's unit
_LEAST_TAU = 1e-4  # against the lane's natural size
_MOST_EXACT_LANES, _MOST_LSQR_STEPS = 32, 10


class Belief(NamedTuple):
    """What has been learned of one side, by lane."""

    tau: np.ndarray
    coefficients: np.ndarray  # of the centres
    slope: np.ndarray
    floor: np.ndarray
    mean: np.ndarray  # of the lines, each counted once for each of its entries


@dataclass(frozen=True, eq=False)
class LearnedObjective:
    lanes: Lanes
    masses: tuple[Masses, Masses]
    regressions: tuple[CentreRegression, CentreRegression]
    spread: float = 1.0  # of what the biases leave of the entries
    noise: float = 1.0
    beliefs: tuple[Belief, ...] = ()

    learns = adapts = True
    unobserved = 0.0
    next_stage = None

    def opening(self, outset: Outset) -> Objective:
        ridge = outset.spread
        return _Opening(
            self.lanes, self.masses, ridge, ridge, outset.bias_penalties, replace(self, spread=outset.spread)
        )

    def begun(self, tally: Tally) -> Self:
        """From an iterate under a plain ridge. The priors begin wide, so that no lane is lost early."""
        beliefs = []
        for side, (moments, regression) in enumerate(zip(tally.moments, self.regressions, strict=True)):
            tau = np.maximum(3 * moments.squares[2] / self.masses[side].size, 1e-2 * self._sizes(self.spread))
            zeros = np.zeros((len(regression.gram), self.lanes.width))
            beliefs.append(Belief(tau, zeros, 0 * tau, np.full_like(tau, np.inf), 0 * tau))
        noise = max(tally.misfit / self.masses[0].total, _ROUNDING**2)
        objective = replace(self, noise=noise, beliefs=tuple(beliefs))
        for round in range(_FIRST_ROUNDS):
            objective = objective._updated(tally.moments, priors_too=round == 0)
        return objective

    def learned_from(self, last: Tally, moments: tuple[Moments, Moments]) -> Self:
        noise = max(self._expected_misfit(last) / self.masses[0].total, _ROUNDING**2)
        return replace(self, noise=noise)._updated(moments, priors_too=True)

    def _updated(self, moments: tuple[Moments, Moments], priors_too: bool) -> Self:
        objective = self
        for side, other in (0, 1), (1, 0):
            belief, own, regression = objective.beliefs[side], moments[side], self.regressions[side]
            information = self._information(side, moments) + objective._doubt(other)
            mean = own.squares[3] / self.masses[side].total
            belief = belief._replace(slope=information / self.noise, floor=1 / belief.tau, mean=mean)
            if priors_too:
                W = regression.coefficients(own.by_features)
                scatter = regression.scatter(own.squares[2], own.by_features, W)
                tau = (scatter + self.masses[side].lines @ self._variances(side, belief)) / self.masses[
                    side
                ].size
                least = _LEAST_TAU * self._sizes(min(self.spread, 3 * math.sqrt(self.noise)))
                belief = belief._replace(tau=np.maximum(tau, least), coefficients=W)
            beliefs = list(objective.beliefs)
            beliefs[side] = belief
            objective = replace(objective, beliefs=tuple(beliefs))
        return objective

    def _sizes(self, spread: float) -> np.ndarray:
        """The variance of a lane that accounts for entries of this spread."""
        return np.where(self.lanes.factors > 0, spread, spread**2)

    def _variances(self, side: int, belief: Belief) -> np.ndarray:
        """For each bin of the masses."""
        return self.lanes.used(side) / (self.masses[side].mass[:, None] * belief.slope + belief.floor)

    def _mean_variance(self, side: int) -> np.ndarray:
        """Over the entries."""
        masses = self.masses[side]
        return masses.mass * masses.lines @ self._variances(side, self.beliefs[side]) / masses.total

    def _doubt(self, side: int) -> np.ndarray:
        """What this side's uncertainty adds to the other's penalty, for each unit of mass."""
        return self._mean_variance(side) * self.lanes.factors

    def _information(self, side: int, moments: tuple[Moments, Moments]) -> np.ndarray:
        """The mean square, over the entries, of what this side's lanes are multiplied by."""
        return moments[1 - side].squares[1] / self.masses[side].total * self.lanes.factors + self.lanes.bias(
            side
        )

    def _expected_misfit(self, tally: Tally) -> float:
        each = sum(self._mean_variance(side) @ self._information(side, tally.moments) for side in (0, 1))
        return tally.misfit + self.masses[0].total * float(each + self._doubt(0) @ self._doubt(1))

    def value(self, tally: Tally) -> float:
        """``exp(2 · free energy / entries)``, which changes in proportion to a squared error."""
        energy = self._expected_misfit(tally) / self.noise + self.masses[0].total * math.log(self.noise)
        for side, (belief, moments, masses) in enumerate(
            zip(self.beliefs, tally.moments, self.masses, strict=True)
        ):
            used = self.lanes.used(side) > 0
            scatter = self.regressions[side].scatter(
                moments.squares[2], moments.by_features, belief.coefficients
            )
            shares = self._variances(side, belief)[:, used] / belief.tau[used]
            energy += float(
                np.sum(scatter[used] / belief.tau[used] + masses.lines @ (shares - 1 - np.log(shares)))
            )
        return math.exp(min(energy / self.masses[0].total - 1, 700))

    def priors(self) -> tuple[Prior, Prior]:
        priors = []
        for side, belief in enumerate(self.beliefs):
            fixed = self.lanes.used(side) * self.noise / belief.tau
            priors.append(
                Prior(np.stack([0 * fixed, self._doubt(1 - side), fixed]), fixed * belief.coefficients)
            )
        return priors[0], priors[1]

    @property
    def ridge(self) -> float:
        """From the penalties of a line of the mean mass, in the lanes that hold the most."""
        means = [masses.total / masses.size for masses in self.masses]
        rows, cols = (
            (prior.penalty[1] * mass + prior.penalty[2])[: self.lanes.rank] / math.sqrt(mass)
            for prior, mass in zip(self.priors(), means, strict=True)
        )
        weights = np.sqrt(self.beliefs[0].slope * self.beliefs[1].slope)[: self.lanes.rank] + 1e-300
        return math.exp(np.average(np.log(rows * cols), weights=weights) / 2)

    @property
    def nominal_ridge(self) -> float:
        return self.ridge

    @property
    def effort(self) -> StepEffort:
        loudness = math.sqrt(self.noise) / self.spread
        if loudness >= _QUIET:
            return StepEffort(exact=False, row_steps=1 if loudness >= _LOUD else 2)
        if self.lanes.used_count > _MOST_EXACT_LANES:
            return StepEffort(exact=False, row_steps=4)
        return StepEffort(exact=True, lsqr_steps=min(math.ceil(_QUIET / loudness), _MOST_LSQR_STEPS))

    def tolerance(self, iteration: int, trial: bool) -> float:
        """It rises with the work, and with the iterations: EM has a long tail that hardly shows."""
        work = self.masses[0].total * self.lanes.width
        first = _TRIAL_TOL if trial else min(max(work / _WORK_FOR_TOLERANCE, _TIGHTEST), _LOOSEST)
        return first * (1 + (iteration / _DOUBLED_AFTER) ** 2)

    @property
    def collapsed(self) -> bool:
        return math.sqrt(self.noise) < max(_COLLAPSED * self.spread, 10 * _ROUNDING)

    def balances_at(self, iteration: int) -> bool:
        """A turn would mix lanes that have priors of their own."""
        return False

    def supported(self, sizes: np.ndarray, edge: float) -> int:
        """The priors have removed the others."""
        return int(np.count_nonzero(sizes > 0.15 * edge))

    def fitted(self) -> tuple[Side, Side, float | None]:
        unpadded, sides = self.lanes.unpadded, []
        for side, (prior, belief) in enumerate(zip(self.priors(), self.beliefs, strict=True)):
            penalty = unpadded(prior.penalty)
            penalty[2, -1] = penalty[2, -1] or 1.0
            information = np.maximum(unpadded(belief.slope * self.noise) - penalty[1], 0)
            # The mean line moves into the other side's biases, if it has any.
            average = unpadded(belief.mean) * self.lanes.biased[1 - side]
            sides.append(
                Side(penalty, self.lanes.biased[side], unpadded(belief.coefficients), information, average)
            )
        return sides[0], sides[1], self.noise

    def record(self) -> dict[str, Any]:
        rows, cols = (belief._asdict() for belief in self.beliefs)
        return {
            "spread": self.spread,
            "noise": self.noise,
            "pattern": self.regressions[0].pattern,
            "rows": rows,
            "cols": cols,
        }

    def restored(self, record: dict[str, Any]) -> Self:
        """Also from a fit with other features. What those that are now left out explained joins τ."""
        beliefs = []
        for name, regression, masses in zip(("rows", "cols"), self.regressions, self.masses, strict=True):
            belief = Belief(**record[name])
            W, lost = regression.adopted(belief.coefficients, record["pattern"])
            beliefs.append(belief._replace(coefficients=W, tau=belief.tau + lost / masses.size))
        return replace(self, spread=record["spread"], noise=record["noise"], beliefs=tuple(beliefs))


@dataclass(frozen=True, eq=False)
class _Opening(RidgeObjective):
    """A plain ridge for the first step, from whose result the priors are first learned."""

    then: LearnedObjective | None = None

    adapts = True
    effort = StepEffort(exact=False)

    def balances_at(self, iteration: int) -> bool:
        return True

    def learned_from(self, last: Tally, moments: tuple[Moments, Moments]) -> Objective:
        assert self.then is not None
        return self.then.begun(Tally(last.misfit, moments))
