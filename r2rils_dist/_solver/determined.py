"""What the pattern of the entries leaves open, and the matrices that need no solver."""

from __future__ import annotations

import numpy as np

from .._store.matrix import Matrix
from .factors import Factors


def oversampling(matrix: Matrix, rank: int) -> float:
    """The entries over the degrees of freedom that they bear on. At 1 or less, anything can be fitted."""
    freedom = sum(int(np.minimum(counts, rank).sum()) for counts in (matrix.row_counts, matrix.col_counts))
    return matrix.n_entries / max(freedom - rank * rank, 1)


def pattern_warnings(matrix: Matrix, rank: int, ridge: float) -> list[str]:
    """A ridge settles what few entries leave open, so with one only the empty rows and columns count."""
    warnings = []
    least = 1 if ridge else rank
    sides = (matrix.row_counts, matrix.col_counts)[:: -1 if matrix.transposed else 1]
    rows, cols = (int((counts < least).sum()) for counts in sides)
    if rows or cols:
        which = f"{rows:,} of the rows and {cols:,} of the columns have"
        warnings.append(
            f"{which} no entries, so the data cannot determine them: they are predicted as unknown ids are."
            if ridge
            else f"{which} fewer entries than the rank, {rank}, so the data cannot determine them: they get "
            "the answer of least norm. Lower the rank, or use a ridge."
        )
    m, n = (int(np.count_nonzero(counts)) for counts in sides)
    freedom = rank * (m + n - rank)
    if not ridge and matrix.n_entries < min(freedom, m * n):
        warnings.append(
            f"{matrix.n_entries:,} entries cannot determine the {freedom:,} degrees of freedom of rank "
            f"{rank}: a small error on them says nothing of the rest. Lower the rank, or use a ridge."
        )
    if matrix.groups > 1:
        warnings.append(
            f"The rows and columns fall into {matrix.groups:,} groups that share no entries, so the "
            "data cannot determine a prediction from one group to another. Fit the groups apart, or add "
            "entries that link them."
        )
    return warnings


def constant_factors(matrix: Matrix, rank: int, biases: bool) -> Factors:
    """The completion of a matrix whose entries are all equal."""
    (m, n), value = matrix.shape, matrix.values.low
    P, Q = np.zeros((m, rank)), np.zeros((n, rank))
    if biases:
        return Factors(P, Q, np.zeros(m), np.zeros(n), value)
    P[:, 0], Q[:, 0] = value, 1
    return Factors.unbiased(P, Q)
