"""A block's entries as the kernels take them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uintp

from .jit import lean_kernel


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
        """A view of these rows. Nothing is copied, so ``indptr`` need not begin at 0."""
        return self._replace(indptr=self.indptr[rows.start : rows.stop + 1])

    def pattern(self) -> Entries:
        """The same entries with ones for their values, and no weights."""
        return self._replace(values=np.ones_like(self.values), weights=self.weights[:0])

    def in_columns(self, places: np.ndarray) -> Entries:
        """Those in some columns, renumbered. ``places`` has a column's new number plus one, or else 0."""
        count = int(self.indptr[-1] - self.indptr[0])
        indptr, *arrays = np.empty_like(self.indptr), *(np.empty_like(array[:count]) for array in self[1:])
        _select(self, places, Entries(indptr, *arrays))
        return Entries(indptr, *(array[: indptr[-1]] for array in arrays))

    def clipped(self, limit: float) -> Entries:
        """The same entries with no value larger than this in size."""
        return self if limit == np.inf else self._replace(values=self.values.clip(-limit, limit))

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


@lean_kernel
def _select(entries: Entries, places: np.ndarray, out: Entries) -> None:
    indptr, indices, values, weights = entries
    kept = out.indptr[0] = 0
    for i in range(len(indptr) - 1):
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            at, place = uintp(kept), places[indices[e]]
            out.indices[at], out.values[at] = place - 1, values[e]  # a branch would be mispredicted
            if len(weights):
                out.weights[at] = weights[e]
            kept += place > 0
        out.indptr[i + 1] = kept


def graded_weights(values: np.ndarray, least: float) -> np.ndarray:
    """Weights of ``1 + log(count)``, for counts or strengths in any unit."""
    return np.asarray(1 + np.log(np.maximum(values / least, 1)))
