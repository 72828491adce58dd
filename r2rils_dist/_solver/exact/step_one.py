"""Step I without a ridge: the minimum-norm solution (A, B) of ``min ‖U Bᵀ + A Vᵀ − X‖`` on the entries.

Each block eliminates its own rows of A, and LSQR solves for B. Both work in orthonormal bases of U and V,
so that nearly parallel columns cost no accuracy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._engine import passes
from ..._engine.engine import Engine
from ..._engine.operator import Operator
from ..._kernels import layout
from ..._kernels.residual import plain_mask
from ..._kernels.sweep import Linearisation
from ..tangent import LowRank, best_rank_r, least_norm, least_weighted_norm
from .inner import MOST_AUTO_STEPS, Effort, InnerSolver


class StepOne(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    estimate: LowRank  # the best rank-r approximation of U Bᵀ + A Vᵀ
    effort: Effort


def pad(array: np.ndarray) -> np.ndarray:
    return layout.padded(array, layout.padded_width(array.shape[1]), np.float64)


def operator_at(
    engine: Engine,
    U: np.ndarray,
    V: np.ndarray,
    core: np.ndarray | None = None,
    penalty: np.ndarray | None = None,
) -> Operator:
    """K at (U, V), with a ``penalty`` on each column of A. ``U @ core`` is a guess at A, against rounding."""
    r = U.shape[1]
    guess = pad(np.zeros((r, r)) if core is None else core)
    ridge = pad(np.zeros((1, r)) + (0 if penalty is None else penalty))
    return Operator(engine, pad(U), Linearisation(pad(V), r, ridge, guess))


def best_rows(engine: Engine, V: np.ndarray) -> np.ndarray:
    """The A that minimises ``‖A Vᵀ − X‖``."""
    operator = operator_at(engine, np.zeros((engine.matrix.shape[0], V.shape[1])), V)
    rows = operator.apply(1, np.zeros_like(operator.at.V), adjoint=False, rows=True).rows
    assert rows is not None
    return rows[:, : V.shape[1]]


def step_one(
    engine: Engine,
    U: np.ndarray,
    V: np.ndarray,
    last: LowRank,
    effort: Effort,
    tol: float | None,
    noise: float,
    scaled: bool = False,
    most_steps: int = MOST_AUTO_STEPS,
) -> StepOne:
    """``last`` is the estimate before this one; ``scaled`` asks for the paper's column-scaled variant.

    ``effort``, ``tol``, ``noise`` and ``most_steps`` are as in ``InnerSolver``.
    """
    r = U.shape[1]
    (U_basis, U_triangle), (V_basis, V_triangle) = np.linalg.qr(U), np.linalg.qr(V)
    operator = operator_at(engine, U_basis, V_basis, (U_basis.T @ last.P) @ (last.Q.T @ V_basis))

    solver = InnerSolver(operator, effort, noise)
    B = solver.solve(tol, most_steps=most_steps)
    rows = operator.apply(1, -B, adjoint=False, rows=True).rows
    assert rows is not None
    A, B = rows[:, :r], B[:, :r]
    estimate = best_rank_r(U_basis, V_basis, A, B)

    A, B = A @ np.linalg.pinv(V_triangle).T, B @ np.linalg.pinv(U_triangle).T
    if scaled:
        A_weights, B_weights = passes.observed_sums(engine, pad(U * U), pad(V * V), plain_mask(r))
        A, B = least_weighted_norm(U, V, A, B, A_weights[:, :r], B_weights[:, :r])
    else:
        A, B = least_norm(U, V, A, B)
    return StepOne(A, B, estimate, solver.effort)
