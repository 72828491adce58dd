"""The error of given factors on a block, and each column's normal equations given the rows."""

from __future__ import annotations

import numpy as np
from numba import uintp

from . import layout
from .entries import Entries
from .jit import kernel
from .vector import axpy, load, mul, prefetch, store, total

_AHEAD = 12  # entries between a prefetch and its use


def plain_mask(rank: int) -> np.ndarray:
    """The mask of these kernels for float64 factors without a bias lane."""
    return layout.padded(np.stack([np.ones(rank), np.zeros(rank)]), layout.padded_width(rank), np.float64)


@kernel
def squared_error(
    entries: Entries,
    R: np.ndarray,
    C: np.ndarray,
    mask: np.ndarray,
    low: float,
    high: float,
    gradient: np.ndarray,
    width: tuple[int, ...],
) -> float:
    """``Σ w e²`` for the prediction ``R[i] · C[j]`` clipped to [low, high]; a bias lane adds, not multiplies.

    Unless ``gradient`` is empty, ``e · u_i`` is added to its row j. ``mask`` is as in ``Linearisation``.
    """
    indptr, indices, values, weights = entries
    W, last = uintp(len(width)), uintp(len(indices) - 1)
    result = 0.0
    for i in range(len(indptr) - 1):
        row = load(R, uintp(i) * W, width)
        u = axpy(row, load(mask, 0, width), load(mask, W, width))
        bias = total(mul(row, load(mask, W, width)))
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            prefetch(C, uintp(indices[min(e + uintp(_AHEAD), last)]) * W, width)
            j = uintp(indices[e]) * W
            error = values[e] - min(max(bias + total(mul(load(C, j, width), u)), low), high)
            result += error * error * weights[e] if len(weights) else error * error
            if len(gradient):
                store(gradient, j, axpy(error, u, load(gradient, j, width)))
    return result


@kernel
def add_column_grams(
    entries: Entries,
    R: np.ndarray,
    mask: np.ndarray,
    V: np.ndarray,
    T: np.ndarray,
    M: np.ndarray,
    width: tuple[int, ...],
) -> None:
    """Add ``(w_ij − ‖T_i v_j‖²) u_i u_iᵀ`` to ``M[j]``.

    T may be empty. With the rows' roots T, and no weights, these are the diagonal blocks of ``KᵀK``.
    """
    indptr, indices, _, weights = entries
    W, lanes = uintp(len(width)), M.shape[1]
    for i in range(len(indptr) - 1):
        u = axpy(load(R, uintp(i) * W, width), load(mask, 0, width), load(mask, W, width))
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            j = np.int64(indices[e])
            weight = float(weights[e]) if len(weights) else 1.0
            if len(T):
                v = load(V, uintp(j) * W, width)
                for k in range(lanes):
                    weight -= total(mul(load(T, uintp(i * lanes + k) * W, width), v)) ** 2
            weighted = mul(max(weight, 0.0), u)
            for k in range(lanes):
                at = uintp(j * lanes + k) * W
                store(M, at, axpy(R[i, k] * mask[0, k] + mask[1, k], weighted, load(M, at, width)))
