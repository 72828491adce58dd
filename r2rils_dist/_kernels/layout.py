"""How factors lie in memory: each row padded with zeros to a whole vector, from a 64-byte boundary."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

ALIGNMENT = 64


def padded_width(lanes: int, itemsize: int = 8) -> int:
    """Round up to whole vectors. Rows of 24 in float32 would straddle cache lines, and cost more than 32."""
    step = 8 if lanes <= 4 * itemsize else 16
    return -(-lanes // step) * step


def width_of(array: np.ndarray) -> tuple[int, ...]:
    """The width of a padded array as a Numba type: one kernel is compiled for each tuple length."""
    return (0,) * array.shape[-1]


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """As ``np.empty``, from a 64-byte boundary."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def padded(array: np.ndarray, width: int, dtype: DTypeLike) -> np.ndarray:
    """Copy ``array`` into the kernels' layout, unless it is already in it."""
    fits = array.shape[1] == width and array.dtype == dtype and array.flags.c_contiguous
    if fits and array.flags.writeable and array.ctypes.data % ALIGNMENT == 0:
        return array
    result = empty((len(array), width), dtype)
    result[:, : array.shape[1]] = array
    result[:, array.shape[1] :] = 0
    return result
