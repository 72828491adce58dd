"""Algebra on a tall array, a slice of its lines at a time, so that no temporary is as tall as it is.

The rows' side is shared out by the engine's blocks. The columns' side is on the client, where ``in_parts``
shares it out over the threads.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from ..._kernels import layout
from ..._runtime.blas import one_blas_thread
from ..._runtime.machine import local_threads
from ..._runtime.slices import row_slices

T = TypeVar("T")

_NUMBERS_AT_A_TIME = 2**17
_LEAST_PART, _MOST_PARTS = 2**18, 16  # a part's numbers must be worth handing to a thread


def slices_of(Z: np.ndarray) -> Iterator[slice]:
    """Slices of Z's lines that fit the cache."""
    return row_slices(len(Z), max(_NUMBERS_AT_A_TIME // Z.shape[1], 1024))


def in_parts(function: Callable[[slice], T], Z: np.ndarray) -> list[T]:
    """Call ``function`` for each part of Z's lines, on this machine's threads.

    The parts depend on Z's shape alone, so a sum of the results has the same bits on any machine.
    """

    def call(lines: slice) -> T:
        with one_blas_thread():
            return function(lines)

    count = 1 << max(min(Z.size // _LEAST_PART, _MOST_PARTS).bit_length() - 1, 0)
    parts = [slice(len(Z) * k // count, len(Z) * (k + 1) // count) for k in range(count)]
    if count == 1 or (threads := local_threads()) == 1:
        return [function(lines) for lines in parts]
    return list(_pool(threads, os.getpid()).map(call, parts))


@lru_cache(1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads for each call would take a tenth of a fit. They do not survive a fork."""
    return ThreadPoolExecutor(threads, "r2rils-columns")


def in_slices(function: Callable[[slice], T], Z: np.ndarray) -> list[T]:
    """As ``in_parts``, for a function that makes temporaries, and so takes one of ``slices_of`` at a time."""

    def of_part(part: slice) -> list[T]:
        return [
            function(slice(part.start + some.start, part.start + some.stop)) for some in slices_of(Z[part])
        ]

    return [result for results in in_parts(of_part, Z) for result in results]


def summed(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    """The sum of ``function(*arrays)`` over ``in_parts``."""
    return sum(in_parts(lambda lines: function(*(array[lines] for array in arrays)), arrays[0]))


def cross(X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """``Xᵀ diag(weights) Y``, with the long sum in float64."""
    result = np.zeros((X.shape[1], Y.shape[1]))
    for some in slices_of(Y):
        left, right = X[some], Y[some]
        if weights is not None:
            roots = np.sqrt(weights[some], dtype=Y.dtype).reshape(-1, 1)
            left = left * roots
            right = left if X is Y else right * roots
        result += np.dot(left.T, right)  # ``@`` would hold the GIL, since its result is small
    return result


def precise_gram(Z: np.ndarray) -> np.ndarray:
    """``Zᵀ Z``, in float64 throughout."""
    gram = np.zeros((Z.shape[1], Z.shape[1]))
    for some in slices_of(Z):
        wide = Z[some].astype(np.float64)
        gram += np.dot(wide.T, wide)
    return gram


def like(Z: np.ndarray) -> np.ndarray:
    return layout.empty(Z.shape, Z.dtype)


def turn(out: np.ndarray, Z: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``out = Z @ matrix``. ``out`` may be Z."""
    matrix = matrix.astype(Z.dtype)
    for some in slices_of(Z):
        np.matmul(Z[some], matrix, out=out[some])
    return out


def turned(Z: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The columns' side Z, overwritten with ``Z @ matrix``."""
    in_parts(lambda lines: turn(Z[lines], Z[lines], matrix), Z)
    return Z


def orthonormalised(Z: np.ndarray) -> np.ndarray:
    """Z, overwritten with a basis of its span; columns beyond its numerical rank are left small."""
    return turned(Z, inverse_root(summed(precise_gram, Z)))


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """The upper triangular T with ``Tᵀ gram T = I``, as nearly as float32 data can tell."""
    shift = 1e-6 * np.diag(gram) + 1e-12 * np.trace(gram) + 1e-60
    return np.asarray(np.linalg.inv(np.linalg.cholesky(gram + np.diag(shift))).T)
