"""The inner solve of a fit without a ridge: how LSQR is preconditioned, and how far it goes.

Random sampling gives a well-conditioned K, for which the diagonal blocks of KᵀK and a rough solve will do.
Banded sampling does not, and a rough solve then misses the very directions that lead to the optimum. Both
choices are made from the steps that LSQR is seen to need, and from sizes: never from a clock, so that every
machine and cluster takes the same path.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._engine.exact_passes import packed_normal_matrix
from ..._engine.operator import Operator, Product
from ..._engine.sizes import may_factorise, packed_normal_shape
from ..._kernels.normal import unpack
from ..._runtime.blas import scipy_linalg
from ..._store.matrix import Matrix
from ..lsqr import lsqr

Preconditioner = Callable[[np.ndarray], np.ndarray]

MAX_STEPS = 4000  # as in the paper
MOST_AUTO_STEPS = 1000
_LOOSEST, _TIGHTEST = 1e-2, 1e-5
_EASY_CONDITION = 10.0  # of the preconditioned K; above it the tolerance falls with its square

# A factorisation is exact but for the modes below its shift, which many more steps would only amplify.
_SHIFT, _FACTORISED_STEPS = 1e-11, 8
_FACTORISED_TOL, _FACTORISED_TIGHTEST = 1e-4, 1e-10


class Effort(NamedTuple):
    """What the solves so far have shown. It is part of the solver's state."""

    condition: float = 1.0
    factorised: bool = False
    steps: int = 0  # of the last solve, unless that was factorised

    @property
    def tolerance(self) -> float:
        if self.factorised:
            return _FACTORISED_TOL
        return max(_LOOSEST * min(_EASY_CONDITION / self.condition, 1.0) ** 2, _TIGHTEST)

    def after(self, steps: int, tol: float) -> Effort:
        """LSQR gains a factor e in about κ/2 steps. The mean is geometric, and forgets slowly."""
        condition = max(2 * steps / math.log(2 / max(tol, 1e-16)), 1.0)
        return Effort(self.condition**0.7 * condition**0.3, steps=steps)


class Pull(NamedTuple):
    """A further term ``Σ_k weights[k] ‖z[:, k] − centre[:, k]‖²``, in padded arrays."""

    weights: np.ndarray
    centre: np.ndarray


def steps_worth_a_factorisation(matrix: Matrix, rank: int) -> float:
    """The LSQR steps that cost as much as building and factorising KᵀK; the constants are nanoseconds."""
    n = matrix.shape[1]
    if not may_factorise(n, rank):
        return math.inf
    pairs = float(np.square(matrix.row_counts, dtype=np.float64).sum()) / 2
    factorisation = (
        pairs * (3 + packed_normal_shape(n, rank)[1] / 5) + (n * rank) ** 3 / 100 + 6 * (n * rank) ** 2
    )
    step = 1e5 + matrix.n_entries * (3 + 0.6 * rank)
    return math.ceil(factorisation / step)


class InnerSolver:
    """Solves ``min ‖y − K z‖`` at an operator whose V is orthonormal. ``noise`` is y's rounding error."""

    def __init__(self, operator: Operator, effort: Effort, noise: float = 0.0) -> None:
        self.operator, self.effort, self._noise = operator, effort, noise
        self._zero = np.zeros_like(operator.at.V)
        self._packed: np.ndarray | None = None
        self.first = operator.apply(1, self._zero, blocks=not effort.factorised)

    def solve(
        self, tol: float | None, pull: Pull | None = None, most_steps: int = MOST_AUTO_STEPS
    ) -> np.ndarray:
        """With ``tol=None`` the tolerance follows the effort, and ``most_steps`` ends a solve that
        cannot be factorised.
        """

        def pulled(product: Product, gamma: float, z: np.ndarray) -> Product:
            if pull is None:
                return product
            gap = z + gamma * pull.centre
            force = pull.weights * gap
            return Product(product.norm2 + float(np.vdot(force, gap)), product.adjoint + force)

        def apply(gamma: float, z: np.ndarray, adjoint: bool = True) -> Product:
            return pulled(self.operator.apply(gamma, z), gamma, z)

        shift = None if pull is None else pull.weights[: self.operator.at.lanes]
        return self._improve(
            apply, self._zero, pulled(self.first, 1, self._zero), tol, shift, self._noise, most_steps
        )

    def invisible_part(self, z: np.ndarray, tol: float) -> np.ndarray:
        """What is left of z when ``‖K z‖`` is minimised from there: in the end, its part in the kernel."""

        def apply(gamma: float, z: np.ndarray, adjoint: bool = True) -> Product:
            return self.operator.apply(0, z)

        return self._improve(apply, z, apply(1, -z), tol, None, 0.0)

    def _improve(
        self,
        apply: Callable[..., Product],
        x: np.ndarray,
        first: Product,
        tol: float | None,
        shift: np.ndarray | None,
        noise: float,
        most_steps: int = MOST_AUTO_STEPS,
    ) -> np.ndarray:
        """Factorise once the steps have cost as much as that would, and in all later solves."""
        if not self.effort.factorised:
            assert self.first.blocks is not None
            worth = steps_worth_a_factorisation(self.operator.engine.matrix, self.operator.at.lanes)
            auto_steps = most_steps if worth == math.inf else MOST_AUTO_STEPS
            most = int(min(worth, auto_steps if tol is None else MAX_STEPS))
            wanted = self.effort.tolerance if tol is None else tol
            blocks = block_preconditioner(self.first.blocks, shift)
            x, _, _, steps = lsqr(apply, x, first, blocks, tol=wanted, max_steps=most, noise=noise)
            if steps < most or worth == math.inf:
                self.effort = self.effort.after(steps, wanted)
                return x
            self.effort, first = Effort(factorised=True), apply(1, -x)
        if self._packed is None:
            self._packed = packed_normal_matrix(self.operator)
        V = self.operator.at.V[:, : self.operator.at.lanes]
        factor = factorised_preconditioner(self._packed, V, shift)
        wanted = self.effort.tolerance if tol is None else max(tol, _FACTORISED_TIGHTEST)
        return lsqr(apply, x, first, factor, tol=wanted, max_steps=_FACTORISED_STEPS, noise=noise).x


def block_preconditioner(blocks: np.ndarray, shift: np.ndarray | None = None) -> Preconditioner:
    """Solves with the diagonal blocks of ``KᵀK + diag(shift)``, shifted further since one may be singular."""
    r = blocks.shape[1]
    sizes = np.einsum("jkk->j", blocks[:, :, :r]) / r
    diagonals = (1e-6 * sizes + (1e-10 * sizes.mean() or 1.0))[:, None] + (0 if shift is None else shift)
    inverses = np.zeros_like(blocks)
    inverses[:, :, :r] = np.linalg.inv(blocks[:, :, :r] + diagonals[:, :, None] * np.eye(r))
    return lambda p: np.einsum("jk,jkl->jl", p[:, :r], inverses)


def factorised_preconditioner(packed: np.ndarray, V: np.ndarray, shift: np.ndarray | None) -> Preconditioner:
    """Solves with ``KᵀK + diag(shift)``. Without a shift they keep clear of the known kernel, ``B = V Λ``."""
    n, r = V.shape
    factor = _cholesky(packed, n, r, 0 if shift is None else shift)

    def solve(p: np.ndarray) -> np.ndarray:
        z = p[:, :r] if shift is not None else p[:, :r] - V @ (V.T @ p[:, :r])
        z = scipy_linalg().cho_solve((factor, True), z.ravel(), check_finite=False).reshape(n, r)
        result = np.zeros_like(p)
        result[:, :r] = z if shift is not None else z - V @ (V.T @ z)
        return result

    return solve


def _cholesky(packed: np.ndarray, n: int, r: int, shift: np.ndarray | float) -> np.ndarray:
    """KᵀK is singular, and rounding makes it indefinite: shift it by as little as will do.

    The shift is the same for a column's r unknowns, so a column with few entries gets its least norm.
    """
    for relative in _SHIFT * 100.0 ** np.arange(7):
        dense = unpack(packed, n, r)
        sizes = np.abs(dense.diagonal()).reshape(n, r).mean(axis=1, keepdims=True)
        dense.reshape(-1)[:: n * r + 1] += (
            relative * (sizes + (sizes.mean() or 1.0)) + shift * np.ones(r)
        ).ravel()
        factor, failed = scipy_linalg().lapack.dpotrf(dense.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            return np.asarray(factor)
    return np.eye(n * r, order="F")
