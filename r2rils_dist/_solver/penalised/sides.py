"""Each side at its best for the other. A fit begins and ends with this, and ``fold_in`` agrees with it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._engine.passes import column_grams
from ..._engine.sizes import COLUMN_GRAMS
from ..._kernels.columns import combine
from ..schedule import StepEffort
from ..terms.objective import Objective, SquaredLoss
from .column_terms import ColumnTerms
from .elimination import Elimination
from .problem import Pair, PenalisedProblem
from .tall import like, runs_of

_FIRST_STEPS = 3
_AGREEMENT = {4: 3e-6, 8: 1e-10}  # of a line's gradient against its size, by the bytes of a number
_COLUMNS_LOOSER = 10  # where each step is a pass
_MOST_GRAM_LANES = 32  # beyond this, a pass for the columns' Gram matrices costs more than it saves


def first_rows(problem: PenalisedProblem, objective: Objective, exact: bool, C: np.ndarray) -> Pair:
    """Solve for the rows roughly, from nothing. Rows of zeros tell another loss nothing, so it is squared."""
    Z = Pair(problem.rows.map(np.copyto, problem.lanes.width, 0), C)
    return _with_rows(problem, objective._replace(loss=SquaredLoss()), exact, Z, _FIRST_STEPS, 0.0)


def best_rows(problem: PenalisedProblem, objective: Objective, exact: bool, Z: Pair) -> Pair:
    return _with_rows(
        problem, objective, exact, Z, _most_steps(problem), _AGREEMENT[problem.lanes.dtype.itemsize]
    )


def _most_steps(problem: PenalisedProblem) -> int:
    """Conjugate gradients would end within one step a lane, but for rounding."""
    return 3 * problem.lanes.used_count + 10


def _with_rows(
    problem: PenalisedProblem, objective: Objective, exact: bool, Z: Pair, steps: int, tolerance: float
) -> Pair:
    effort = StepEffort(exact, 2 if exact else steps)
    rows = Elimination(problem, objective, Z, problem.column_squares(Z.cols), effort, False, tolerance)
    change = rows.sweep(1, adjoint=False)[1]
    return Pair(problem.rows.map(combine, problem.lanes.width, 1, Z.rows, 1, change), Z.cols)


def best_columns(problem: PenalisedProblem, objective: Objective, Z: Pair) -> Pair:
    """Conjugate gradients for all columns at once, each with its own step lengths, in one pass a step."""
    moments = problem.moments(Z, grams=bool(objective.all_cells))
    products = Elimination(problem, objective, Z, moments[1], StepEffort(False), doubled=False)
    cols, C = ColumnTerms(problem, objective, Z.cols, moments[0], doubled=False), like(Z.cols)

    def product(gamma: float, z: np.ndarray | None) -> np.ndarray:
        """The gradient's negative, for ``gamma=1``; the Hessian times z, for ``gamma=0``."""
        result = np.asarray(products.sweep(gamma, z, adjoint=True, steps=0)[0].adjoint)
        cols.add(result, gamma, z)
        if cols.all_cells is not None:
            cols.add_all_cells(
                result, Z.cols if z is None else z, -cols.all_cells if z is None else cols.all_cells
            )
        return result

    C[:] = Z.cols
    solver, g = _gram_solver(problem, Z, cols), product(1, None)
    precondition, agreement = (
        solver or cols.precondition,
        _AGREEMENT[C.itemsize] * (1 if solver else _COLUMNS_LOOSER),
    )
    p = precondition(g)
    gz = _dots(g, p)
    enough = agreement**2 * (gz + _dots(C, C) * _ratio(_dots(g, g), gz))
    for _ in range(_most_steps(problem)):
        if not (going := gz > enough).any():
            break
        h = product(0, p)
        length = going * _ratio(gz, _dots(p, h))
        for run in runs_of(C):
            C[run] += length[run] * p[run]
            g[run] -= length[run] * h[run]
        del h
        z, before = precondition(g), gz
        gz = _dots(g, z)
        p *= going * _ratio(gz, before)
        p += z
        del z
    return Pair(Z.rows, C)


def _gram_solver(
    problem: PenalisedProblem, Z: Pair, cols: ColumnTerms
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The exact preconditioner, where the columns are few enough."""
    lanes, n = problem.lanes, len(Z.cols)
    if lanes.used_count > _MOST_GRAM_LANES or n * lanes.used_count * lanes.width * 8 > COLUMN_GRAMS:
        return None
    used = slice(lanes.used_count)
    grams = column_grams(problem.engine, Z.rows, lanes.pad(problem.masks[[0, 2]]), lanes.used_count, n)
    grams = grams + (cols.terms @ cols.on_change)[:, used, None].astype(np.float64) * np.eye(lanes.used_count)
    if cols.all_cells is not None:
        grams += cols.all_cells[used, used]
    rounding = 8 * np.finfo(lanes.dtype).eps
    inverses = np.linalg.inv(grams * (1 + rounding * np.eye(lanes.used_count)))
    return lambda g: lanes.pad(np.einsum("jkl,jl->jk", inverses, g[:, used]))


def _dots(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return np.einsum("jk,jk->j", X, Y)[:, None]


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)
