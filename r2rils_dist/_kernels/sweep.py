"""The fused pass of Step I over some rows: ``w = γ·y + K z``, then ``‖w‖²`` and ``Kᵀ w``.

For row i, with ``d = γ·x_i + Z_i u_i``, the eliminated unknown is ``a_i = G_i⁻¹ V_iᵀ d``, and the row's part
of w is ``d − V_i a_i`` followed by ``−Λ^½ a_i``. It is never stored.

``a_i`` is found as a correction to a guess. That costs one more multiplication an entry, and keeps the
condition of ``G_i`` out of the rounding error once the guess is good.

A row with just as many entries as unknowns fits any d, so its part of w is zero, and it is left out. Among
very many such rows one is nearly singular, and its rounding errors would make LSQR diverge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uintp

from . import layout
from .entries import Entries
from .gram import CONSTANT, Roots
from .groups import FOUR
from .jit import inner_kernel, lean_kernel
from .vector import axpy, load, lookahead, mul, prefetch, store, total, totals, zero


class Linearisation(NamedTuple):
    """All that Step I needs beside the rows' ``u_i``, which are R, in padded arrays of one dtype."""

    V: np.ndarray
    lanes: int  # the columns in use
    ridge: np.ndarray  # one row: the diagonal of Λ, which all rows share
    guess: np.ndarray  # lanes x width: a_i is near γ · R[i] @ guess

    @property
    def penalty(self) -> np.ndarray:
        """The ridge as ``gram_roots`` takes it."""
        penalty = layout.zeros((3, self.V.shape[1]), self.V.dtype)
        penalty[CONSTANT] = self.ridge
        return penalty


def sweep(
    entries: Entries,
    R: np.ndarray,
    at: Linearisation,
    roots: Roots,
    gamma: float,
    Z: np.ndarray,
    adjoint: np.ndarray | None,
    A: np.ndarray | None,
) -> float:
    """Add ``Kᵀ w`` to ``adjoint`` and write the rows' ``a_i`` to ``A``, where those are given.

    Returns ``‖w‖²``. Without ``adjoint`` the entries are visited once instead of twice, and ``‖w‖²`` is
    then a difference of larger terms.
    """
    indptr, indices, values, _ = entries
    dtype, none = at.V.dtype, at.V[:0]
    return _sweep(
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
        0 if at.ridge.any() else at.lanes,
        layout.width_of(at.V),
    )


@lean_kernel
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
    just_enough: int,
    width: tuple[int, ...],
) -> float:
    V, lanes, _, guess = at
    T, singular = roots
    W = uintp(len(width))
    one, two, three, four = uintp(1), uintp(2), uintp(3), uintp(4)
    ridge, norm2 = load(at.ridge, 0, width), 0.0
    for i in range(len(indptr) - 1):
        fits = indptr[i + 1] - indptr[i] == just_enough and not singular[i]
        if fits and not len(A):
            continue
        start, count = uintp(indptr[i]), uintp(indptr[i + 1] - indptr[i])
        whole = count - count % four
        ahead = start + min(lookahead(V, width), uintp(len(indices)) - start - count)
        u, a = load(R, uintp(i) * W, width), zero(V, width)
        if not singular[i]:  # or a guess would spoil the least norm of a_i
            for k in range(lanes):
                a = axpy(R[i, k], load(guess, uintp(k) * W, width), a)
        minus_a = mul(-gamma, a)

        rhs, rhs_too, squares = mul(ridge, minus_a), zero(V, width), zero(V, FOUR)
        norm = total(mul(rhs, minus_a))
        for e in range(uintp(0), whole, four):
            for k in range(four):
                j = uintp(indices[ahead + e + k]) * W
                prefetch(V, j, width)
                prefetch(Z, j, width)
            j0, j1, j2, j3 = _offsets(indices, start + e, W)
            v0, v1, v2, v3 = load(V, j0, width), load(V, j1, width), load(V, j2, width), load(V, j3, width)
            dots = totals(
                axpy(v0, minus_a, mul(load(Z, j0, width), u)),
                axpy(v1, minus_a, mul(load(Z, j1, width), u)),
                axpy(v2, minus_a, mul(load(Z, j2, width), u)),
                axpy(v3, minus_a, mul(load(Z, j3, width), u)),
            )
            ts = axpy(gamma, load(values, start + e, FOUR), dots)
            store(d, e, ts)
            squares = axpy(ts, ts, squares)
            rhs = axpy(d[e], v0, axpy(d[e + one], v1, rhs))
            rhs_too = axpy(d[e + two], v2, axpy(d[e + three], v3, rhs_too))
        rhs, misfit = axpy(1, rhs_too, rhs), total(squares)
        for e in range(whole, count):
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
        if fits:
            continue

        if len(adjoint):
            squares = zero(V, FOUR)
            for e in range(uintp(0), whole, four):
                for k in range(four):
                    prefetch(adjoint, uintp(indices[ahead + e + k]) * W, width)
                j0, j1, j2, j3 = _offsets(indices, start + e, W)
                v0, v1, v2, v3 = (
                    load(V, j0, width),
                    load(V, j1, width),
                    load(V, j2, width),
                    load(V, j3, width),
                )
                dots = totals(mul(v0, step), mul(v1, step), mul(v2, step), mul(v3, step))
                ws = axpy(-1, dots, load(d, e, FOUR))
                store(d, e, ws)
                squares = axpy(ws, ws, squares)
                store(adjoint, j0, axpy(d[e], u, load(adjoint, j0, width)))
                store(adjoint, j1, axpy(d[e + one], u, load(adjoint, j1, width)))
                store(adjoint, j2, axpy(d[e + two], u, load(adjoint, j2, width)))
                store(adjoint, j3, axpy(d[e + three], u, load(adjoint, j3, width)))
            norm = total(mul(mul(ridge, a), a)) + total(squares)
            for e in range(whole, count):
                j = uintp(indices[start + e]) * W
                w = d[e] - total(mul(load(V, j, width), step))
                norm += w * w
                store(adjoint, j, axpy(w, u, load(adjoint, j, width)))
        else:
            norm += misfit - total(mul(step, rhs))
        norm2 += norm
    return norm2


@inner_kernel
def _offsets(indices: np.ndarray, e: int, W: int) -> tuple[int, int, int, int]:
    return indices[e] * W, indices[e + uintp(1)] * W, indices[e + uintp(2)] * W, indices[e + uintp(3)] * W
