"""The passes that come before the first iteration: biases alone, and products with the Gram matrix XᵀX."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import kernel
from .vector import axpy, load, mul, store, zero


@kernel
def row_biases(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    col_bias: np.ndarray,
    penalty: float,
    row_bias: np.ndarray,
    col_sums: np.ndarray,
) -> None:
    """Write the best row biases given the columns', and add what they leave of x to ``col_sums``."""
    for i in range(len(indptr) - 1):
        start, stop = uintp(indptr[i]), uintp(indptr[i + 1])
        left = 0.0
        for e in range(start, stop):
            left += values[e] - col_bias[indices[e]]
        bias = left / (stop - start + penalty)
        row_bias[i] = bias
        for e in range(start, stop):
            col_sums[indices[e]] += values[e] - bias


@kernel
def power_step(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    col_bias: np.ndarray,
    Z: np.ndarray,
    product: np.ndarray,
    Y: np.ndarray,
    width: tuple[int, ...],
) -> None:
    """With E the entries less their biases, ``Y = D E Z`` and ``product += Eᵀ Y``; an empty one is skipped.

    ``rows[i]`` holds row i's bias and its element of the diagonal matrix D.
    """
    W = uintp(len(width))
    for i in range(len(indptr) - 1):
        start, stop = uintp(indptr[i]), uintp(indptr[i + 1])
        bias = rows[i, 0]
        y = zero(Z, width)
        for e in range(start, stop):
            j = uintp(indices[e])
            y = axpy(values[e] - bias - col_bias[j], load(Z, j * W, width), y)
        y = mul(rows[i, 1], y)
        if len(Y):
            store(Y, uintp(i) * W, y)
        if len(product):
            for e in range(start, stop):
                j = uintp(indices[e])
                store(product, j * W, axpy(values[e] - bias - col_bias[j], y, load(product, j * W, width)))
