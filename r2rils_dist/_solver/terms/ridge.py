"""Priors with one given ridge for all lanes: that of ratings, and that of implicit feedback."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..factors import BIAS_PENALTY
from ..fitted import FittedObjective, Side
from ..lanes import Lanes, Masses
from .centres import RidgeCentres
from .objective import BothMoments, IterateStats, Penalty, Prior

_LEAST_RIDGE = 1e-9  # stands in for 0: Step I needs a unique solution
_LEAST_IMPLICIT_RIDGE = 1e-6
_BEYOND_THE_EDGE = 1.2  # the largest component of noise varies a little from sample to sample
# Under a weak ridge they swell to some times that. Three within a share of one another are a plateau, and
# one that stands clear of it is no noise.
_HIGHEST_PLATEAU, _FLAT, _CLIFF = 3.0, 0.8, 1.8


@dataclass(frozen=True, eq=False)
class _GivenRidge(ABC):
    """A side that has ``centres`` is drawn to what its features predict, and the others to zero."""

    lanes: Lanes
    masses: tuple[Masses, Masses]
    ridge: float
    centres: tuple[RidgeCentres | None, ...] = field(default=(None, None), kw_only=True)

    @abstractmethod
    def _about_zero(self) -> tuple[Penalty, Penalty]: ...

    @abstractmethod
    def supported(self, sizes: np.ndarray, edge: float) -> int: ...

    def penalties(self) -> tuple[Penalty, Penalty]:
        rows, cols = (
            penalty if centres is None else centres.centred(penalty)
            for penalty, centres in zip(self._about_zero(), self.centres, strict=True)
        )
        return rows, cols

    def value(self, misfit: float, moments: BothMoments) -> float:
        return misfit + sum(
            own.under(penalty) - (0.0 if centres is None else centres.saving(penalty, own.by_features))
            for own, penalty, centres in zip(moments, self._about_zero(), self.centres, strict=True)
        )

    def recalibrated(self, misfit: float, stats: IterateStats) -> Self:
        return self

    def updated(self, misfit: float, last: IterateStats, moments: Callable[[], BothMoments]) -> Prior:
        centres = (
            each and each.fitted_to(penalty, moments()[side].by_features)
            for side, (each, penalty) in enumerate(zip(self.centres, self._about_zero(), strict=True))
        )
        return replace(self, centres=tuple(centres))

    def fitted(self) -> FittedObjective:
        unpadded = self.lanes.unpadded
        rows, cols = (
            Side(unpadded(penalty.table()), biased, centres and unpadded(centres.coefficients))
            for penalty, biased, centres in zip(
                self._about_zero(), self.lanes.biased, self.centres, strict=True
            )
        )
        return FittedObjective(rows, cols, 0.0, 1.0)

    def record(self) -> dict[str, Any]:
        return {"centres": [each and each.coefficients for each in self.centres]} if any(self.centres) else {}

    def restored(self, record: dict[str, Any]) -> Self:
        saved = zip(self.centres, record.get("centres", (None, None)), strict=True)
        return replace(
            self,
            centres=tuple(each if W is None else each and each._replace(coefficients=W) for each, W in saved),
        )


@dataclass(frozen=True, eq=False)
class RidgePrior(_GivenRidge):
    """A line's penalty is ``ridge · √mass``, and that of its bias a constant."""

    bias_penalties: tuple[float, float] = (BIAS_PENALTY, BIAS_PENALTY)

    def _about_zero(self) -> tuple[Penalty, Penalty]:
        root = min(max(self.ridge, _LEAST_RIDGE), 1 / _LEAST_RIDGE) * self.lanes.factors
        rows, cols = (
            Penalty(root, 0 * root, penalty * self.lanes.bias(side))
            for side, penalty in enumerate(self.bias_penalties)
        )
        return rows, cols

    def record(self) -> dict[str, Any]:
        return super().record() | {"level": self.ridge}

    def restored(self, record: dict[str, Any]) -> Self:
        return replace(super().restored(record), ridge=record["level"])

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


@dataclass(frozen=True, eq=False)
class ImplicitPrior(_GivenRidge):
    """A line's penalty is the ridge times the weight of all its cells, as in Rendle et al. (2022)."""

    all_cells: float = 0.0

    def _about_zero(self) -> tuple[Penalty, Penalty]:
        ridge = min(max(self.ridge, _LEAST_IMPLICIT_RIDGE), 1 / _LEAST_RIDGE) * self.lanes.factors
        rows, cols = (
            Penalty(0 * ridge, ridge, ridge * self.all_cells * other.size) for other in self.masses[::-1]
        )
        return rows, cols

    def supported(self, sizes: np.ndarray, edge: float) -> int:
        """Those that the ridge has left alive."""
        return int(np.count_nonzero(sizes > 0.01 * sizes.max()))


def all_cells_weight(zero_weight: float, masses: tuple[Masses, Masses]) -> float:
    """Each cell's weight, such that all together weigh ``zero_weight`` times as much as the entries.

    Rows and columns without entries are zero, and have no cells.
    """
    rows, cols = masses
    return zero_weight * rows.total / (rows.size * cols.size)
