"""The working values of the robust loss (``_solver/terms/robust.py``)."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .entries import Entries
from .jit import lean_kernel
from .predictions import predictions

# A squared residual's bin is the leading bits of its float32: 16 bins to an octave, over the whole range.
_BIN_SHIFT = 19
BINS = 255 << 23 >> _BIN_SHIFT
WEIGHT, SQUARES, LOGS = range(3)  # a histogram's columns: sums of w, of w r² and of w log r²
EDGES = (np.arange(BINS, dtype=np.uint32) << _BIN_SHIFT).view(np.float32).astype(np.float64)
_LARGEST_SQUARE = 1e36


def working_values(
    entries: Entries, R: np.ndarray, C: np.ndarray, mask: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """``prediction + min(1, limit / r²) · r`` for each residual r, and the histogram of r².

    Logarithms are summed only from ``limit`` on, which must be the edge of a bin.
    """
    values, histogram = predictions(entries, R, C, mask), np.zeros((BINS, 3))
    squares, limit = np.empty(1024, np.float32), values.dtype.type(limit)
    _to_working_values(values, *entries[2:], limit, histogram, squares, squares.view(np.uint32))
    return values, histogram


def square_at(histogram: np.ndarray, share: float) -> float:
    """A quantile of the squared residuals, by weight, as the lower edge of its bin."""
    below = np.cumsum(histogram[:, WEIGHT])
    return float(EDGES[np.searchsorted(below, share * below[-1])])


@lean_kernel
def _to_working_values(
    predicted: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    limit: float,
    histogram: np.ndarray,
    squares: np.ndarray,
    bits: np.ndarray,
) -> None:
    """``squares`` and ``bits`` are one scratch array. The first of the two loops over it vectorises."""
    count, step = uintp(len(values)), uintp(len(squares))
    for start in range(uintp(0), count, step):
        size = min(step, count - start)
        for e in range(size):
            x, prediction = values[start + e], predicted[start + e]
            r = x - prediction
            square = squares[e] = min(np.float32(r * r), np.float32(_LARGEST_SQUARE))
            predicted[start + e] = x if square < limit else prediction + limit / r
        for e in range(size):
            k = min(uintp(bits[e] >> np.uint32(_BIN_SHIFT)), uintp(BINS - 1))  # a NaN goes to the last
            w = np.float64(weights[start + e]) if len(weights) else 1.0
            histogram[k, WEIGHT] += w
            histogram[k, SQUARES] += w * squares[e]
            if squares[e] >= limit:
                histogram[k, LOGS] += w * np.log(np.float64(squares[e]))
