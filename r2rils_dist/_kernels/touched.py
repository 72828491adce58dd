"""The columns in which a block has entries, as one bit for each, and work on those alone."""

from __future__ import annotations

import numpy as np
from numba import uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from .jit import lean_kernel

_NEARLY_ALL = 4  # entries for each column, from which looking costs more than it saves


def touched_columns(indices: np.ndarray, n: int) -> np.ndarray:
    """Column j is bit ``j % 64`` of word ``j // 64``. With many entries, all columns count as touched."""
    words = np.zeros(-(-n // 64), np.uint64)
    if len(indices) < _NEARLY_ALL * n:
        _mark(indices, words)
    else:
        words[:] = 2**64 - 1
        words[-1] >>= np.uint64(-n % 64)
    return words


def move_rows(source: np.ndarray, touched: np.ndarray, target: np.ndarray) -> None:
    """Add the touched rows of ``source`` to those of ``target``, and leave zeros in their place."""
    _move(source.reshape(len(source), -1), touched, target.reshape(len(target), -1))


@lean_kernel
def _mark(indices: np.ndarray, words: np.ndarray) -> None:
    for j in indices:
        words[uint64(j) >> uint64(6)] |= uint64(1) << (uint64(j) & uint64(63))


@lean_kernel
def _move(source: np.ndarray, touched: np.ndarray, target: np.ndarray) -> None:
    for place, word in enumerate(touched):
        while word:
            j = uint64(64 * place) + trailing_zeros(word)
            word &= word - uint64(1)
            for k in range(uint64(source.shape[1])):
                target[j, k] += source[j, k]
                source[j, k] = 0
