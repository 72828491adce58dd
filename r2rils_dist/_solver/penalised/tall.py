"""Products with a tall array, a run of its lines at a time, so that no temporary is as tall as it is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._kernels import layout

_NUMBERS_AT_A_TIME = 2**17


def runs_of(Z: np.ndarray) -> Iterator[slice]:
    step = max(_NUMBERS_AT_A_TIME // Z.shape[1], 1024)
    return (slice(start, min(start + step, len(Z))) for start in range(0, len(Z), step))


def cross(X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """``Xᵀ diag(weights) Y``, with the long sum in float64."""
    result = np.zeros((X.shape[1], Y.shape[1]))
    for run in runs_of(Y):
        left, right = X[run], Y[run]
        if weights is not None:
            roots = np.sqrt(weights[run], dtype=Y.dtype).reshape(-1, 1)
            left = left * roots
            right = left if X is Y else right * roots
        result += left.T @ right
    return result


def precise_gram(Z: np.ndarray) -> np.ndarray:
    """``Zᵀ Z``, in float64 throughout."""
    gram = np.zeros((Z.shape[1], Z.shape[1]))
    for run in runs_of(Z):
        wide = Z[run].astype(np.float64)
        gram += wide.T @ wide
    return gram


def like(Z: np.ndarray) -> np.ndarray:
    return layout.empty(Z.shape, Z.dtype)


def turn(out: np.ndarray, Z: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``out = Z @ matrix``. ``out`` may be Z."""
    matrix = matrix.astype(Z.dtype)
    for run in runs_of(Z):
        np.matmul(Z[run], matrix, out=out[run])
    return out


def orthonormalised(Z: np.ndarray) -> np.ndarray:
    """Z, overwritten with a basis of its span; columns beyond its numerical rank are left small."""
    return turn(Z, Z, inverse_root(precise_gram(Z)))


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """The upper triangular T with ``Tᵀ gram T = I``, as nearly as float32 data can tell."""
    shift = 1e-6 * np.diag(gram) + 1e-12 * np.trace(gram) + 1e-60
    return np.asarray(np.linalg.inv(np.linalg.cholesky(gram + np.diag(shift))).T)
