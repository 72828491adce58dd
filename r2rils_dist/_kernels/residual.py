"""The error of given factors on a block, and each column's normal equations given the rows.

Row i enters as ``u_i``: its factors, with a one in the bias lane. A ``mask`` has two padded rows, with ones
in the factors' lanes and in the bias lane.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from . import layout
from .entries import Entries
from .jit import lean_kernel
from .vector import axpy, load, lookahead, mul, prefetch, store, total

_FACTORS, _BIAS = range(2)  # the rows of a mask


def plain_mask(rank: int) -> np.ndarray:
    """The mask for float64 factors without a bias lane."""
    return layout.padded(np.stack([np.ones(rank), np.zeros(rank)]), layout.padded_width(rank), np.float64)


def squared_error(
    entries: Entries, R: np.ndarray, C: np.ndarray, mask: np.ndarray, limits: tuple[float, float]
) -> float:
    """``Σ w e²`` for the prediction ``bias_i + u_i · C[j]``, clipped to the limits."""
    gamma, low, high = map(C.dtype.type, (1, *limits))
    return _errors(entries, R, C, mask, gamma, low, high, C[:0], layout.width_of(C))


def add_column_sums(entries: Entries, R: np.ndarray, mask: np.ndarray, out: np.ndarray) -> None:
    """Add ``w_ij x_ij u_i`` to row j of ``out``."""
    one, zero = map(out.dtype.type, (1, 0))
    _errors(entries, R, out, mask, one, zero, zero, out, layout.width_of(out))


def subtract_gram_products(
    entries: Entries, R: np.ndarray, Z: np.ndarray, mask: np.ndarray, out: np.ndarray
) -> None:
    """Take ``w_ij u_i u_iᵀ Z[j]`` off row j of ``out``: each column's Gram matrix times its row of Z."""
    gamma, low, high = map(Z.dtype.type, (0, -np.inf, np.inf))
    _errors(entries, R, Z, mask, gamma, low, high, out, layout.width_of(Z))


@lean_kernel
def _errors(
    entries: Entries,
    R: np.ndarray,
    C: np.ndarray,
    mask: np.ndarray,
    gamma: float,
    low: float,
    high: float,
    gradient: np.ndarray,
    width: tuple[int, ...],
) -> float:
    """``Σ w e²`` for ``e = γ x − clip(γ bias_i + u_i · C[j])``. Row j of a ``gradient`` gains ``w e u_i``."""
    indptr, indices, values, weights = entries
    W, last = uintp(len(width)), uintp(len(indices) - 1)
    result = 0.0
    for i in range(len(indptr) - 1):
        start, stop = uintp(indptr[i]), uintp(indptr[i + 1])
        if start == stop:
            continue
        row, bias_lane = load(R, uintp(i) * W, width), load(mask, _BIAS * len(width), width)
        u, bias = axpy(row, load(mask, _FACTORS, width), bias_lane), gamma * total(mul(row, bias_lane))
        for e in range(start, stop):
            j, ahead = uintp(indices[e]) * W, uintp(indices[min(e + lookahead(C, width), last)]) * W
            prefetch(C, ahead, width)
            error = gamma * values[e] - min(max(bias + total(mul(load(C, j, width), u)), low), high)
            weighted = error * weights[e] if len(weights) else error
            result += weighted * error
            if len(gradient):
                prefetch(gradient, ahead, width)
                store(gradient, j, axpy(weighted, u, load(gradient, j, width)))
    return result


@lean_kernel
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
        u = axpy(
            load(R, uintp(i) * W, width), load(mask, _FACTORS, width), load(mask, _BIAS * len(width), width)
        )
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
                store(M, at, axpy(R[i, k] * mask[_FACTORS, k] + mask[_BIAS, k], weighted, load(M, at, width)))
