"""Step I with a penalty, solved for the changes: in the paper's terms ``A = P/2 + a`` and ``B = Q/2 + z``.

The changes minimise the objective with the product ``a zᵀ`` left out and their own penalty doubled. A pass
eliminates the rows' change for a given z, and LSQR solves for z. A rough elimination slows the iteration a
little, and does not move its fixed point, where both changes are zero.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._engine.operator import Product
from ..._engine.rows import RowFactor
from ..._engine.shard import BlockData
from ..._engine.tree import Sums
from ..._engine.work import Operand, Pass
from ..._kernels import layout
from ..._kernels.columns import combine, inner_products
from ..._kernels.eliminate import RowProblem, eliminate
from ..fitted import mass_terms
from ..lsqr import first_step, lsqr
from ..objectives.protocol import Moments, Objective, Prior, StepEffort, Tally
from .problem import Pair, PenalisedProblem
from .tall import cross, like, runs_of

_INNER_TOL, _MOST_ASKED_STEPS = 0.1, 1000


class RowTerms(NamedTuple):
    problem: RowProblem
    exact_lanes: int  # 0 for a rough elimination


class Elimination:
    """The rows' problem at an iterate. That of Step I if ``doubled``, and else their own regression."""

    def __init__(
        self,
        problem: PenalisedProblem,
        objective: Objective,
        Z: Pair,
        columns: Moments,
        effort: StepEffort,
        doubled: bool,
        tolerance: float = 0.0,
    ) -> None:
        lanes, prior = problem.lanes, objective.priors()[0]
        on_value, on_change = prior.penalty.copy(), prior.penalty * (1 + doubled * lanes.factors)
        all_cells = objective.unobserved * columns.squares[2]  # QᵀQ is diagonal where this is not zero
        on_value[2] += all_cells
        on_change[2] += all_cells + 1 - lanes.used(0)
        squares = columns.squares[1] / problem.total * lanes.factors + lanes.bias(0)
        shared = RowProblem(
            Z.cols,
            problem.masks,
            lanes.pad(on_value),
            lanes.pad(on_change),
            lanes.pad(squares),
            effort.row_steps,
            tolerance,
        )
        self.problem, self.R, self.pull = problem, Z.rows, prior.pull
        self._terms = Operand(RowTerms(shared, lanes.used_count if effort.exact else 0))

    def sweep(
        self,
        gamma: float,
        z: np.ndarray | None = None,
        *,
        adjoint: bool,
        coupling: np.ndarray | None = None,
        overlap: bool = False,
        steps: int | None = None,
        also: tuple[Any, ...] = (),
    ) -> tuple[Sums, RowFactor]:
        """The rows' answer to ``γ · residual + K z``, with the sums of ``_sweep``.

        The rows are also pulled by ``P @ coupling``. ``also`` holds the arguments of ``Pass.with_sum``.
        """
        lanes, features = self.problem.lanes, self.problem.features
        source, pull = None, None
        if coupling is not None:
            source, pull = self.R, lanes.pad(coupling)
        elif gamma and features is not None and self.pull is not None:
            source, pull = features.rows, lanes.pad(gamma * self.pull)
        if z is not None:
            z = lanes.pad(z - gamma * self._terms.value.problem.C if gamma else z)
        args = (self.R, self._terms, self._terms.token, gamma, z, source, pull, adjoint, overlap, steps)
        work = Pass("lsqr-step", _sweep, args, 0 if steps == 0 else lanes.width)
        return self.problem.rows.sweep(work.with_sum(*also) if also else work)


def _sweep(
    block: BlockData,
    R: np.ndarray,
    terms: RowTerms,
    key: str,
    gamma: float,
    Z: np.ndarray | None,
    source: np.ndarray | None,
    pull: np.ndarray | None,
    adjoint: bool,
    overlap: bool,
    steps: int | None,
) -> Sums:
    """The sums of ``eliminate``; ``Kᵀ w``, if asked for; and ``aᵀ P``, if asked for."""
    problem = terms.problem if steps is None else terms.problem._replace(steps=steps)
    C, sums = problem.C, np.zeros(3)
    Kt_w = layout.zeros(C.shape, C.dtype) if adjoint else None
    runs: Any = ((rows, block.entries.of_rows(rows), None) for rows in runs_of(R))
    if terms.exact_lanes and problem.steps:
        V = layout.padded(C * problem.masks[0] + problem.masks[1], C.shape[1], C.dtype)
        runs = block.runs(key, V, problem.on_change, terms.exact_lanes)
    for rows, entries, roots in runs:
        given = None if source is None else source[rows] @ pull
        direction = (-1, C) if Z is None else (1, Z)
        A = block.out[rows] if block.out.size else None
        sums += eliminate(entries, R[rows], problem, gamma, *direction, given, roots and roots.T, Kt_w, A)
    return sums, C[:0] if Kt_w is None else Kt_w, cross(block.out, R) if overlap else C[:0]


class ColumnTerms:
    """The columns' penalty adds rows to K, which need no entries."""

    def __init__(
        self, problem: PenalisedProblem, objective: Objective, C: np.ndarray, rows: Moments, doubled: bool
    ) -> None:
        lanes, dtype = problem.lanes, problem.lanes.dtype
        prior: Prior = objective.priors()[1]
        on_change = prior.penalty * (1 + doubled * lanes.factors)
        on_change[2] += 1 - lanes.used(1)
        diagonal = on_change.copy()
        diagonal[1] += rows.squares[1] / problem.total * lanes.factors + lanes.bias(1)
        diagonal[2] += objective.unobserved * rows.squares[2]
        self.on_value, self.on_change, self._diagonal = (
            a.astype(dtype) for a in (prior.penalty, on_change, diagonal)
        )
        self.all_cells = objective.unobserved * rows.gram if objective.unobserved else None  # α PᵀP
        self.C, self.terms = C, mass_terms(problem.mass.cols[:, 0])
        self._features = None if problem.features is None or prior.pull is None else problem.features.cols
        self._pull = None if prior.pull is None else prior.pull.astype(dtype)

    def add(self, adjoint: np.ndarray | None, gamma: float, z: np.ndarray | None) -> float:
        """Add these rows' part of ``Kᵀ (γ·y + K z)`` to ``adjoint``, and return their part of its norm."""
        norm2 = 0.0
        for run in runs_of(self.C):
            penalty = self.terms[run] @ self.on_change
            force = np.zeros_like(penalty) if z is None else penalty * z[run]
            if gamma:
                force -= self.terms[run] @ (gamma * self.on_value) * self.C[run]
                if self._features is not None and self._pull is not None:
                    force += self._features[run] @ (gamma * self._pull)
            norm2 += float(np.vdot(force, force / penalty))
            if adjoint is not None:
                adjoint[run] += force
        return norm2

    def add_all_cells(self, adjoint: np.ndarray, Z: np.ndarray, matrix: np.ndarray) -> None:
        """``adjoint += Z @ matrix``"""
        matrix = matrix.astype(Z.dtype)
        for run in runs_of(Z):
            adjoint[run] += Z[run] @ matrix

    def precondition(self, p: np.ndarray) -> np.ndarray:
        result = like(p)
        for run in runs_of(p):
            np.divide(p[run], self.terms[run] @ self._diagonal, out=result[run])
        return result


class Point:
    """An iterate with the first pass of its Step I, which also gives its value.

    Without ``moments`` that pass finds them too. On a cluster a sum of its own costs as many tasks as a pass.
    """

    def __init__(
        self,
        problem: PenalisedProblem,
        objective: Objective,
        Z: Pair,
        moments: tuple[Moments, Moments] | None,
        inner_tol: float | None,
    ) -> None:
        self.problem, self.objective, self.Z, self._tol = problem, objective, Z, inner_tol
        self._effort = objective.effort
        if inner_tol is not None and not objective.unobserved:
            self._effort = StepEffort(exact=True, lsqr_steps=_MOST_ASKED_STEPS)
        grams = bool(objective.unobserved)
        columns = moments[1] if moments else problem.column_moments(Z.cols, grams)
        self._rows = Elimination(problem, objective, Z, columns, self._effort, doubled=True)
        (sums, adjoint, self._overlap, *found), rows = self._rows.sweep(
            1, adjoint=True, overlap=grams, also=() if moments else problem.row_moments(Z.rows, grams)
        )
        self._first: Product | None = Product(sums[0], adjoint, rows)
        self.tally = Tally(float(sums[1]), moments or (Moments(*found), columns))
        self.value = objective.value(self.tally)

    @cached_property
    def _cols(self) -> ColumnTerms:
        return ColumnTerms(self.problem, self.objective, self.Z.cols, self.tally.moments[0], doubled=True)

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
            cols.add_all_cells(adjoint, cols.C, -cols.all_cells - self.objective.unobserved * self._overlap)
        if self._effort.lsqr_steps == 1:
            along = partial(self._along, first.rows)
            z, (rows, products) = first_step(along, first, cols.precondition, self._mix_with_products)
            return Pair(rows, lanes.pad(z)), products
        tol, first = (
            _INNER_TOL if self._tol is None else self._tol,
            first._replace(adjoint=adjoint.astype(np.float64)),
        )
        steps, zero = self._effort.lsqr_steps, np.zeros(adjoint.shape)
        solution = lsqr(self._apply, zero, first, cols.precondition, tol=tol, max_steps=steps, mix=self._mix)
        (products,) = self.problem.rows.sum(_inner_products, self.Z.rows, solution.rows)
        return Pair(solution.rows, lanes.pad(solution.x)), products

    def _apply(self, gamma: float, z: np.ndarray, adjoint: bool) -> Product:
        (sums, Kt_w, _), rows = self._rows.sweep(gamma, z, adjoint=adjoint)
        result = Kt_w.astype(np.float64) if adjoint else None
        return Product(sums[0] + self._cols.add(result, gamma, z), result, rows)

    def _along(self, first: RowFactor, z: np.ndarray) -> Product:
        """``‖K z‖²``. Through the unobserved cells, a change of the columns pulls at every row."""
        cols, coupling, norm2 = self._cols, None, 0.0
        if cols.all_cells is not None:
            coupling, norm2 = (
                self.objective.unobserved * cross(z, cols.C),
                np.vdot(cols.all_cells, cross(z, z)),
            )
        also = _all_products, self.Z.rows, first
        (sums, _, _, products), rows = self._rows.sweep(0, z, adjoint=False, coupling=coupling, also=also)
        return Product(float(norm2 + sums[0] - sums[2]) + cols.add(None, 0, z), None, (rows, products))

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
    for run in runs_of(P):
        products[:3] += inner_products(P[run], first[run])
        products[3] += inner_products(P[run], second[run])[1]
        products[4:] += inner_products(first[run], second[run])[1:]
    return (products,)
