"""Where a fit without a ridge begins."""

from __future__ import annotations

import numpy as np

from ..._engine.passes import power_step
from ..._engine.work import Operand, RowOperand
from ..._kernels.layout import padded_width
from ..method import Start
from ..svd import leading_eigenvectors
from ..tangent import LowRank, col_norm, low_rank
from .inner import Effort
from .problem import Estimates, Problem
from .state import Iterate, Subspaces
from .step_one import best_rows, pad


def first_iterate(problem: Problem, start: Start, rng: np.random.Generator) -> Iterate:
    if start.V is not None and start.U is None and not start.random:  # the columns of an earlier fit
        V = np.linalg.qr(np.asarray(start.V, np.float64))[0]
        estimate = low_rank(best_rows(problem.engine, V), V)
        subspaces = Subspaces(col_norm(estimate.P), estimate.Q)
    else:
        subspaces = Subspaces(*map(col_norm, _first_subspaces(problem, start, rng)))
        estimate = LowRank(np.zeros_like(subspaces.U), subspaces.V)
    estimate = estimate.contiguous()
    return Iterate(Estimates(estimate, estimate), Effort(), int(rng.integers(2**32)), subspaces.contiguous())


def _first_subspaces(
    problem: Problem, start: Start, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    (m, n), r = problem.engine.matrix.shape, problem.rank
    if start.random:
        return rng.standard_normal((m, r)), rng.standard_normal((n, r))
    if start.U is not None and start.V is not None:
        return np.asarray(start.U), np.asarray(start.V)
    # The singular vectors of X with zeros for its missing entries, as accurate as the inner solves.
    plain = RowOperand(np.tile([0.0, 1.0], (m, 1))), Operand(np.zeros(n))

    def step(Z: np.ndarray, half: bool = False) -> np.ndarray:
        return power_step(problem.engine, *plain, pad(Z), half)[:, : Z.shape[1]]

    first, tol = rng.standard_normal((n, min(padded_width(r + 3), n))), problem.settings.inner_tol
    _, V = leading_eigenvectors(step, first, r, *((1e-2, 12) if tol is None else (tol, 200)))
    return step(V, half=True), V
