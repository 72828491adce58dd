"""The SVD of a product of two tall factors, which is never formed.

It comes from the factors' QR decompositions, since their Gram matrices would lose the weak components.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._runtime.slices import row_slices
from .factors import Factors
from .tangent import triangle_of

_LINES_AT_A_TIME = 2**13


class Lines(NamedTuple):
    """A tall factor that is read a slice of lines at a time, and need not be in memory."""

    length: int
    at: Callable[[slice], np.ndarray]

    @classmethod
    def of(cls, factor: Any) -> Lines:
        return cls(len(factor), factor.__getitem__)

    def whole(self) -> np.ndarray:
        return self.at(slice(0, self.length))

    def triangle(self) -> np.ndarray:
        """The R of its QR decomposition, over the root of its length."""
        above: list[np.ndarray] = []
        for some in row_slices(self.length, _LINES_AT_A_TIME):
            above = [triangle_of(np.vstack([*above, self.at(some) / np.float64(math.sqrt(self.length))]))]
        return above[0]


def sides(f: Factors, biases: bool) -> tuple[Lines, Lines]:
    """L and R such that ``L Rᵀ`` is the product of the factors; with ``biases``, the whole matrix."""

    def left(some: slice) -> np.ndarray:
        bias = f.mean + f.row_bias[some].astype(np.float64)
        return np.column_stack([f.P[some], bias, np.ones_like(bias)])

    def right(some: slice) -> np.ndarray:
        return np.column_stack([f.Q[some], np.ones_like(f.col_bias[some]), f.col_bias[some]])

    return (Lines(len(f.P), left), Lines(len(f.Q), right)) if biases else (Lines.of(f.P), Lines.of(f.Q))


def singular_values(left: Lines, right: Lines) -> np.ndarray:
    sizes = np.linalg.svd(left.triangle() @ right.triangle().T, compute_uv=False)
    return sizes * math.sqrt(left.length * right.length)


def product_svd(left: Lines, right: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Each component's root mean square, and its right singular vector unless that is zero."""
    triangle = left.triangle()
    vectors, sizes, _ = np.linalg.svd(triangle @ right.triangle().T, full_matrices=False)
    change = triangle.T @ vectors / np.where(sizes > 0, sizes, np.inf) / math.sqrt(right.length)
    V = np.empty((right.length, len(sizes)))
    for some in row_slices(right.length, _LINES_AT_A_TIME):
        V[some] = right.at(some) @ change
    return sizes, V


def whole_svd(left: Lines, right: Lines) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``U, s, Vt`` in memory. Unlike above, the vectors of a zero singular value are orthonormal too."""
    (U, A), (V, B) = (np.linalg.qr(side.whole().astype(np.float64)) for side in (left, right))
    X, s, Yt = np.linalg.svd(A @ B.T, full_matrices=False)
    return U @ X, s, Yt @ V.T
