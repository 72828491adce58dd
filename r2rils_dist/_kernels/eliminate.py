"""Eliminate the rows from Step I with a penalty, at a cost linear in the rank.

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
from .gram import CONSTANT, LINEAR, ROOT
from .groups import FOUR, gather, open_row, prefetch_four, products, scatter, with_scratch
from .jit import lean_kernel
from .vector import axpy, divide, load, lookahead, mul, spread, store, total, zero

# The sums over the rows. The first includes the third, which makes it a sum of squares.
MINIMUM = 0  # of the rows' problems
MISFIT = 1  # ‖d‖²_W
PULLS = 2  # pull² / on_change
WEIGHTED_MISFIT = 3  # ‖W d‖²

_FACTORS, _ROW_BIAS, _COL_BIAS = range(3)  # the rows of ``RowProblem.masks``


class RowProblem(NamedTuple):
    """What all rows share, in padded arrays of one dtype."""

    C: np.ndarray
    masks: np.ndarray  # ones in the factors' lanes; in the rows' bias lane; in the columns' bias lane
    on_value: np.ndarray  # these two penalties have the rows ROOT, LINEAR and CONSTANT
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
    *,
    sums: np.ndarray,
) -> None:
    """Write each ``a_i`` to A, and add ``w_ij (d − V_i a_i)_j u_i`` to row j of ``adjoint``.

    ``sums`` gains the four that are named above. With ``sign=-1``, Z is C.
    """
    dtype, none = R.dtype, R[:0]
    entries, scratch = with_scratch(entries, 3)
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
        scratch,
        sums,
        layout.width_of(R),
    )


@lean_kernel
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
    indptr, indices, values, _ = entries
    C, masks, on_value, on_change, squares, steps, tolerance = problem
    w, d, t = scratch  # for each of a row's entries: its weight, d, and V p for the last direction p
    W, four, edge, real = uintp(len(width)), uintp(4), uintp(0), C.dtype.type
    zeros, four_zeros = zero(C, width), zero(C, FOUR)
    factors, row_bias = _FACTORS * len(width), _ROW_BIAS * len(width)
    linear, constant = LINEAR * len(width), CONSTANT * len(width)
    for i in range(uintp(len(indptr) - 1)):
        start, span, mass, edge = open_row(entries, i, w, edge)
        here, ahead = i * W, min(start + lookahead(C, width), uintp(len(indices)) - span)

        # The residual d, and the gradient g at a = 0.
        row = load(R, here, width)
        u = axpy(row, load(masks, factors, width), load(masks, _COL_BIAS * len(width), width))
        offset = spread(-gamma * total(mul(row, load(masks, row_bias, width))), four_zeros)
        g, plain, misfit, weighted_misfit = zeros, four_zeros, four_zeros, four_zeros
        for e in range(uintp(0), span, four):
            prefetch_four(Z, indices, ahead + e, width)
            if sign > 0 and steps:
                prefetch_four(C, indices, ahead + e, width)
            ds = axpy(gamma, load(values, start + e, FOUR), offset)
            ds = axpy(sign, products(Z, indices, start + e, u), ds)
            weighted = mul(load(w, e, FOUR), ds)
            if steps:
                g = gather(C, indices, start + e, weighted, g)
            store(d, e, ds)
            plain, misfit = axpy(1, weighted, plain), axpy(weighted, ds, misfit)
            weighted_misfit = axpy(weighted, weighted, weighted_misfit)
        sums[MISFIT] += total(misfit)
        sums[WEIGHTED_MISFIT] += total(weighted_misfit)

        root = np.sqrt(max(mass, real(1)))
        penalty = axpy(mass, load(on_change, linear, width), load(on_change, constant, width))
        penalty = axpy(root, load(on_change, ROOT, width), penalty)
        pull = axpy(mass, load(on_value, linear, width), load(on_value, constant, width))
        pull = mul(axpy(root, load(on_value, ROOT, width), pull), mul(-gamma, load(R, here, width)))
        if len(given):
            pull = axpy(1, load(given, here, width), pull)
        aim = divide(pull, penalty)
        sums[PULLS] += total(mul(pull, aim))
        g = axpy(g, load(masks, factors, width), axpy(total(plain), load(masks, row_bias, width), pull))

        # Conjugate gradients. A step is taken off d by the next loop over the entries.
        a, p, before, enough, length = zeros, zeros, real(0), real(0), real(0)
        for step in range(steps):
            diagonal = axpy(mass, load(squares, 0, width), penalty)
            z = zeros if len(roots) else divide(g, diagonal)
            for k in range(uintp(roots.shape[1] if len(roots) else 0)):
                line = load(roots, (i * uintp(roots.shape[1]) + k) * W, width)
                z = axpy(total(mul(line, g)), line, z)
            gz = total(mul(g, z))
            if not step and tolerance:
                row = load(R, here, width)
                enough = real(tolerance * tolerance) * (gz + total(mul(mul(diagonal, row), row)))
            if not gz > enough:
                break
            p, before = axpy(gz / before, p, z) if step else z, gz

            p_factors, more = mul(p, load(masks, factors, width)), step + 1 < steps
            offset = spread(total(mul(p, load(masks, row_bias, width))), four_zeros)
            h, plain, curvature = zeros, four_zeros, four_zeros
            for e in range(uintp(0), span, four):
                if step:
                    store(d, e, axpy(-length, load(t, e, FOUR), load(d, e, FOUR)))
                elif len(adjoint):
                    prefetch_four(adjoint, indices, ahead + e, width)
                ts = axpy(1, products(C, indices, start + e, p_factors), offset)
                weighted = mul(load(w, e, FOUR), ts)
                curvature = axpy(weighted, ts, curvature)
                if more:
                    plain, h = axpy(1, weighted, plain), gather(C, indices, start + e, weighted, h)
                store(t, e, ts)
            penalised = mul(penalty, p)
            bend = total(curvature) + total(mul(penalised, p))
            length = gz / bend if bend > 0 else real(0)
            a = axpy(length, p, a)
            if not (more and length):
                break
            h = axpy(
                h, load(masks, factors, width), axpy(total(plain), load(masks, row_bias, width), penalised)
            )
            g = axpy(-length, h, g)
        if len(A):
            store(A, here, a)

        # What the change leaves of d.
        gap, left = axpy(-1, aim, a), four_zeros
        sums[MINIMUM] += total(mul(mul(penalty, gap), gap))
        for e in range(uintp(0), span, four):
            ds = axpy(-length, load(t, e, FOUR), load(d, e, FOUR))
            weighted = mul(load(w, e, FOUR), ds)
            left = axpy(weighted, ds, left)
            if len(adjoint):
                if not steps:
                    prefetch_four(adjoint, indices, ahead + e, width)
                scatter(adjoint, indices, start + e, weighted, u)
        sums[MINIMUM] += total(left)
