"""Preconditioned LSQR (Paige and Saunders, 1982) for ``min ‖y − K x‖``, in one pass a step.

LSQR's long vector u has one number for each entry, and is never stored. It always has the form
``γ·y + K z``, so the scalar γ and the short vector z stand for it, and a pass returns its norm together
with its product with Kᵀ. The right preconditioner enters only through solves with ``M ≈ KᵀK``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine.operator import Product
from .._kernels.columns import combine


class Solution(NamedTuple):
    x: np.ndarray
    rows: np.ndarray | None  # the eliminated unknown, if the products carried it
    residual: float  # ‖y − K x‖
    steps: int


def lsqr(
    apply: Callable[[float, np.ndarray, bool], Product],
    x: np.ndarray,
    first: Product,
    precondition: Callable[[np.ndarray], np.ndarray],
    *,
    tol: float,
    max_steps: int,
    noise: float = 0.0,
) -> Solution:
    """Improve ``x``, whose residual is ``first = apply(1, -x)``; ``first.rows`` is overwritten.

    ``apply(γ, z, adjoint)`` is the pass, and may leave out an adjoint that is not wanted. The solve ends
    when the normal equations' residual has fallen by ``tol``, or when it or u would drown in ``noise``,
    the rounding error of y.
    """
    assert first.adjoint is not None
    beta, rows = math.sqrt(first.norm2), first.rows
    if not beta > noise:
        return Solution(x, rows, beta, 0)
    gamma, z = 1 / beta, x / -beta
    alpha, p, v = _normalised(first.adjoint / beta, precondition)
    w, phibar, rhobar, target = v, beta, alpha, max(tol * alpha * beta, noise)

    steps = 0
    while steps < max_steps and alpha > 0:
        steps += 1
        gamma, z = -alpha * gamma, v - alpha * z
        product = apply(gamma, z, steps < max_steps)
        beta = math.sqrt(product.norm2)
        rho = math.hypot(rhobar, beta)
        if not 0 < rho < math.inf:
            break
        c, s = rhobar / rho, beta / rho
        length, phibar = c * phibar / rho, s * phibar
        x = x + length * w
        if rows is not None and product.rows is not None:  # they follow the residual's own recurrence
            combine(rows, (s * s, rows), (-length, product.rows))
        if product.adjoint is None or not beta > noise * abs(gamma):
            break
        gamma, z = gamma / beta, z / beta
        alpha, p, v = _normalised(product.adjoint / beta - beta * p, precondition)
        w, rhobar = v - (s * alpha / rho) * w, -c * alpha
        if phibar * abs(rhobar) <= target:
            break
    return Solution(x, rows, phibar, steps)


def _normalised(
    p: np.ndarray, precondition: Callable[[np.ndarray], np.ndarray]
) -> tuple[float, np.ndarray, np.ndarray]:
    """α, and the pair ``p = M v`` scaled so that ``vᵀ M v = 1``."""
    v = precondition(p)
    square = float(np.vdot(p, v))
    if not square > 0:
        return 0.0, p, v
    alpha = math.sqrt(square)
    return alpha, p / alpha, v / alpha
