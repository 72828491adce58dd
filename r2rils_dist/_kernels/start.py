"""The passes that come before the first iteration: biases alone, and products with the Gram matrix XᵀX."""

from __future__ import annotations

import numpy as np
from numba import uintp

from . import layout
from .entries import Entries
from .jit import kernel
from .vector import axpy, load, mul, prefetch, store, zero

_AHEAD = 12  # entries between a prefetch and its use


@kernel
def row_biases(
    entries: Entries, col_bias: np.ndarray, penalty: float, row_bias: np.ndarray, col_sums: np.ndarray
) -> float:
    """Write the best row biases given the columns', and add what they leave of x to ``col_sums``.

    Returns the squared error that both biases leave. All sums are weighted.
    """
    indptr, indices, values, weights = entries
    error = 0.0
    for i in range(len(indptr) - 1):
        start, stop = uintp(indptr[i]), uintp(indptr[i + 1])
        left, squares, mass = 0.0, 0.0, 0.0
        for e in range(start, stop):
            w, x = float(weights[e]) if len(weights) else 1.0, values[e] - col_bias[indices[e]]
            left, squares, mass = left + w * x, squares + w * x * x, mass + w
        bias = left / (mass + penalty)
        row_bias[i] = bias
        error += squares - bias * (2 * left - mass * bias)
        for e in range(start, stop):
            col_sums[indices[e]] += (weights[e] if len(weights) else 1.0) * (values[e] - bias)
    return error


def pattern_step(pattern: Entries, Z: np.ndarray, product: np.ndarray, Y: np.ndarray) -> None:
    """``power_step`` with no biases, and with the identity for D."""
    rows = np.tile(np.array([0, 1], Z.dtype), (pattern.rows, 1))
    power_step(pattern, rows, np.zeros(len(Z), Z.dtype), Z, product, Y, layout.width_of(Z))


@kernel
def power_step(
    entries: Entries,
    rows: np.ndarray,
    col_bias: np.ndarray,
    Z: np.ndarray,
    product: np.ndarray,
    Y: np.ndarray,
    width: tuple[int, ...],
) -> None:
    """``Y = D E Z`` and ``product += Eᵀ Y``; an empty one is skipped.

    E holds the entries less their biases, times their weights. ``rows[i]`` holds row i's bias and its element
    of the diagonal matrix D.
    """
    indptr, indices, values, weights = entries
    W, last = uintp(len(width)), uintp(len(indices) - 1)
    left = np.empty(len(Z), Z.dtype)
    for i in range(len(indptr) - 1):
        start, count = uintp(indptr[i]), uintp(indptr[i + 1] - indptr[i])
        y = zero(Z, width)
        for e in range(count):
            prefetch(Z, uintp(indices[min(start + e + uintp(_AHEAD), last)]) * W, width)
            j = uintp(indices[start + e])
            x = values[start + e] - rows[i, 0] - col_bias[j]
            left[e] = x * weights[start + e] if len(weights) else x
            y = axpy(left[e], load(Z, j * W, width), y)
        y = mul(rows[i, 1], y)
        if len(Y):
            store(Y, uintp(i) * W, y)
        for e in range(count if len(product) else uintp(0)):
            prefetch(product, uintp(indices[min(start + e + uintp(_AHEAD), last)]) * W, width)
            j = uintp(indices[start + e])
            store(product, j * W, axpy(left[e], y, load(product, j * W, width)))
