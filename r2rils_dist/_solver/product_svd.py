"""The SVD of a product of two tall factors that need not be in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .tangent import triangle_of

_LINES_AT_A_TIME = 2**13


class Lines(NamedTuple):
    """A tall factor that is read a run of lines at a time."""

    length: int
    at: Callable[[slice], np.ndarray]

    def runs(self) -> Iterator[slice]:
        return (slice(start, start + _LINES_AT_A_TIME) for start in range(0, self.length, _LINES_AT_A_TIME))


def product_svd(left: Lines, right: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Of ``L Rᵀ``: each component's root mean square, and its right singular vector unless that is zero.

    Neither factor is held whole, nor are their Gram matrices formed, which would lose the weak components.
    """
    triangle = _triangle(left)
    vectors, sizes, _ = np.linalg.svd(triangle @ _triangle(right).T, full_matrices=False)
    change = triangle.T @ vectors / np.where(sizes > 0, sizes, np.inf) / math.sqrt(right.length)
    V = np.empty((right.length, len(sizes)))
    for run in right.runs():
        V[run] = right.at(run) @ change
    return sizes, V


def _triangle(lines: Lines) -> np.ndarray:
    above: list[np.ndarray] = []
    for run in lines.runs():
        above = [triangle_of(np.vstack([*above, lines.at(run) / np.float64(math.sqrt(lines.length))]))]
    return above[0]
