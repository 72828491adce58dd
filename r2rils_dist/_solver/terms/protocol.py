"""The seam between the outer loop and what it minimises.

Every objective has the form that ``fitted.py`` states: weighted squared errors, a diagonal penalty on each
line that depends on its mass and may pull it towards a centre, and a weight on all unobserved cells. An
objective is small and never changes; one that learns returns its successor. Pairs hold the stored rows'
side first, and arrays are padded to the width of the lanes.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ..fitted import Side


class Prior(NamedTuple):
    """One side's penalty."""

    penalty: np.ndarray  # three rows: root, linear and fixed, as in ``fitted.Side``
    pull: np.ndarray | None = None  # a line's features times this is ``fixed · centre``


class Moments(NamedTuple):
    """Sums over one side's lines, by lane."""

    squares: np.ndarray  # four rows: Σ z² times √mass, mass and 1; and Σ mass · z
    by_features: np.ndarray  # Fᵀ Z, if the side has features
    gram: np.ndarray  # Zᵀ Z, if the unobserved cells have a weight


class Tally(NamedTuple):
    """What a visit to an iterate tells of it."""

    misfit: float  # the weighted squared error
    moments: tuple[Moments, Moments]


class StepEffort(NamedTuple):
    """How hard Step I works."""

    exact: bool  # whether a row is eliminated through its Gram matrix
    row_steps: int = 1  # of conjugate gradients, if not
    lsqr_steps: int = 1


class Outset(NamedTuple):
    """What the start has found."""

    spread: float  # of what the biases leave of the entries
    bias_penalties: tuple[float, float]
    cold: bool  # whether no earlier fit gave the columns


class Objective(Protocol):
    @property
    def learns(self) -> bool:
        """Whether it holds learned priors, which a model keeps and a later fit goes on with."""

    @property
    def adapts(self) -> bool:
        """Whether ``learned_from`` may give another objective."""

    @property
    def ridge(self) -> float:
        """The plain ridge that is nearest to the penalty now in force."""

    @property
    def nominal_ridge(self) -> float:
        """The same as a report gives it: that of the last stage."""

    @property
    def unobserved(self) -> float:
        """The weight of the zero in every cell."""

    @property
    def effort(self) -> StepEffort: ...

    @property
    def next_stage(self) -> Self | None:
        """Where this objective only leads up to the true one, the next on the way."""

    @property
    def collapsed(self) -> bool:
        """Whether the entries seem to have next to no noise."""

    def opening(self, outset: Outset) -> Objective:
        """The objective under which a fit begins."""

    def tolerance(self, iteration: int, trial: bool) -> float:
        """The relative change of the value at which a fit has converged, unless the user gives one.

        A trial has only to rank its candidate, so it ends sooner.
        """

    def priors(self) -> tuple[Prior, Prior]: ...

    def value(self, tally: Tally) -> float:
        """Positive, and lower for a better iterate."""

    def learned_from(self, last: Tally, moments: tuple[Moments, Moments]) -> Objective:
        """The objective for an iterate with these moments, which follows the one of ``last``."""

    def balances_at(self, iteration: int) -> bool:
        """Whether the factors are turned into the pair of least penalty; see ``ridge/balance.py``."""

    def supported(self, sizes: np.ndarray, edge: float) -> int:
        """How many components of these sizes are more than noise, the largest of which reaches ``edge``."""

    def fitted(self) -> tuple[Side, Side, float | None]:
        """The priors as a model keeps them, without arrays over the lines, and the noise."""

    def record(self) -> dict[str, Any]:
        """What a checkpoint needs beside the options."""

    def restored(self, record: dict[str, Any]) -> Self: ...
