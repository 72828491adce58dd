"""Column-wise algebra on tall padded factors, in one reading of them and with no temporary."""

from __future__ import annotations

import numpy as np

from . import layout
from .jit import kernel
from .vector import axpy, load, mul, store, zero


def inner_products(X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Three rows, by column: ``Σ w x²``, ``Σ w x y`` and ``Σ w y²``."""
    result = np.zeros((3, X.shape[1]))
    weights = np.empty(0, X.dtype) if weights is None else weights
    _inner_products(X, Y, weights, np.empty_like(result, X.dtype), result, layout.width_of(X))
    return result


def combine(out: np.ndarray, *terms: tuple[np.ndarray | float, np.ndarray]) -> np.ndarray:
    """``out = Σ coefficient · factor``, with a number, or one for each column. ``out`` may be a factor."""
    (c, first), *rest = terms
    for d, other in rest or [(0.0, first)]:
        coefficients = np.empty((2, out.shape[1]), out.dtype)
        coefficients[0], coefficients[1] = c, d
        _combine(coefficients, first, other, out, layout.width_of(out))
        c, first = 1.0, out
    return out


@kernel
def _inner_products(
    X: np.ndarray,
    Y: np.ndarray,
    weights: np.ndarray,
    run: np.ndarray,
    result: np.ndarray,
    width: tuple[int, ...],
) -> None:
    W = len(width)
    for start in range(0, len(X), 256):  # short runs, so that the long sum is in float64
        xx, xy, yy = zero(X, width), zero(X, width), zero(X, width)
        for i in range(start, min(start + 256, len(X))):
            x, y = load(X, i * W, width), load(Y, i * W, width)
            w = weights[i] if len(weights) else X.dtype.type(1)
            xx, xy, yy = axpy(mul(w, x), x, xx), axpy(mul(w, x), y, xy), axpy(mul(w, y), y, yy)
        store(run, 0, xx)
        store(run, W, xy)
        store(run, 2 * W, yy)
        for k in range(3):
            for l in range(W):
                result[k, l] += run[k, l]


@kernel
def _combine(c: np.ndarray, X: np.ndarray, Y: np.ndarray, out: np.ndarray, width: tuple[int, ...]) -> None:
    W = len(width)
    for at in range(0, len(X) * W, W):
        store(
            out, at, axpy(load(c, 0, width), load(X, at, width), mul(load(c, W, width), load(Y, at, width)))
        )
