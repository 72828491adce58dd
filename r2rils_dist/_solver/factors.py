"""A completed matrix in factored form, and the penalty that it was fitted under."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

BIAS_PENALTY = 5.0


@dataclass(frozen=True)
class Factors:
    """``x[i, j] = mean + row_bias[i] + col_bias[j] + P[i] @ Q[j]``.

    With a ridge, the factors minimise the squared error plus ``BIAS_PENALTY`` times the squared biases
    plus ``λ_i ‖P[i]‖²`` for each row, where ``λ_i = ridge · std(x) · sqrt(entries in row i)``; columns
    alike. Without biases, ``mean`` and both bias vectors are zero.
    """

    P: np.ndarray
    Q: np.ndarray
    row_bias: np.ndarray
    col_bias: np.ndarray
    mean: float = 0.0

    @classmethod
    def unbiased(cls, P: np.ndarray, Q: np.ndarray) -> Factors:
        return cls(P, Q, np.zeros(len(P), P.dtype), np.zeros(len(Q), Q.dtype))

    @property
    def rank(self) -> int:
        return int(self.P.shape[1])

    def widened(self, rank: int) -> Factors:
        """The same matrix, with columns of zeros up to ``rank``."""
        extra = ((0, 0), (0, rank - self.rank))
        return self if rank == self.rank else replace(self, P=np.pad(self.P, extra), Q=np.pad(self.Q, extra))

    def transposed(self) -> Factors:
        return Factors(self.Q, self.P, self.col_bias, self.row_bias, self.mean)
