"""Step I without a ridge: the minimum-norm solution (A, B) of ``min ‖U Bᵀ + A Vᵀ − X‖`` on the entries.

Each block eliminates its own rows of A, and LSQR solves for B. Both work in orthonormal bases of U and V,
so that nearly parallel columns cost no accuracy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine import passes
from .._engine.engine import Engine
from .._engine.operator import Operator
from .._kernels import layout
from .._kernels.sweep import Linearisation
from .lsqr import lsqr
from .tangent import LowRank, best_rank_r, least_norm, least_weighted_norm

MAX_STEPS = 4000
_EPS = float(np.finfo(np.float64).eps)


class StepOne(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    estimate: LowRank  # the best rank-r approximation of U Bᵀ + A Vᵀ
    steps: int


def pad(array: np.ndarray) -> np.ndarray:
    return layout.padded(array, layout.padded_width(array.shape[1]), np.float64)


def plain_mask(rank: int) -> np.ndarray:
    """The kernels' mask for factors without a bias lane."""
    return pad(np.stack([np.ones(rank), np.zeros(rank)]))


def operator_at(engine: Engine, U: np.ndarray, V: np.ndarray, core: np.ndarray | None = None) -> Operator:
    """K at (U, V). ``U @ core`` is a guess at A, which lessens the rounding error."""
    r = U.shape[1]
    guess = pad(np.zeros((r, r)) if core is None else core)
    return Operator(engine, pad(U), Linearisation(pad(V), r, pad(np.zeros((2, r))), plain_mask(r), guess))


def best_rows(engine: Engine, V: np.ndarray) -> np.ndarray:
    """The A that minimises ``‖A Vᵀ − X‖``."""
    operator = operator_at(engine, np.zeros((engine.matrix.shape[0], V.shape[1])), V)
    rows = operator.apply(1, np.zeros_like(operator.at.V), adjoint=False, rows=True).rows
    assert rows is not None
    return rows[:, : V.shape[1]]


def block_preconditioner(blocks: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with the diagonal blocks of KᵀK, shifted a little since a block may be singular."""
    r = blocks.shape[1]
    sizes = np.einsum("jkk->j", blocks[:, :, :r]) / r
    shifts = 1e-6 * sizes + (1e-10 * sizes.mean() or 1.0)
    inverses = np.zeros_like(blocks)
    inverses[:, :, :r] = np.linalg.inv(blocks[:, :, :r] + shifts[:, None, None] * np.eye(r))
    return lambda p: np.einsum("jk,jkl->jl", p[:, :r], inverses)


def step_one(
    engine: Engine, U: np.ndarray, V: np.ndarray, last: LowRank, tol: float, x_norm: float, scaled: bool
) -> StepOne:
    """``last`` is the estimate before this one; ``scaled`` asks for the paper's column-scaled variant."""
    r = U.shape[1]
    (U_basis, U_triangle), (V_basis, V_triangle) = np.linalg.qr(U), np.linalg.qr(V)
    operator = operator_at(engine, U_basis, V_basis, (U_basis.T @ last.P) @ (last.Q.T @ V_basis))

    zero = np.zeros_like(operator.at.V)
    first = operator.apply(1, zero, blocks=True)
    assert first.blocks is not None
    solution = lsqr(
        lambda gamma, z, adjoint: operator.apply(gamma, z),
        zero,
        first,
        block_preconditioner(first.blocks),
        tol=tol,
        max_steps=MAX_STEPS,
        noise=_EPS * x_norm,
    )
    rows = operator.apply(1, -solution.x, adjoint=False, rows=True).rows
    assert rows is not None
    A, B = rows[:, :r], solution.x[:, :r]
    estimate = best_rank_r(U_basis, V_basis, A, B)

    A, B = A @ np.linalg.pinv(V_triangle).T, B @ np.linalg.pinv(U_triangle).T
    if scaled:
        A_weights, B_weights = passes.observed_sums(engine, pad(U * U), pad(V * V), plain_mask(r))
        A, B = least_weighted_norm(U, V, A, B, A_weights[:, :r], B_weights[:, :r])
    else:
        A, B = least_norm(U, V, A, B)
    return StepOne(A, B, estimate, solution.steps)
