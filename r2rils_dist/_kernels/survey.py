"""A block's values as they are stored, summed up for each line and in a histogram."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import lean_kernel
from .vector import prefetch

# The columns of a table of lines. The three sums are of powers of ``(x − pivot) / unit``.
COUNT, PIVOT, FIRST, SECOND, THIRD, LOW, HIGH, LOW_AT, HIGH_AT = range(9)
_LINE, _AHEAD = (0,) * 9, 24  # a line of the table, as ``prefetch`` takes it; entries until it is used


@lean_kernel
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
    end = uintp(len(indices) - 1)
    for i in range(len(indptr) - 1):
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            if not of_rows:
                prefetch(table, uintp(indices[min(e + uintp(_AHEAD), end)]) * uintp(len(_LINE)), _LINE)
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


@lean_kernel
def merge(table: np.ndarray, other: np.ndarray, unit: float) -> None:
    """Add a table of later rows' values to ``table``."""
    for k in range(len(table)):
        n = other[k, COUNT]
        if n == 0:
            continue
        if table[k, COUNT] == 0:
            for field in range(table.shape[1]):
                table[k, field] = other[k, field]
            continue
        d, s1, s2 = (other[k, PIVOT] - table[k, PIVOT]) / unit, other[k, FIRST], other[k, SECOND]
        table[k, COUNT] += n
        table[k, FIRST] += s1 + n * d
        table[k, SECOND] += s2 + d * (2 * s1 + n * d)
        table[k, THIRD] += other[k, THIRD] + d * (3 * s2 + d * (3 * s1 + n * d))
        if other[k, LOW] < table[k, LOW]:
            table[k, LOW], table[k, LOW_AT] = other[k, LOW], other[k, LOW_AT]
        if other[k, HIGH] > table[k, HIGH]:
            table[k, HIGH], table[k, HIGH_AT] = other[k, HIGH], other[k, HIGH_AT]
