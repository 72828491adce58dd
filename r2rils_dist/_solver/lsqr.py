"""Preconditioned LSQR (Paige and Saunders, 1982) for ``min ‖y − K x‖``, in one pass a step.

LSQR's long vector u has one number for each entry, and is never stored. It always has the form
``γ·y + K z``, so the scalar γ and the short vector z stand for it, and a pass returns its norm together
with its product with Kᵀ. The right preconditioner enters only through solves with ``M ≈ KᵀK``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.operator import Product

Mix = Callable[[float, Any, float, Any], Any]  # c · rows + d · others


class Solution(NamedTuple):
    x: np.ndarray
    rows: Any  # the eliminated unknown, if the products carried it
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
    mix: Mix | None = None,
) -> Solution:
    """Improve ``x``, whose residual is ``first = apply(1, -x)``. With ``mix``, the eliminated rows follow.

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
        if mix is not None:  # by the residual's own recurrence
            rows = mix(s * s, rows, -length, product.rows)
        if product.adjoint is None or not beta > noise * abs(gamma):
            break
        gamma, z = gamma / beta, z / beta
        alpha, p, v = _normalised(product.adjoint / beta - beta * p, precondition)
        w, rhobar = v - (s * alpha / rho) * w, -c * alpha
        if phibar * abs(rhobar) <= target:
            break
    return Solution(x, rows, phibar, steps)


def first_step(
    along: Callable[[np.ndarray], Product],
    first: Product,
    precondition: Callable[[np.ndarray], np.ndarray],
    mix: Mix,
) -> tuple[np.ndarray, Any]:
    """x and the rows after one step of ``lsqr`` from zero, which is a line search along ``M⁻¹ Kᵀ y``.

    ``along(v)`` is the pass for ``K v``. Unlike the recurrence, this holds for products that are only rough.
    """
    assert first.adjoint is not None
    v = precondition(first.adjoint)
    slope, rows = float(np.einsum("jk,jk->j", first.adjoint, v).sum(dtype=np.float64)), first.rows
    del first
    product = along(v)
    length = slope / product.norm2 if product.norm2 > 0 else 0.0
    v *= v.dtype.type(length)
    return v, mix(1.0, rows, -length, product.rows)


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
