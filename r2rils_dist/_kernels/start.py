"""The passes that come before the first iteration: biases alone, and products with the Gram matrix XᵀX."""

from __future__ import annotations

import numpy as np
from numba import uintp

from . import layout
from .entries import Entries
from .jit import lean_kernel
from .vector import axpy, load, lookahead, mul, prefetch, store, zero

_BIAS, _DIAGONAL = range(2)  # what ``power_step`` is told of each row
_ONE = (0,)  # the width of a column's bias


@lean_kernel
def row_biases(
    entries: Entries, col_bias: np.ndarray, penalty: float, row_bias: np.ndarray, col_sums: np.ndarray
) -> float:
    """Write the best row biases given the columns', and add what they leave of x to ``col_sums``.

    Returns the squared error that both biases leave. All sums are weighted.
    """
    indptr, indices, values, weights = entries
    error, last = 0.0, uintp(len(indices) - 1)
    for i in range(len(indptr) - 1):
        start, stop = uintp(indptr[i]), uintp(indptr[i + 1])
        left, squares, mass = 0.0, 0.0, 0.0
        for e in range(start, stop):
            later = indices[min(e + lookahead(col_bias, _ONE), last)]
            prefetch(col_bias, later, _ONE)
            prefetch(col_sums, later, _ONE)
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
    rows = np.zeros((pattern.rows, 2), Z.dtype)
    rows[:, _DIAGONAL] = 1
    power_step(pattern, rows, Z[:0].ravel(), Z, product, Y)


def power_step(
    entries: Entries,
    rows: np.ndarray,
    col_bias: np.ndarray,
    Z: np.ndarray,
    product: np.ndarray,
    Y: np.ndarray,
) -> None:
    """``Y = D E Z`` and ``product += Eᵀ Y``. Any of ``col_bias``, ``product`` and Y may be empty.

    E holds the entries less their biases, times their weights. ``rows[i]`` holds row i's bias and its element
    of the diagonal matrix D.
    """
    left = np.empty(np.diff(entries.indptr).max(initial=0), Z.dtype)
    _power_step(entries, rows, col_bias, Z, product, Y, left, layout.width_of(Z))


@lean_kernel
def _power_step(
    entries: Entries,
    rows: np.ndarray,
    col_bias: np.ndarray,
    Z: np.ndarray,
    product: np.ndarray,
    Y: np.ndarray,
    left: np.ndarray,
    width: tuple[int, ...],
) -> None:
    indptr, indices, values, weights = entries
    W, size = uintp(len(width)), uintp(len(indices))
    for i in range(len(indptr) - 1):
        start, count = uintp(indptr[i]), uintp(indptr[i + 1] - indptr[i])
        y, ahead = zero(Z, width), min(start + lookahead(Z, width), size - count)
        for e in range(count):
            j, later, x = (
                uintp(indices[start + e]),
                uintp(indices[ahead + e]),
                values[start + e] - rows[i, _BIAS],
            )
            prefetch(Z, later * W, width)
            if len(col_bias):
                prefetch(col_bias, later, _ONE)
                x -= col_bias[j]
            left[e] = x * weights[start + e] if len(weights) else x
            y = axpy(left[e], load(Z, j * W, width), y)
        y = mul(rows[i, _DIAGONAL], y)
        if len(Y):
            store(Y, uintp(i) * W, y)
        for e in range(count if len(product) else uintp(0)):
            prefetch(product, uintp(indices[ahead + e]) * W, width)
            j = uintp(indices[start + e])
            store(product, j * W, axpy(left[e], y, load(product, j * W, width)))
