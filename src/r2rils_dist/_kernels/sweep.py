"""The fused pass of Step I over some rows: ``w = γ·y + K z``, then ``‖w‖²`` and ``Kᵀ w``.

For row i, with ``d = γ·x_i + Z_i u_i``, the eliminated unknown is ``a_i = G_i⁻¹ V_iᵀ d``, and the row's part
of w is ``d − V_i a_i`` followed by ``−Λ_i^½ a_i``. It is never stored.

``a_i`` is found as a correction to a guess. That costs one more multiplication an entry, and keeps the
condition of ``G_i`` out of the rounding error once the guess is good.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uintp

from . import layout
from .gram import Roots
from .jit import kernel
from .vector import axpy, load, mul, store, total, zero


class Linearisation(NamedTuple):
    """All that Step I needs beside the row factor R, in padded arrays of one dtype."""

    V: np.ndarray
    lanes: int  # the columns in use
    penalty: np.ndarray  # two rows; see ``gram``
    mask: np.ndarray  # two rows: u_i = R[i] * mask[0] + mask[1], which puts a one in a bias lane
    guess: np.ndarray  # lanes x width: a_i is near γ · R[i] @ guess


def sweep(
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    R: np.ndarray,
    at: Linearisation,
    roots: Roots,
    gamma: float,
    Z: np.ndarray,
    adjoint: np.ndarray | None,
    A: np.ndarray | None,
) -> np.ndarray:
    """Add ``Kᵀ w`` to ``adjoint`` and write the rows' ``a_i`` to ``A``, where those are given.

    Returns ``‖w‖²``, and the squared error that is left with the guess in place of ``a_i``. Without
    ``adjoint`` the entries are visited once instead of twice, and ``‖w‖²`` is a difference of larger terms.
    """
    indptr, indices, values = entries
    dtype, none = at.V.dtype, at.V[:0]
    sums = np.zeros(2)
    _sweep(
        indptr,
        indices,
        values,
        R,
        at,
        roots,
        dtype.type(gamma),
        Z,
        none if adjoint is None else adjoint,
        none if A is None else A,
        np.empty(len(at.V), dtype),
        sums,
        layout.width_of(at.V),
    )
    return sums


@kernel
def _sweep(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    R: np.ndarray,
    at: Linearisation,
    roots: Roots,
    gamma: float,
    Z: np.ndarray,
    adjoint: np.ndarray,
    A: np.ndarray,
    d: np.ndarray,
    sums: np.ndarray,
    width: tuple[int, ...],
) -> None:
    V, lanes, penalty, mask, guess = at
    T, singular = roots
    W, real = uintp(len(width)), V.dtype.type
    for i in range(len(indptr) - 1):
        start, count = uintp(indptr[i]), uintp(indptr[i + 1] - indptr[i])
        u = axpy(load(R, uintp(i) * W, width), load(mask, 0, width), load(mask, W, width))
        ridge = axpy(np.sqrt(max(count, uintp(1))), load(penalty, 0, width), load(penalty, W, width))
        a = zero(V, width)
        if not singular[i]:  # or a guess would spoil the least norm of a_i
            for k in range(lanes):
                a = axpy(R[i, k], load(guess, uintp(k) * W, width), a)
        minus_a = mul(-gamma, a)

        rhs = mul(ridge, minus_a)
        norm = total(mul(rhs, minus_a))
        misfit = real(0)
        for e in range(count):
            j = uintp(indices[start + e]) * W
            v = load(V, j, width)
            t = gamma * values[start + e] + total(axpy(v, minus_a, mul(load(Z, j, width), u)))
            d[e] = t
            misfit += t * t
            rhs = axpy(t, v, rhs)

        step = zero(V, width)
        for k in range(lanes):
            row = load(T, uintp(i * lanes + k) * W, width)
            step = axpy(total(mul(row, rhs)), row, step)
        a = axpy(gamma, a, step)
        if len(A):
            store(A, uintp(i) * W, a)

        if len(adjoint):
            norm = total(mul(mul(ridge, a), a))
            for e in range(count):
                j = uintp(indices[start + e]) * W
                w = d[e] - total(mul(load(V, j, width), step))
                norm += w * w
                store(adjoint, j, axpy(w, u, load(adjoint, j, width)))
        else:
            norm += misfit - total(mul(step, rhs))
        sums[0] += norm
        sums[1] += misfit
