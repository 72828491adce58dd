"""A block's values as they are stored, summed up for each line and in a histogram."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import kernel

# The columns of a table of lines. The three sums are of powers of ``(x − pivot) / unit``.
COUNT, PIVOT, FIRST, SECOND, THIRD, LOW, HIGH, LOW_AT, HIGH_AT = range(9)


@kernel
def survey(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    of_rows: bool,
    first_row: int,
    unit: float,
    bounds: tuple[float, float],
    table: np.ndarray,
    histogram: np.ndarray,
) -> None:
    """Fill zeroed arrays. An extreme's place is its position along the line."""
    last, half = len(histogram) - 1, bounds[0] / 2  # halves, so that no difference overflows
    per_bin, per_unit = len(histogram) / (bounds[1] / 2 - half), 1 / unit
    for i in range(len(indptr) - 1):
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            x, j = np.float64(values[e]), np.int64(indices[e])
            k, at = (uintp(i), j) if of_rows else (uintp(j), first_row + i)
            if table[k, COUNT] == 0:
                table[k, PIVOT], table[k, LOW], table[k, HIGH] = x, np.inf, -np.inf
            d = (x - table[k, PIVOT]) * per_unit
            table[k, COUNT] += 1
            table[k, FIRST] += d
            table[k, SECOND] += d * d
            table[k, THIRD] += d * d * d
            if x < table[k, LOW]:
                table[k, LOW], table[k, LOW_AT] = x, at
            if x > table[k, HIGH]:
                table[k, HIGH], table[k, HIGH_AT] = x, at
            histogram[uintp(max(min(int((x / 2 - half) * per_bin), last), 0))] += 1
