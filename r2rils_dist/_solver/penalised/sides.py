"""The rows at their best for the columns. A fit begins and ends with this, and ``fold_in`` agrees with it."""

from __future__ import annotations

import numpy as np

from ..._kernels.columns import combine
from ..schedule import StepEffort
from ..terms.objective import Objective
from .elimination import AGREEMENT, Elimination, most_steps
from .problem import Pair, PenalisedProblem

_FIRST_STEPS = 3


def first_rows(problem: PenalisedProblem, objective: Objective, exact: bool, C: np.ndarray) -> Pair:
    """Solve for the rows roughly, from nothing."""
    Z = Pair(problem.rows.map(np.copyto, problem.lanes.width, 0), C)
    for loss in objective.loss.approach():
        Z = _with_rows(problem, objective._replace(loss=loss), exact, Z, _FIRST_STEPS, 0.0)
    return Z


def best_rows(problem: PenalisedProblem, objective: Objective, exact: bool, Z: Pair) -> Pair:
    return _with_rows(
        problem, objective, exact, Z, most_steps(problem), AGREEMENT[problem.lanes.dtype.itemsize]
    )


def _with_rows(
    problem: PenalisedProblem, objective: Objective, exact: bool, Z: Pair, steps: int, tolerance: float
) -> Pair:
    effort = StepEffort(exact, 2 if exact else steps)
    rows = Elimination(problem, objective, Z, problem.column_squares(Z.cols), effort, False, tolerance)
    change = rows.sweep(1, adjoint=False)[1]
    return Pair(problem.rows.map(combine, problem.lanes.width, 1, Z.rows, 1, change), Z.cols)
