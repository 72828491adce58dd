"""The pass of Step I: each row's answer to the residual, or to a change of the columns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._engine.rows import RowFactor
from ..._engine.shard import BlockData
from ..._engine.tree import Sums
from ..._engine.work import Operand, Pass
from ..._kernels.eliminate import MINIMUM, MISFIT, PULLS, WEIGHTED_MISFIT, RowProblem, eliminate
from ..schedule import StepEffort
from ..terms.objective import Loss, Moments, Objective
from .problem import Pair, PenalisedProblem
from .tall import cross, like, slices_of

AGREEMENT = {4: 3e-6, 8: 1e-10}  # a solved line's gradient against its size, by the bytes of a number


def most_steps(problem: PenalisedProblem) -> int:
    """Conjugate gradients would end within one step a lane, but for rounding."""
    return 3 * problem.lanes.used_count + 10


class RowTerms(NamedTuple):
    problem: RowProblem
    exact_lanes: int  # 0 for a rough elimination
    V: np.ndarray  # for an exact one: C, with ones in the lane of the rows' bias
    loss: Loss


class SweepSums(NamedTuple):
    """What a pass adds up over the rows."""

    totals: np.ndarray  # those of ``eliminate``, which the properties name
    adjoint: np.ndarray  # Kᵀ w, if asked for
    overlap: np.ndarray  # aᵀ P, if asked for
    of_loss: np.ndarray
    also: Sums

    @property
    def minimum(self) -> float:
        """Of the rows' problems, as a sum of squares."""
        return float(self.totals[MINIMUM])

    @property
    def squared_error(self) -> float:
        """Before the rows' change."""
        return float(self.totals[MISFIT])

    @property
    def pull(self) -> float:
        """The part of the minimum that only completes the squares."""
        return float(self.totals[PULLS])

    @property
    def weighted_squares(self) -> float:
        """Of the residuals times their weights."""
        return float(self.totals[WEIGHTED_MISFIT])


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
        lanes, penalty = problem.lanes, objective.prior.penalties()[0]
        all_cells = objective.all_cells * columns.squares  # QᵀQ is diagonal where this is not zero
        on_value = penalty.plus(constant=all_cells)
        on_change = penalty.scaled(1 + doubled * lanes.factors).plus(constant=all_cells + 1 - lanes.used(0))
        squares = columns.squares_by_mass / problem.total * lanes.factors + lanes.bias(0)
        shared = RowProblem(
            Z.cols,
            problem.masks,
            lanes.pad(on_value.table()),
            lanes.pad(on_change.table()),
            lanes.pad(squares),
            effort.row_steps,
            tolerance,
        )
        V = like(Z.cols if effort.exact else Z.cols[:0])
        np.multiply(Z.cols[: len(V)], lanes.pad(lanes.factors), out=V)
        V += lanes.pad(lanes.bias(0))
        self.problem, self.R, self.pull = problem, Z.rows, penalty.pull
        self._terms = Operand(RowTerms(shared, lanes.used_count if effort.exact else 0, V, objective.loss))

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
    ) -> tuple[SweepSums, RowFactor]:
        """The rows' answer to ``γ · residual + K z``.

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
        sums, rows = self.problem.rows.sweep(work.with_sum(*also) if also else work)
        totals, Kt_w, at_P, of_loss, *rest = sums
        return SweepSums(totals, Kt_w, at_P, of_loss, tuple(rest)), rows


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
    """One block's ``SweepSums``."""
    problem = terms.problem if steps is None else terms.problem._replace(steps=steps)
    C, sums = problem.C, np.zeros(4)
    Kt_w = block.zeros(C.shape, C.dtype) if adjoint else None
    working, of_loss = block.entries, np.empty(0)
    if gamma:  # or else the values play no part
        working, of_loss = terms.loss.working_entries(working, R, C, problem.masks)
    slices: Any = ((rows, None, None) for rows in slices_of(R))
    if terms.exact_lanes and problem.steps:
        slices = block.with_roots(key, terms.V, problem.on_change, terms.exact_lanes)
    for rows, _, roots in slices:
        entries = working.of_rows(rows)
        given = None if source is None else source[rows] @ pull
        direction = (-1, C) if Z is None else (1, Z)
        A = block.out[rows] if block.out.size else None
        eliminate(entries, R[rows], problem, gamma, *direction, given, roots and roots.T, Kt_w, A, sums=sums)
    return sums, C[:0] if Kt_w is None else Kt_w, cross(block.out, R) if overlap else C[:0], of_loss
