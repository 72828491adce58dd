"""The k best candidates in each row of a tile of scores."""

from __future__ import annotations

import numpy as np
from numba import uintp

from .jit import kernel


@kernel
def keep_best(scores: np.ndarray, first: int, best: np.ndarray, places: np.ndarray) -> None:
    """Merge a tile, whose candidates begin at ``first``, into the rows' sorted scores and their places."""
    k, count = best.shape[1], scores.shape[1]
    for i in range(len(scores)):
        row, bar = scores[i], best[i, k - 1]
        for start in range(0, count, 64):
            above = 0
            for j in range(uintp(start), uintp(min(start + 64, count))):
                above += row[j] > bar
            for j in range(start, min(start + 64, count) if above else start):
                if row[j] > bar:
                    at = k - 1
                    while at and best[i, at - 1] < row[j]:
                        best[i, at], places[i, at] = best[i, at - 1], places[i, at - 1]
                        at -= 1
                    best[i, at], places[i, at] = row[j], first + j
                    bar = best[i, k - 1]
