"""Step I with a penalty, solved for the changes: in the paper's terms ``A = P/2 + a`` and ``B = Q/2 + z``.

The changes minimise the objective with the product ``a zᵀ`` left out and their own penalty doubled. A pass
eliminates the rows' change for a given z, and LSQR solves for z. A rough elimination slows the iteration a
little, and does not move its fixed point, where both changes are zero.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from ..._engine.operator import Product
from ..._engine.rows import RowFactor
from ..._engine.tree import Sums
from ..._kernels.columns import combine, inner_products
from ..lsqr import first_step, lsqr
from ..schedule import StepEffort
from ..terms.objective import BothMoments, IterateStats, Moments, Objective
from .column_terms import ColumnTerms
from .elimination import Elimination, SweepSums
from .problem import Pair, PenalisedProblem
from .tall import cross, slices_of, summed


def first_pass(
    problem: PenalisedProblem, objective: Objective, effort: StepEffort, Z: Pair, moments: BothMoments | None
) -> StepOne:
    """Begin Step I at an iterate. That pass also gives the iterate's value.

    Without ``moments`` it finds them too, since on a cluster a sum of its own costs as many tasks as a pass.
    """
    grams = bool(objective.all_cells)
    columns = moments[1] if moments else problem.column_moments(Z.cols, grams)
    elimination = Elimination(problem, objective, Z, columns, effort, doubled=True)
    also = () if moments else problem.row_moments(Z.rows, grams)
    sums, rows = elimination.sweep(1, adjoint=True, overlap=grams, also=also)
    moments = moments or (Moments(*sums.also), columns)
    stats = IterateStats(sums.squared_error, sums.weighted_squares, moments, sums.of_loss)
    return StepOne(elimination, objective, effort, Z, stats, sums, rows)


class StepOne:
    """Step I at the iterate Z, after its first pass."""

    def __init__(
        self,
        elimination: Elimination,
        objective: Objective,
        effort: StepEffort,
        Z: Pair,
        stats: IterateStats,
        sums: SweepSums,
        rows: RowFactor,
    ) -> None:
        self.problem, self.objective, self.Z, self.stats = elimination.problem, objective, Z, stats
        self._rows, self._effort, self._overlap = elimination, effort, sums.overlap
        self._first: Product | None = Product(sums.minimum, sums.adjoint, rows)

    @cached_property
    def _cols(self) -> ColumnTerms:
        return ColumnTerms(self.problem, self.objective, self.Z.cols, self.stats.moments[0], doubled=True)

    def changes(self) -> tuple[Pair, np.ndarray]:
        """Solve Step I. This uses up the first pass, so it can be done once.

        With the changes come the ``inner_products`` of the rows and their change.
        """
        first, self._first, cols, lanes = self._first, None, self._cols, self.problem.lanes
        assert first is not None
        assert first.adjoint is not None
        adjoint = lanes.pad(first.adjoint)
        first = Product(first.norm2 + cols.add(adjoint, 1, None), adjoint, first.rows)
        if cols.all_cells is not None:
            cols.add_all_cells(adjoint, -cols.all_cells - self.objective.all_cells * self._overlap)
        if self._effort.lsqr_steps == 1:
            along = partial(self._along, first.rows)
            z, (rows, products) = first_step(along, first, cols.precondition, self._mix_with_products)
            return Pair(rows, lanes.pad(z)), products
        first, zero = first._replace(adjoint=adjoint.astype(np.float64)), np.zeros(adjoint.shape)
        tol, steps = self._effort.lsqr_tol, self._effort.lsqr_steps
        solution = lsqr(self._apply, zero, first, cols.precondition, tol=tol, max_steps=steps, mix=self._mix)
        (products,) = self.problem.rows.sum(_inner_products, self.Z.rows, solution.rows)
        return Pair(solution.rows, lanes.pad(solution.x)), products

    def _apply(self, gamma: float, z: np.ndarray, adjoint: bool) -> Product:
        sums, rows = self._rows.sweep(gamma, z, adjoint=adjoint)
        result = sums.adjoint.astype(np.float64) if adjoint else None
        return Product(sums.minimum + self._cols.add(result, gamma, z), result, rows)

    def _along(self, first: RowFactor, z: np.ndarray) -> Product:
        """``‖K z‖²``. Through the unobserved cells, a change of the columns pulls at every row."""
        cols, coupling, norm2 = self._cols, None, 0.0
        if cols.all_cells is not None:
            coupling, norm2 = (
                self.objective.all_cells * summed(cross, z, cols.C),
                np.vdot(cols.all_cells, summed(cross, z, z)),
            )
        also = _all_products, self.Z.rows, first
        sums, rows = self._rows.sweep(0, z, adjoint=False, coupling=coupling, also=also)
        norm2 = float(norm2 + sums.minimum - sums.pull) + cols.add(None, 0, z)
        return Product(norm2, None, (rows, *sums.also))

    def _mix(self, c: float, rows: RowFactor, d: float, other: RowFactor) -> RowFactor:
        return self.problem.rows.map(combine, self.problem.lanes.width, c, rows, d, other)

    def _mix_with_products(
        self, c: float, first: RowFactor, d: float, along: tuple[RowFactor, np.ndarray]
    ) -> tuple[RowFactor, np.ndarray]:
        second, (pp, pf, ff, ps, fs, ss) = along
        products = np.stack([pp, c * pf + d * ps, c * c * ff + 2 * c * d * fs + d * d * ss])
        return self._mix(c, first, d, second), products


def _inner_products(P: np.ndarray, change: np.ndarray) -> Sums:
    return (inner_products(P, change),)


def _all_products(second: np.ndarray, P: np.ndarray, first: np.ndarray) -> Sums:
    """By lane, those of the rows and their answers in two passes, which give those of any mix."""
    products = np.zeros((6, P.shape[1]))
    for some in slices_of(P):
        products[:3] += inner_products(P[some], first[some])
        products[3] += inner_products(P[some], second[some])[1]
        products[4:] += inner_products(first[some], second[some])[1:]
    return (products,)
