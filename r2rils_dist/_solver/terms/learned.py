"""Priors that the fit learns, by variational EM.

The entries have the variance ``noise``. In lane k, line i has the prior ``N(centre_ik, τ_k)``, and is known
up to a Gaussian of the precision ``mass_i · slope_k + floor_k``. The value is the variational free energy,
in which a sum over a line's entries is replaced by its mass times the mean over all entries. Step I lowers
it by the factors, and ``updated`` by each of the other unknowns in turn, from small sums alone.

A line pays for the uncertainty of the other side: that is the linear part of its penalty. A lane that the
data does not support shrinks away.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..fitted import FittedObjective, Side
from ..lanes import Lanes, Masses
from .centres import CentreRegression
from .objective import BothMoments, IterateStats, Penalty, Prior
from .ridge import RidgePrior

_FIRST_ROUNDS = 3
_COLLAPSED = 3e-3  # the noise against ``spread``, below which the matrix may be exactly of low rank
_ROUNDING = 2e-7  # of a value in float32, in the solver's unit
_LEAST_TAU = 1e-4  # against the lane's natural size


class Belief(NamedTuple):
    """What has been learned of one side, by lane."""

    tau: np.ndarray
    coefficients: np.ndarray  # of the centres
    slope: np.ndarray
    floor: np.ndarray
    mean: np.ndarray  # of the lines, each counted once for each of its entries


@dataclass(frozen=True, eq=False)
class LearnedPrior:
    lanes: Lanes
    masses: tuple[Masses, Masses]
    regressions: tuple[CentreRegression, CentreRegression]
    spread: float = 1.0  # of what the biases leave of the entries
    noise: float = 1.0
    beliefs: tuple[Belief, ...] = ()
    excess: float = 0.0  # what turns the misfit into ``Σ (w r)²``, at the last iterate
    inflation: float = 1.0  # the noise against that of a typical entry; uneven weights raise it

    def opening(self, spread: float, bias_penalties: tuple[float, float], continues: bool) -> OpeningRidge:
        then = replace(self, spread=spread)
        return OpeningRidge(self.lanes, self.masses, spread, bias_penalties, then, continues)

    def begun(self, misfit: float, moments: BothMoments) -> Self:
        """Learn from an iterate under a plain ridge. The priors begin wide, so that no lane is lost early."""
        beliefs = []
        for own, masses, regression in zip(moments, self.masses, self.regressions, strict=True):
            tau = np.maximum(3 * own.squares / masses.size, 1e-2 * self._sizes(self.spread))
            zeros = np.zeros((len(regression.gram), self.lanes.width))
            beliefs.append(Belief(tau, zeros, 0 * tau, np.full_like(tau, np.inf), 0 * tau))
        prior = replace(self, noise=max(misfit / self.masses[0].total, _ROUNDING**2), beliefs=tuple(beliefs))
        for round in range(_FIRST_ROUNDS):
            prior = prior._with_beliefs(moments, priors_too=round == 0)
        return prior

    def recalibrated(self, misfit: float, stats: IterateStats) -> Self:
        """The noise is ``Σ (w r)² / Σ w``. ``Σ w r²`` counts an entry of no weight as one without noise."""
        uncertain = self._uncertain_part(stats.moments)
        inflation = (stats.weighted_squares + uncertain) / (stats.squared_error + uncertain)
        return replace(self, excess=stats.weighted_squares - misfit, inflation=inflation)

    def updated(self, misfit: float, last: IterateStats, moments: Callable[[], BothMoments]) -> Self:
        noise = max(self._expected_misfit(misfit, last.moments) / self.masses[0].total, _ROUNDING**2)
        return replace(self, noise=noise)._with_beliefs(moments(), priors_too=True)

    def _with_beliefs(self, moments: BothMoments, priors_too: bool) -> Self:
        """Update each side in turn: its variances, and then its centres and τ."""
        prior = self
        for side, (own, masses, regression) in enumerate(
            zip(moments, self.masses, self.regressions, strict=True)
        ):
            belief = prior.beliefs[side]
            information = self._information(side, moments) + prior._factor_variance(1 - side)
            mean = own.weighted_sum / masses.total
            belief = belief._replace(slope=information / self.noise, floor=1 / belief.tau, mean=mean)
            if priors_too:
                W = regression.coefficients(own.by_features)
                scatter = regression.scatter(own.squares, own.by_features, W)
                tau = (scatter + masses.lines @ self._variances(side, belief)) / masses.size
                least = _LEAST_TAU * self._sizes(min(self.spread, 3 * math.sqrt(self.noise)))
                belief = belief._replace(tau=np.maximum(tau, least), coefficients=W)
            prior = replace(prior, beliefs=(*prior.beliefs[:side], belief, *prior.beliefs[side + 1 :]))
        return prior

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

    def _factor_variance(self, side: int) -> np.ndarray:
        """What this side's uncertainty adds to the other's penalty, for each unit of mass."""
        return self._mean_variance(side) * self.lanes.factors

    def _information(self, side: int, moments: BothMoments) -> np.ndarray:
        """The mean square, over the entries, of what this side's lanes are multiplied by."""
        squares = moments[1 - side].squares_by_mass / self.masses[side].total
        return squares * self.lanes.factors + self.lanes.bias(side)

    def _expected_misfit(self, misfit: float, moments: BothMoments) -> float:
        return misfit + self.excess + self._uncertain_part(moments)

    def _uncertain_part(self, moments: BothMoments) -> float:
        """What the lines' variances add to the squared error."""
        each = sum(self._mean_variance(side) @ self._information(side, moments) for side in (0, 1))
        both = self._factor_variance(0) @ self._factor_variance(1)
        return self.masses[0].total * float(each + both)

    def value(self, misfit: float, moments: BothMoments) -> float:
        """``exp(2 · free energy / entries)``, which changes in proportion to a squared error."""
        total = self.masses[0].total
        energy = self._expected_misfit(misfit, moments) / self.noise + total * math.log(self.noise)
        for side, (belief, own, masses) in enumerate(zip(self.beliefs, moments, self.masses, strict=True)):
            used = self.lanes.used(side) > 0
            scatter = self.regressions[side].scatter(own.squares, own.by_features, belief.coefficients)
            shares = self._variances(side, belief)[:, used] / belief.tau[used]
            energy += float(
                np.sum(scatter[used] / belief.tau[used] + masses.lines @ (shares - 1 - np.log(shares)))
            )
        return math.exp(min(energy / total - 1, 700))

    def penalties(self) -> tuple[Penalty, Penalty]:
        sides = []
        for side, belief in enumerate(self.beliefs):
            constant = self.lanes.used(side) * self.noise / belief.tau
            linear = self._factor_variance(1 - side)
            sides.append(Penalty(0 * constant, linear, constant, constant * belief.coefficients))
        return sides[0], sides[1]

    @property
    def ridge(self) -> float:
        """From the penalties of a line of the mean mass, in the lanes that hold the most."""
        means = [masses.total / masses.size for masses in self.masses]
        rows, cols = (
            (penalty.linear * mass + penalty.constant)[: self.lanes.rank] / math.sqrt(mass)
            for penalty, mass in zip(self.penalties(), means, strict=True)
        )
        weights = np.sqrt(self.beliefs[0].slope * self.beliefs[1].slope)[: self.lanes.rank] + 1e-300
        return math.exp(np.average(np.log(rows * cols), weights=weights) / 2)

    @property
    def collapsed(self) -> bool:
        """Whether the entries seem to have next to no noise."""
        return math.sqrt(self.noise) < max(_COLLAPSED * self.spread, 10 * _ROUNDING)

    @property
    def reach(self) -> float:
        """The size of the largest component that noise of variance 1 would give."""
        return sum(math.sqrt(side.size / side.total) for side in self.masses)

    def strengths(self) -> np.ndarray:
        """Each component's size on the entries, against the largest that noise alone would give."""
        rows, cols = (
            np.maximum(belief.slope * self.noise - self._factor_variance(1 - side), 0)[: self.lanes.rank]
            for side, belief in enumerate(self.beliefs)
        )
        return np.asarray(np.sqrt(rows * cols / self.noise) / self.reach)

    def on_lanes(self, lanes: Lanes, order: np.ndarray) -> Self:
        """With only the lanes in ``order``. The padding copies the last of them, and counts for nothing."""
        order = np.pad(order, (0, lanes.width - len(order)), "edge")
        beliefs = (
            Belief(*(np.ascontiguousarray(part[..., order]) for part in belief)) for belief in self.beliefs
        )
        return replace(self, lanes=lanes, beliefs=tuple(beliefs))

    def supported(self, sizes: np.ndarray, edge: float) -> int:
        """The priors have removed the others."""
        return int(np.count_nonzero(sizes > 0.15 * edge))

    def fitted(self) -> FittedObjective:
        """In a unit of weight in which a typical entry has the weight 1, and so the variance ``noise``."""
        unpadded, sides = self.lanes.unpadded, []
        for side, (padded, belief) in enumerate(zip(self.penalties(), self.beliefs, strict=True)):
            penalty = _, linear, constant = unpadded(padded.table())
            constant /= self.inflation
            constant[-1] = constant[-1] or 1.0
            information = np.maximum(unpadded(belief.slope * self.noise) - linear, 0)
            # The mean line moves into the other side's biases, if it has any.
            average = unpadded(belief.mean) * self.lanes.biased[1 - side]
            sides.append(
                Side(penalty, self.lanes.biased[side], unpadded(belief.coefficients), information, average)
            )
        return FittedObjective(sides[0], sides[1], 0.0, 1.0, self.noise / self.inflation, self.inflation)

    def record(self) -> dict[str, Any]:
        rows, cols = (belief._asdict() for belief in self.beliefs)
        return {
            "spread": self.spread,
            "noise": self.noise,
            "inflation": self.inflation,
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
        spread, noise, inflation = record["spread"], record["noise"], record.get("inflation", 1.0)
        return replace(self, spread=spread, noise=noise, inflation=inflation, beliefs=tuple(beliefs))


@dataclass(frozen=True, eq=False)
class OpeningRidge(RidgePrior):
    """A plain ridge for the first step, from whose result the priors are first learned."""

    then: LearnedPrior | None = None
    continues: bool = False  # from the lanes of an earlier fit

    def value(self, misfit: float, moments: BothMoments) -> float:
        """Infinite: it does not compare with a free energy, and any first step will do."""
        return math.inf

    def updated(self, misfit: float, last: IterateStats, moments: Callable[[], BothMoments]) -> Prior:
        assert self.then is not None
        return self.then.begun(last.weighted_squares, moments())
