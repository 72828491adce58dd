"""Step I with a penalty over some rows, at a cost linear in the rank.

Row i has the lanes ``R[i]``, and ``u_i`` is the same with a one where the columns have their bias. ``V_i``
holds the rows of C at its columns, with a one where the rows have theirs. With the weights W, its change is

    a_i = argmin ‖d − V_i a‖²_W + Σ_k on_change_k a_k² − 2 pull·a
    d = γ (x_i − its bias) + sign · Z_i u_i            pull = given_i − γ · on_value · R[i]

It is found by conjugate gradients while ``V_i`` is in the cache. Their preconditioner is a diagonal, which
is rough, or the row's Gram root (``gram.py``), with which one step is exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uintp

from . import layout
from .entries import Entries
from .jit import kernel
from .vector import axpy, divide, load, mul, prefetch, spread, store, total, totals, zero

_FOUR = (0, 0, 0, 0)  # entries are taken four at a time
_AHEAD = 8  # entries between a prefetch and its use


class RowProblem(NamedTuple):
    """What all rows share, in padded arrays of one dtype."""

    C: np.ndarray
    masks: np.ndarray  # ones in the factors' lanes; in the rows' bias lane; in the columns' bias lane
    on_value: np.ndarray  # these two penalties have the three rows of ``gram.py``
    on_change: np.ndarray  # positive in every lane, the padding too
    squares: np.ndarray  # one row: the mean of v² over the entries, for the diagonal
    steps: int
    tolerance: float  # of a row's gradient against its size, at which it takes no further step


def eliminate(
    entries: Entries,
    R: np.ndarray,
    problem: RowProblem,
    gamma: float,
    sign: float,
    Z: np.ndarray,
    given: np.ndarray | None = None,
    roots: np.ndarray | None = None,
    adjoint: np.ndarray | None = None,
    A: np.ndarray | None = None,
    sums: np.ndarray | None = None,
) -> np.ndarray:
    """Write each ``a_i`` to A, and add ``w_ij (d − V_i a_i)_j u_i`` to row j of ``adjoint``.

    Returns three sums over the rows: of the minima, of ``‖d‖²_W``, and of ``pull² / on_change``. The first
    includes the last, which makes it a sum of squares. ``sums`` gains these and a fourth, of ``(w d)²``.
    """
    dtype, none, found = R.dtype, R[:0], np.zeros(4)
    longest = len(problem.C) + 4
    _eliminate(
        entries,
        R,
        problem._replace(tolerance=float(problem.tolerance)),
        dtype.type(gamma),
        dtype.type(sign),
        Z,
        none if given is None else given,
        none[:, None] if roots is None else roots,
        none if adjoint is None else adjoint,
        none if A is None else A,
        (np.empty(longest, np.uintp), *(np.empty(longest, dtype) for _ in range(3)), np.empty(4, dtype)),
        found,
        layout.width_of(R),
    )
    if sums is not None:
        sums += found
    return found[:3]


@kernel
def _eliminate(
    entries: Entries,
    R: np.ndarray,
    problem: RowProblem,
    gamma: float,
    sign: float,
    Z: np.ndarray,
    given: np.ndarray,
    roots: np.ndarray,
    adjoint: np.ndarray,
    A: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    sums: np.ndarray,
    width: tuple[int, ...],
) -> None:
    indptr, indices, values, weights = entries
    C, masks, on_value, on_change, squares, steps, tolerance = problem
    at, w, d, t, s = scratch  # for each of a row's entries: offset, weight, d and V p; four weighted values
    W = uintp(len(width))
    one, two, three, four = uintp(1), uintp(2), uintp(3), uintp(4)
    real, last_entry = C.dtype.type, uintp(len(indices) - 1)
    for i in range(len(indptr) - 1):
        start, count, here = uintp(indptr[i]), uintp(indptr[i + 1] - indptr[i]), uintp(i) * W
        row = load(R, here, width)
        bias = total(mul(row, load(masks, W, width)))

        # The entries are filled up to a multiple of four with ones of no weight.
        filled, mass = (count + three) // four * four, real(count)
        for e in range(count):
            at[e], w[e], d[e] = uintp(indices[start + e]) * W, 1, gamma * (values[start + e] - bias)
        if len(weights):
            mass = real(0)
            for e in range(count):
                w[e] = weights[start + e]
                mass += w[e]
        for e in range(count, filled):
            at[e], w[e], d[e] = at[0], 0, 0

        u = mul(sign, axpy(row, load(masks, 0, width), load(masks, two * W, width)))
        g, plain, misfit = zero(C, width), zero(C, _FOUR), zero(C, _FOUR)
        weighted_misfit = zero(C, _FOUR)
        for e in range(uintp(0), filled, four):
            for k in range(four):
                ahead = uintp(indices[min(start + e + k + uintp(_AHEAD), last_entry)]) * W
                prefetch(C, ahead, width)
                if sign > 0:
                    prefetch(Z, ahead, width)
            j0, j1, j2, j3 = at[e], at[e + one], at[e + two], at[e + three]
            dots = totals(
                mul(load(Z, j0, width), u),
                mul(load(Z, j1, width), u),
                mul(load(Z, j2, width), u),
                mul(load(Z, j3, width), u),
            )
            ds = axpy(1, dots, load(d, e, _FOUR))
            weighted = mul(load(w, e, _FOUR), ds)
            store(d, e, ds)
            store(s, 0, weighted)
            plain, misfit = axpy(1, weighted, plain), axpy(weighted, ds, misfit)
            weighted_misfit = axpy(weighted, weighted, weighted_misfit)
            if steps:
                g = axpy(s[0], load(C, j0, width), axpy(s[1], load(C, j1, width), g))
                g = axpy(s[2], load(C, j2, width), axpy(s[3], load(C, j3, width), g))

        root = np.sqrt(max(mass, real(1)))
        penalty = axpy(mass, load(on_change, W, width), load(on_change, two * W, width))
        penalty = axpy(root, load(on_change, 0, width), penalty)
        pull = axpy(mass, load(on_value, W, width), load(on_value, two * W, width))
        pull = mul(axpy(root, load(on_value, 0, width), pull), mul(-gamma, row))
        if len(given):
            pull = axpy(1, load(given, here, width), pull)
        diagonal = axpy(mass, load(squares, 0, width), penalty)
        g = axpy(g, load(masks, 0, width), axpy(total(plain), load(masks, W, width), pull))

        a, p, before, enough = zero(C, width), zero(C, width), real(0), real(0)
        for step in range(steps):
            z = zero(C, width) if len(roots) else divide(g, diagonal)
            for k in range(roots.shape[1] if len(roots) else 0):
                line = load(roots, uintp(i * roots.shape[1] + k) * W, width)
                z = axpy(total(mul(line, g)), line, z)
            gz = total(mul(g, z))
            if not step and tolerance:
                enough = real(tolerance**2) * (gz + total(mul(mul(diagonal, row), row)))
            if not gz > enough:
                break
            p, before = axpy(gz / before if step else real(0), p, z), gz

            factors = mul(p, load(masks, 0, width))
            offset = spread(total(mul(p, load(masks, W, width))), zero(C, _FOUR))
            h, plain, curvature = zero(C, width), zero(C, _FOUR), zero(C, _FOUR)
            for e in range(uintp(0), filled, four):
                j0, j1, j2, j3 = at[e], at[e + one], at[e + two], at[e + three]
                dots = totals(
                    mul(load(C, j0, width), factors),
                    mul(load(C, j1, width), factors),
                    mul(load(C, j2, width), factors),
                    mul(load(C, j3, width), factors),
                )
                ts = axpy(1, dots, offset)
                weighted = mul(load(w, e, _FOUR), ts)
                store(t, e, ts)
                curvature = axpy(weighted, ts, curvature)
                if step + 1 < steps:
                    store(s, 0, weighted)
                    plain = axpy(1, weighted, plain)
                    h = axpy(s[0], load(C, j0, width), axpy(s[1], load(C, j1, width), h))
                    h = axpy(s[2], load(C, j2, width), axpy(s[3], load(C, j3, width), h))
            penalised = mul(penalty, p)
            bend = total(curvature) + total(mul(penalised, p))
            if not bend > 0:
                break
            length = gz / bend
            a = axpy(length, p, a)
            for e in range(uintp(0), filled, four):
                store(d, e, axpy(-length, load(t, e, _FOUR), load(d, e, _FOUR)))
            h = axpy(h, load(masks, 0, width), axpy(total(plain), load(masks, W, width), penalised))
            g = axpy(-length, h, g)
        if len(A):
            store(A, here, a)

        left = zero(C, _FOUR)
        for e in range(uintp(0), filled, four):
            ds = load(d, e, _FOUR)
            weighted = mul(load(w, e, _FOUR), ds)
            left = axpy(weighted, ds, left)
            store(d, e, weighted)
        if len(adjoint):
            u = mul(sign, u)
            for e in range(count):
                prefetch(adjoint, uintp(indices[min(start + e + uintp(_AHEAD), last_entry)]) * W, width)
                store(adjoint, at[e], axpy(d[e], u, load(adjoint, at[e], width)))
        aim = divide(pull, penalty)
        gap = axpy(-1, aim, a)
        sums[0] += total(left) + total(mul(mul(penalty, gap), gap))
        sums[1] += total(misfit)
        sums[2] += total(mul(pull, aim))
        sums[3] += total(weighted_misfit)
