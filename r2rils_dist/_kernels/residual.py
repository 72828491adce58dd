"""The error of given factors on a block, and each column's normal equations given the rows."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import kernel
from .vector import axpy, load, mul, store, total


@kernel
def squared_error(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    R: np.ndarray,
    C: np.ndarray,
    mask: np.ndarray,
    low: float,
    high: float,
    gradient: np.ndarray,
    width: tuple[int, ...],
) -> float:
    """``Σ e²`` for the prediction ``R[i] · C[j]`` clipped to [low, high]; a bias lane adds, not multiplies.

    Unless ``gradient`` is empty, ``e · u_i`` is added to its row j. ``mask`` is as in ``Linearisation``.
    """
    W = uintp(len(width))
    result = 0.0
    for i in range(len(indptr) - 1):
        row = load(R, uintp(i) * W, width)
        u = axpy(row, load(mask, 0, width), load(mask, W, width))
        bias = total(mul(row, load(mask, W, width)))
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            j = uintp(indices[e]) * W
            error = values[e] - min(max(bias + total(mul(load(C, j, width), u)), low), high)
            result += error * error
            if len(gradient):
                store(gradient, j, axpy(error, u, load(gradient, j, width)))
    return result


@kernel
def add_column_grams(
    indptr: np.ndarray,
    indices: np.ndarray,
    R: np.ndarray,
    mask: np.ndarray,
    V: np.ndarray,
    T: np.ndarray,
    first: int,
    M: np.ndarray,
    width: tuple[int, ...],
) -> None:
    """Add ``(1 − ‖T_i v_j‖²) u_i u_iᵀ`` to ``M[j − first]``, for the columns that M covers.

    With the rows' roots T these are the diagonal blocks of ``KᵀK``. With an empty T the weight is 1.
    """
    W, lanes = uintp(len(width)), M.shape[1]
    for i in range(len(indptr) - 1):
        u = axpy(load(R, uintp(i) * W, width), load(mask, 0, width), load(mask, W, width))
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            j = np.int64(indices[e])
            if not first <= j < first + len(M):
                continue
            weight = 1.0
            if len(T):
                v = load(V, uintp(j) * W, width)
                for k in range(lanes):
                    weight -= total(mul(load(T, uintp(i * lanes + k) * W, width), v)) ** 2
            weighted = mul(max(weight, 0.0), u)
            for k in range(lanes):
                at = uintp((j - first) * lanes + k) * W
                store(M, at, axpy(R[i, k] * mask[0, k] + mask[1, k], weighted, load(M, at, width)))
