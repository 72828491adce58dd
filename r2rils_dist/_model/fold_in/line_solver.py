"""The best row for given entries, with the columns held fixed, under any objective.

``_solver/fitted.py`` states the problem. Columns are solved for as the rows of ``predictor.transposed()``.
"""

from __future__ import annotations

import numpy as np

from ..._folders.tall import runs
from ..._solver.fitted import ColumnUnits, features, pattern_features
from ..._solver.product_svd import Lines
from ..._store.matrix import Block
from ..lines import lanes_at, units_at
from ..predictor import Predictor
from .least_squares import Equations, robust_solutions, solutions

_BLOCK_NUMBERS = 1 << 23  # in the factors that a block's entries touch
_SETTLED_ENTRIES = 20  # from which a line that was first known by its features is like any other


class LineSolver:
    """It works in a basis of the factor lanes in which every penalty is diagonal."""

    def __init__(self, predictor: Predictor) -> None:
        self._objective, self._columns = predictor.objective, predictor.transposed()
        side, self._rank = self._objective.rows, predictor.factors.rank
        self.width = self._rank + side.biased  # the unknowns of a line
        self.entries = max(1, _BLOCK_NUMBERS // (self._rank + 1))  # the most to give ``solve`` at a time
        self.height = max(1, self.entries // 4)  # and the most lines
        self.penalised = bool(side.penalty[:, :-1].any() or self._objective.unobserved)
        self._shared = np.zeros(self._rank + 1)  # the penalty of the unobserved cells
        self._basis: np.ndarray | None = None
        if self._objective.unobserved:  # the ridge is alike in all lanes, so turning them leaves it diagonal
            strengths, self._basis = np.linalg.eigh(self._gram())
            self._shared[:-1] = self._objective.unobserved * np.maximum(strengths, 0)
        elif not self.penalised:  # any basis serves, and an orthonormal one is the best conditioned
            Q = predictor.factors.Q
            _, s, Wt = np.linalg.svd(Lines.of(Q).triangle() * np.sqrt(len(Q)))
            s = np.pad(s, (0, self._rank - len(s)))
            present = s > s[0] * self._rank * np.finfo(Q.dtype).eps
            self._basis = Wt.T * (present / np.where(present, s, 1)) * np.sqrt(self._objective.scale)

    def solve(
        self,
        block: Block,
        units: ColumnUnits | None = None,
        centres: np.ndarray | None = None,
        guesses: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lanes and the masses of the block's lines, with their part of the ``SideFacts``."""
        objective, counts = self._objective, np.diff(block.indptr)
        owners = np.repeat(np.arange(len(counts)), counts)
        touched, indices = _distinct(block.indices, len(self._columns.row_ids))
        targets, weights = objective.targets(block.values.astype(np.float64), block.weights)
        weights = weights.astype(np.float64)
        for each, at in (units, owners), (units_at(self._columns, touched), indices):
            if each is not None:
                targets = (targets - each.centre[at] / objective.scale) / each.scale[at]
        V = lanes_at(self._columns, touched)
        targets = targets - V[:, -1][indices]
        V[:, -1] = 1
        mass = np.bincount(owners, weights, len(counts)).astype(np.float64)
        diagonal = objective.rows.penalties(mass) + self._shared

        if objective.rows.coefficients is not None:
            centres = self._learned_centres(block, touched, indices, centres)
            if guesses is not None and objective.cols.basis is not None:
                # A pattern of few entries marks an obscure line, but a newcomer has had no time for more.
                share = guesses.any(axis=1) * np.maximum(1 - counts / _SETTLED_ENTRIES, 0)
                centres += share[:, None] * (guesses - centres)
            pull = objective.rows.pulls(mass) * self._turned(centres)
        elif guesses is not None:
            # The unobserved cells would hold a line at its guess for good, so there the guess must fade.
            fading = np.sqrt(np.maximum(counts, 1))[:, None] if objective.implicit else 1
            pull = diagonal * self._turned(guesses) / fading
        else:
            pull = np.zeros_like(diagonal)

        Z, lanes = np.zeros_like(diagonal), slice(self.width)
        equations = Equations(block.indptr, indices, np.sqrt(weights), targets, self._turned(V)[:, lanes])
        problems = equations, diagonal[:, lanes], pull[:, lanes]
        threshold = objective.threshold
        Z[:, lanes] = solutions(*problems) if threshold is None else robust_solutions(*problems, threshold)
        if self._basis is not None:
            Z[:, :-1] = Z[:, :-1] @ self._basis.T
        return Z, mass

    def _turned(self, Z: np.ndarray) -> np.ndarray:
        if self._basis is not None:
            Z[:, :-1] = Z[:, :-1] @ self._basis
        return Z

    def _learned_centres(
        self, block: Block, touched: np.ndarray, indices: np.ndarray, from_features: np.ndarray | None
    ) -> np.ndarray:
        coefficients, basis = self._objective.rows.coefficients, self._objective.cols.basis
        assert coefficients is not None
        counts, pattern = np.diff(block.indptr), None
        if basis is not None:
            from scipy import sparse

            marks = sparse.csr_array(
                (np.ones(len(indices)), indices, block.indptr), (len(counts), len(touched))
            )
            pattern = pattern_features(marks @ basis[touched].astype(np.float64), counts)
        known = features(len(counts), pattern, None)
        centres = known @ coefficients[: known.shape[1]]
        return np.asarray(centres if from_features is None else centres + from_features)

    def _gram(self) -> np.ndarray:
        """QᵀQ over the columns that have entries: those known by their features alone were in no fit."""
        gram, counts = np.zeros((self._rank, self._rank)), self._columns.row_facts.counts
        assert counts is not None
        for some in runs(len(counts), self.entries):
            Q = lanes_at(self._columns, some[counts[some] > 0])[:, :-1]
            gram += Q.T @ Q
        return gram


def _distinct(indices: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """``np.unique`` with its inverse, for positions below ``count``, without sorting."""
    marks = np.zeros(count, bool)
    marks[indices] = True
    distinct, places = np.flatnonzero(marks), np.empty(count, np.int64)
    places[distinct] = np.arange(len(distinct))
    return distinct, places[indices]
