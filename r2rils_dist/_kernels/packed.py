"""Inverses of many small positive definite matrices, eight at a time: one in each lane of a vector.

A matrix is packed as its lower triangle, row by row, so that element (k, l) lies at ``k (k + 1) / 2 + l``.
One small factorisation is a chain of dependent steps, and eight side by side take hardly longer.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import kernel
from .vector import axpy, load, mul, store, zero

LANES = 8
EIGHT = (0,) * LANES  # a vector's width, as the functions of ``vector.py`` take it

_LEAST_PIVOT = 1e-14  # against the diagonal; a smaller one is rounding error


@kernel
def place(k: int, l: int) -> int:
    """The flat offset of element (k, l), for k ≥ l, in an array with a packed matrix in each lane."""
    return uintp((k * (k + 1) // 2 + l) * LANES)  # type: ignore[no-any-return]


@kernel
def invert_eight(G: np.ndarray, r: int, root: np.ndarray) -> None:
    """Replace each column of G by its inverse. ``root`` is scratch of G's shape."""
    for k in range(r):  # root = the Cholesky factor, with the reciprocals of its diagonal
        for l in range(k + 1):
            dot = zero(G, EIGHT)
            for t in range(l):
                dot = axpy(load(root, place(k, t), EIGHT), load(root, place(l, t), EIGHT), dot)
            rest = axpy(-1.0, dot, load(G, place(k, l), EIGHT))
            store(root, place(k, l), mul(rest, load(root, place(l, l), EIGHT)) if l < k else rest)
        at = uintp(k * (k + 3) // 2)
        for lane in range(LANES):
            root[at, lane] = 1 / np.sqrt(max(root[at, lane], _LEAST_PIVOT * G[at, lane]))
    for k in range(r):  # root = the inverse of that factor
        minus = mul(-1.0, load(root, place(k, k), EIGHT))
        for l in range(k):
            dot = zero(G, EIGHT)
            for t in range(l, k):
                dot = axpy(load(root, place(k, t), EIGHT), load(root, place(t, l), EIGHT), dot)
            store(root, place(k, l), mul(minus, dot))
    for k in range(r):
        for l in range(k + 1):
            dot = zero(G, EIGHT)
            for t in range(k, r):
                dot = axpy(load(root, place(t, k), EIGHT), load(root, place(t, l), EIGHT), dot)
            store(G, place(k, l), dot)


@kernel
def inverses(packed: np.ndarray, shifts: np.ndarray, r: int) -> np.ndarray:
    """``(A_j + shifts[j] I)⁻¹`` in full, for the packed matrix A_j that each row begins with."""
    result = np.empty((len(packed), r, r))
    G, root = np.empty((r * (r + 1) // 2, LANES)), np.empty((r * (r + 1) // 2, LANES))
    for first in range(0, len(packed), LANES):
        for lane in range(LANES):
            j = min(first + lane, len(packed) - 1)
            for at in range(len(G)):
                G[at, lane] = packed[j, at]
            for k in range(r):
                G[k * (k + 3) // 2, lane] += shifts[j]
        invert_eight(G, r, root)
        for j in range(first, min(first + LANES, len(packed))):
            for k in range(r):
                for l in range(k + 1):
                    result[j, k, l] = result[j, l, k] = G[k * (k + 1) // 2 + l, j - first]
    return result


@kernel
def packed_traces(packed: np.ndarray, S: np.ndarray) -> np.ndarray:
    """``trace(A_j S_j)``, for the packed matrix A_j that each row begins with and the symmetric S_j."""
    traces = np.zeros(len(S))
    for j in range(len(S)):
        for k in range(S.shape[1]):
            for l in range(k + 1):
                traces[j] += (2 if l < k else 1) * packed[j, k * (k + 1) // 2 + l] * S[j, k, l]
    return traces
