"""Column-wise algebra on tall padded factors, in one reading of them and with no temporary."""

from __future__ import annotations

import numpy as np

from . import layout
from .jit import lean_kernel
from .vector import axpy, load, mul, store, zero

_LINES_AT_A_TIME = 256  # they are summed in the arrays' own type; the long sum is in float64


def inner_products(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Sum the products of two arrays by column, in three rows: ``Σ x²``, ``Σ x y`` and ``Σ y²``."""
    return _four_sums(X, Y, np.empty(0, X.dtype))[:3]


def weighted_squares(X: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Sum by column, in four rows: ``Σ √max(mass, 1) x²``, ``Σ mass x²``, ``Σ x²`` and ``Σ mass x``."""
    return _four_sums(X, X, mass.reshape(-1))


def _four_sums(X: np.ndarray, Y: np.ndarray, mass: np.ndarray) -> np.ndarray:
    result = np.zeros((4, X.shape[1]))
    _sums(X, Y, mass, np.empty_like(result, X.dtype), result, layout.width_of(X))
    return result


def combine(
    out: np.ndarray, c: np.ndarray | float, X: np.ndarray, d: np.ndarray | float, Y: np.ndarray
) -> np.ndarray:
    """``out = c · X + d · Y``, with a number, or one for each column. ``out`` may be X or Y."""
    coefficients = np.empty((2, out.shape[1]), out.dtype)
    coefficients[0], coefficients[1] = c, d
    _combine(coefficients, X, Y, out, layout.width_of(out))
    return out


@lean_kernel
def _sums(
    X: np.ndarray,
    Y: np.ndarray,
    mass: np.ndarray,
    partial: np.ndarray,
    result: np.ndarray,
    width: tuple[int, ...],
) -> None:
    W = len(width)
    for start in range(0, len(X), _LINES_AT_A_TIME):
        first, second, third, fourth = zero(X, width), zero(X, width), zero(X, width), zero(X, width)
        for i in range(start, min(start + _LINES_AT_A_TIME, len(X))):
            x, y = load(X, i * W, width), load(Y, i * W, width)
            root, linear = (np.sqrt(max(mass[i], 1.0)), float(mass[i])) if len(mass) else (1.0, 1.0)
            first, second = axpy(mul(root, x), x, first), axpy(mul(linear, x), y, second)
            third, fourth = axpy(y, y, third), axpy(linear, x, fourth)
        store(partial, 0, first)
        store(partial, W, second)
        store(partial, 2 * W, third)
        store(partial, 3 * W, fourth)
        for k in range(4):
            for l in range(W):
                result[k, l] += partial[k, l]


@lean_kernel
def _combine(c: np.ndarray, X: np.ndarray, Y: np.ndarray, out: np.ndarray, width: tuple[int, ...]) -> None:
    W = len(width)
    for at in range(0, len(X) * W, W):
        store(
            out, at, axpy(load(c, 0, width), load(X, at, width), mul(load(c, W, width), load(Y, at, width)))
        )
