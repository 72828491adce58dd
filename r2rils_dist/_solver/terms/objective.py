"""The objective of a fit with a penalty, and the seams for its terms.

    objective = loss on the entries  +  all_cells · ‖P Qᵀ‖²  +  the prior's penalty

``fitted.py`` states the problem that this sets each line. Terms are small and never change; one that learns
returns its successor. Pairs hold the stored rows' side first, and arrays are padded to the lanes' width.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from ..fitted import FittedObjective

if TYPE_CHECKING:
    from ..._kernels.entries import Entries


class Penalty(NamedTuple):
    """One side's penalty by lane. That of a line of mass n is ``root · √n + linear · n + constant``."""

    root: np.ndarray
    linear: np.ndarray
    constant: np.ndarray
    pull: np.ndarray | None = None  # a line's features times this is its centre times its penalty
    # For balancing: ``Zᵀ F @ explains @ Fᵀ Z`` is what the centres take off the factors' penalty.
    explains: np.ndarray | None = None

    def table(self) -> np.ndarray:
        """The three terms as rows, which ``fitted.mass_terms`` multiplies."""
        return np.stack([self.root, self.linear, self.constant])

    def scaled(self, factors: np.ndarray) -> Penalty:
        return Penalty(self.root * factors, self.linear * factors, self.constant * factors)

    def plus(self, linear: np.ndarray | float = 0.0, constant: np.ndarray | float = 0.0) -> Penalty:
        return self._replace(linear=self.linear + linear, constant=self.constant + constant)


class Moments(NamedTuple):
    """Sums over one side's lines z, by lane."""

    squares_by_root: np.ndarray  # Σ √mass · z²
    squares_by_mass: np.ndarray  # Σ mass · z²
    squares: np.ndarray  # Σ z²
    weighted_sum: np.ndarray  # Σ mass · z
    by_features: np.ndarray  # Fᵀ Z, if the side has features
    gram: np.ndarray  # Zᵀ Z, if there is a term over all cells

    def under(self, penalty: Penalty) -> float:
        """The penalty of these lines, were their centres zero."""
        return float(np.vdot(penalty.table(), [self.squares_by_root, self.squares_by_mass, self.squares]))


BothMoments = tuple[Moments, Moments]


class IterateStats(NamedTuple):
    """The squared error and the factors' moments at an iterate."""

    squared_error: float  # Σ w r², of the loss's working values
    weighted_squares: float  # Σ (w r)², likewise
    moments: BothMoments
    loss_sums: np.ndarray


class Loss(Protocol):
    """How an entry's error counts. It travels to the workers with each pass."""

    @property
    def threshold(self) -> float | None:
        """The residual from which an entry loses weight."""

    @property
    def start_limit(self) -> float:
        """A fit's start clips the values to this size."""

    def approach(self) -> list[Loss]:
        """The losses under which rows that begin at zero are solved for in turn, to end under this one."""

    def working_entries(
        self, entries: Entries, R: np.ndarray, C: np.ndarray, masks: np.ndarray
    ) -> tuple[Entries, np.ndarray]:
        """A block's entries with the values whose squared error has this loss's gradient at (R, C).

        With them comes what the loss needs to know of the iterate, as an array that adds up over blocks.
        """

    def value(self, stats: IterateStats) -> float: ...

    def recalibrated(self, stats: IterateStats, prior: Prior) -> Loss:
        """With its scale taken from this iterate, for the next one."""

    def record(self) -> dict[str, Any]:
        """What a checkpoint needs beside the options."""

    def restored(self, record: dict[str, Any]) -> Loss: ...


class Prior(Protocol):
    """What is expected of the factors, as a penalty on each line."""

    @property
    def ridge(self) -> float:
        """The plain ridge that is nearest to this penalty."""

    def penalties(self) -> tuple[Penalty, Penalty]: ...

    def value(self, misfit: float, moments: BothMoments) -> float:
        """The whole objective, given the other terms' sum. It is positive, and lower for a better iterate."""

    def recalibrated(self, misfit: float, stats: IterateStats) -> Prior:
        """With what it takes from this iterate that is no unknown of the objective."""

    def updated(self, misfit: float, last: IterateStats, moments: Callable[[], BothMoments]) -> Prior:
        """The prior that suits the iterate after ``last`` best. Asking for its ``moments`` costs a sum."""

    def supported(self, sizes: np.ndarray, edge: float) -> int:
        """How many components of these sizes are more than noise, the largest of which reaches ``edge``."""

    def fitted(self) -> FittedObjective:
        """The prior as a model keeps it, but in the solver's units and without arrays over the lines."""

    def record(self) -> dict[str, Any]:
        """What a checkpoint needs beside the options."""

    def restored(self, record: dict[str, Any]) -> Prior: ...


class SquaredLoss(NamedTuple):
    start_limit: float = math.inf
    threshold: None = None

    def approach(self) -> list[Loss]:
        return [self]

    def working_entries(
        self, entries: Entries, R: np.ndarray, C: np.ndarray, masks: np.ndarray
    ) -> tuple[Entries, np.ndarray]:
        if self.start_limit < math.inf:
            entries = entries._replace(values=entries.values.clip(-self.start_limit, self.start_limit))
        return entries, np.empty(0)

    def value(self, stats: IterateStats) -> float:
        return stats.squared_error

    def recalibrated(self, stats: IterateStats, prior: Prior) -> Self:
        return self

    def record(self) -> dict[str, Any]:
        return {}

    def restored(self, record: dict[str, Any]) -> Self:
        return self


class Objective(NamedTuple):
    loss: Loss
    prior: Prior
    all_cells: float = 0.0  # the weight of a zero in every cell, which costs only ``PᵀP`` and ``QᵀQ``

    def value(self, stats: IterateStats) -> float:
        return self.prior.value(self._misfit(stats), stats.moments)

    def recalibrated(self, stats: IterateStats) -> Objective:
        """With its scales taken from this iterate. Values from before do not compare with those after."""
        objective = self._replace(loss=self.loss.recalibrated(stats, self.prior))
        return objective._replace(prior=self.prior.recalibrated(objective._misfit(stats), stats))

    def updated(self, last: IterateStats, moments: Callable[[], BothMoments]) -> Objective:
        """With the prior fitted to the iterate after ``last``, which lowers the value."""
        return self._replace(prior=self.prior.updated(self._misfit(last), last, moments))

    def record(self) -> dict[str, Any]:
        return self.loss.record() | self.prior.record()

    def restored(self, record: dict[str, Any]) -> Objective:
        return self._replace(loss=self.loss.restored(record), prior=self.prior.restored(record))

    def _misfit(self, stats: IterateStats) -> float:
        rows, cols = stats.moments
        return self.loss.value(stats) + self.all_cells * float(np.vdot(rows.gram, cols.gram))
