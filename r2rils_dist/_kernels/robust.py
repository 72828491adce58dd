"""The working values of the robust loss (``_solver/terms/robust.py``)."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .entries import Entries
from .jit import lean_kernel
from .predictions import predictions

# A squared residual's bin is the leading bits of its float32: 16 bins to an octave, over the whole range.
BIN_SHIFT = 19
BINS = 255 << 23 >> BIN_SHIFT
WEIGHT, SQUARES, LOGS = range(3)  # a histogram's columns: sums of w, of w r² and of w log r²
EDGES = (np.arange(BINS, dtype=np.uint32) << BIN_SHIFT).view(np.float32).astype(np.float64)
LARGEST_SQUARE = 1e36


def working_values(
    entries: Entries, R: np.ndarray, C: np.ndarray, mask: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """``prediction + min(1, limit / r²) · r`` for each residual r, and the histogram of r².

    Logarithms are summed only from ``limit`` on, which must be the edge of a bin.
    """
    values, histogram = predictions(entries, R, C, mask), np.zeros((BINS, 3))
    _to_working_values(values, entries.values, entries.weights, limit, histogram)
    return values, histogram


def square_at(histogram: np.ndarray, share: float) -> float:
    """A quantile of the squared residuals, by weight, as the lower edge of its bin."""
    below = np.cumsum(histogram[:, WEIGHT])
    return float(EDGES[np.searchsorted(below, share * below[-1])])


@lean_kernel
def _to_working_values(
    predicted: np.ndarray, values: np.ndarray, weights: np.ndarray, limit: float, histogram: np.ndarray
) -> None:
    for e in range(uintp(len(values))):
        r = np.float64(values[e]) - predicted[e]
        square, w = min(r * r, LARGEST_SQUARE), np.float64(weights[e]) if len(weights) else 1.0
        rounded = np.float32(square)
        k = uintp(min(rounded.view(np.uint32) >> BIN_SHIFT, BINS - 1))
        histogram[k, WEIGHT] += w
        histogram[k, SQUARES] += w * square
        if rounded < limit:
            predicted[e] = values[e]
        else:
            histogram[k, LOGS] += w * np.log(square)
            predicted[e] += limit / r
