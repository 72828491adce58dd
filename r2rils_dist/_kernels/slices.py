"""Helpers for handing rows to a kernel: slices of bounded size, and arrays of one Numba type."""

from __future__ import annotations

import numpy as np


def cuts(counts: np.ndarray, entries: int, rows: int | None = None) -> np.ndarray:
    """The bounds of row slices with at most so many entries and rows. A longer row stands alone."""
    before, bounds = np.append(0, np.cumsum(counts, dtype=np.int64)), [0]
    while (start := bounds[-1]) < len(counts):
        stop = int(np.searchsorted(before, before[start] + entries, "right")) - 1
        bounds.append(min(max(stop, start + 1), start + (rows or len(counts))))
    return np.array(bounds, np.int64)


def read_only(array: np.ndarray) -> np.ndarray:
    """Arrays arrive writable or not, and Numba would compile a kernel once for each mixture."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
