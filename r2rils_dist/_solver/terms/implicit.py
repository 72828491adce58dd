"""Implicit feedback: Hu, Koren and Volinsky (2008), with the penalty scaled as Rendle et al. (2022) do.

    Σ_Ω w_ij (1 − p_i·q_j)²  +  α ‖P Qᵀ‖²  +  Σ λ_i ‖p_i‖²  +  Σ λ_j ‖q_j‖²
    α = zero_weight · Σ w / (m n)        λ_i = ridge · (mass of row i + α n), and λ_j alike

So ``zero_weight`` is the weight of all cells together against that of all entries. The term over all cells
needs only ``PᵀP`` and ``QᵀQ``. Rows and columns without entries are zero, and do not count in m and n.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..fitted import Side
from ..lanes import Lanes, Masses
from .protocol import Moments, Outset, Prior, StepEffort, Tally
from .ridge import penalty_of, plain_sides

_LEAST_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class ImplicitObjective:
    lanes: Lanes
    masses: tuple[Masses, Masses]
    ridge: float
    zero_weight: float

    effort = StepEffort(exact=False)
    learns = adapts = False
    next_stage = None
    collapsed = False

    @property
    def unobserved(self) -> float:
        rows, cols = self.masses
        return self.zero_weight * rows.total / (rows.size * cols.size)

    @property
    def nominal_ridge(self) -> float:
        return self.ridge

    def opening(self, outset: Outset) -> Self:
        return self

    def tolerance(self, iteration: int, trial: bool) -> float:
        """The ranking settles long before the objective does.

        Under a high ``zero_weight`` most of the value is beyond any fit, so its changes are a smaller share.
        """
        return 8e-3 if trial else 8e-4 * min(15 / self.zero_weight, 1)

    def priors(self) -> tuple[Prior, Prior]:
        ridge = max(self.ridge, _LEAST_RIDGE) * self.lanes.factors
        rows, cols = (
            Prior(np.stack([0 * ridge, ridge, ridge * self.unobserved * other.size]))
            for other in self.masses[::-1]
        )
        return rows, cols

    def value(self, tally: Tally) -> float:
        rows, cols = tally.moments
        all_cells = self.unobserved * float(np.vdot(rows.gram, cols.gram))
        return tally.misfit + all_cells + penalty_of(self.priors(), tally.moments)

    def learned_from(self, last: Tally, moments: tuple[Moments, Moments]) -> Self:
        return self

    def balances_at(self, iteration: int) -> bool:
        """Step I counts on the diagonal ``QᵀQ`` that balancing leaves."""
        return True

    def supported(self, sizes: np.ndarray, edge: float) -> int:
        """Those that the ridge has left alive."""
        return int(np.count_nonzero(sizes > 0.01 * sizes.max()))

    def fitted(self) -> tuple[Side, Side, float | None]:
        return *plain_sides(self.lanes, self.priors()), None

    def record(self) -> dict[str, Any]:
        return {}

    def restored(self, record: dict[str, Any]) -> Self:
        return self
