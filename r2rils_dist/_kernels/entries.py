"""A block's entries as the kernels take them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Entries(NamedTuple):
    """Consecutive rows in CSR form."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray  # of the values' type; empty where each is 1, so that one kernel serves both

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1

    def of_rows(self, rows: slice) -> Entries:
        """Nothing is copied, so ``indptr`` need not begin at 0."""
        return self._replace(indptr=self.indptr[rows.start : rows.stop + 1])

    def pattern(self) -> Entries:
        """With ones for the values, and no weights."""
        return self._replace(values=np.ones_like(self.values), weights=self.weights[:0])

    def masses(self) -> np.ndarray:
        """The sum of each row's weights."""
        counts = np.diff(self.indptr)
        if not len(self.weights):
            return counts.astype(np.float64)
        masses, filled = np.zeros(len(counts)), np.flatnonzero(counts)
        masses[filled] = np.add.reduceat(
            self.weights[: self.indptr[-1]], self.indptr[filled], dtype=np.float64
        )
        return masses


def graded_weights(values: np.ndarray, least: float) -> np.ndarray:
    """``1 + log(count)``, for counts or strengths in any unit."""
    return np.asarray(1 + np.log(np.maximum(values / least, 1)))
