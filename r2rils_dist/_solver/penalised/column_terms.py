"""The columns' share of Step I, which the client works out."""

from __future__ import annotations

import numpy as np

from ..fitted import mass_terms
from ..terms.objective import Moments, Objective
from .problem import PenalisedProblem
from .tall import in_slices, like


class ColumnTerms:
    """The columns' penalty adds rows to K, which need no entries."""

    def __init__(
        self, problem: PenalisedProblem, objective: Objective, C: np.ndarray, rows: Moments, doubled: bool
    ) -> None:
        lanes, dtype = problem.lanes, problem.lanes.dtype
        penalty = objective.prior.penalties()[1]
        on_change = penalty.scaled(1 + doubled * lanes.factors).plus(constant=1 - lanes.used(1))
        diagonal = on_change.plus(
            rows.squares_by_mass / problem.total * lanes.factors + lanes.bias(1),
            objective.all_cells * rows.squares,
        )
        self.on_value, self.on_change, self._diagonal = (
            each.table().astype(dtype) for each in (penalty, on_change, diagonal)
        )
        self.all_cells = objective.all_cells * rows.gram if objective.all_cells else None  # α PᵀP
        self.C, self.terms = C, mass_terms(problem.mass.cols[:, 0])
        self._features = None if problem.features is None or penalty.pull is None else problem.features.cols
        self._pull = None if penalty.pull is None else penalty.pull.astype(dtype)

    def add(self, adjoint: np.ndarray | None, gamma: float, z: np.ndarray | None) -> float:
        """Add these rows' part of ``Kᵀ (γ·y + K z)`` to ``adjoint``, and return their part of its norm."""

        def of_slice(some: slice) -> float:
            penalty = self.penalty(some)
            force = np.zeros_like(penalty) if z is None else penalty * z[some]
            if gamma:
                force -= self.terms[some] @ (gamma * self.on_value) * self.C[some]
                if self._features is not None and self._pull is not None:
                    force += self._features[some] @ (gamma * self._pull)
            if adjoint is not None:
                adjoint[some] += force
            return float(np.vdot(force, np.divide(force, penalty, out=penalty)))

        return sum(in_slices(of_slice, self.C))

    def add_all_cells(self, adjoint: np.ndarray, matrix: np.ndarray) -> None:
        """``adjoint += C @ matrix``"""
        matrix = matrix.astype(self.C.dtype)
        in_slices(lambda some: np.add(adjoint[some], self.C[some] @ matrix, out=adjoint[some]), self.C)

    def penalty(self, columns: slice | np.ndarray) -> np.ndarray:
        """The penalty on the change of these columns, lane by lane."""
        return np.asarray(self.terms[columns] @ self.on_change)

    def diagonal(self, columns: slice | np.ndarray) -> np.ndarray:
        """An estimate of the diagonals of these columns' Hessians."""
        return np.asarray(self.terms[columns] @ self._diagonal)

    def precondition(self, p: np.ndarray) -> np.ndarray:
        result = like(p)
        in_slices(lambda some: np.divide(p[some], self.diagonal(some), out=result[some]), p)
        return result
