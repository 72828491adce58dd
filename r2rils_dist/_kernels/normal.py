"""The reduced normal matrix ``KᵀK`` of Step I, for problems with few columns.

Its r x r block for the columns j and k is ``Σ_i (δ_jk − v_jᵀ G_i⁻¹ v_k) u_i u_iᵀ``, over the rows that
observe both. Each block is symmetric and so is their arrangement, so the packed form keeps a quarter: one
padded row for each pair j ≤ k, which holds the upper triangle of the block.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import kernel
from .vector import axpy, load, mul, store, tile_of, total


@kernel
def add_normal_matrix(
    indptr: np.ndarray,
    indices: np.ndarray,
    R: np.ndarray,
    V: np.ndarray,
    T: np.ndarray,
    packed: np.ndarray,
    whitened: np.ndarray,
    outer: np.ndarray,
    width: tuple[int, ...],
) -> None:
    """Add the rows' terms to ``packed``. ``whitened`` (like V) and ``outer`` (a packed row) are zeroed."""
    tile = tile_of(V, width)
    W, L, n, r = uintp(len(width)), uintp(len(outer)), len(V), T.shape[1]
    for i in range(len(indptr) - 1):
        columns = indices[indptr[i] : indptr[i + 1]]
        at = 0
        for k in range(r):
            for l in range(k, r):
                outer[at] = R[i, k] * R[i, l]
                at += 1
        for e in range(len(columns)):
            v = load(V, uintp(columns[e]) * W, width)
            for k in range(r):
                whitened[e, k] = total(mul(load(T, uintp(i * r + k) * W, width), v))
        for e in range(len(columns)):
            w, j = load(whitened, uintp(e) * W, width), np.int64(columns[e])
            line = uintp(j * n - j * (j + 1) // 2)
            for f in range(e, len(columns)):
                weight = (e == f) - total(mul(w, load(whitened, uintp(f) * W, width)))
                pair = (line + uintp(columns[uintp(f)])) * L
                for q in range(uintp(0), L, uintp(len(tile))):
                    store(packed, pair + q, axpy(weight, load(outer, q, tile), load(packed, pair + q, tile)))


@kernel
def unpack(packed: np.ndarray, n: int, r: int) -> np.ndarray:
    """A matrix whose upper triangle is that of ``KᵀK``, with the unknowns in the order of ``B.ravel()``."""
    dense = np.zeros((n * r, n * r))
    pair = 0
    for j in range(n):
        for other in range(j, n):
            at = 0
            for k in range(r):
                for l in range(k, r):
                    dense[j * r + k, other * r + l] = dense[j * r + l, other * r + k] = packed[pair, at]
                    at += 1
            pair += 1
    return dense
