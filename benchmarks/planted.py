"""Problems with a known answer, drawn as in section 3 of the R2RILS paper, and the error of an estimate.

The matrix is held as two factors and the sample as a list of entries. Nothing has size m x n.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from r2rils_dist._errors import InputError
from r2rils_dist._solver.tangent import triangle_of

if TYPE_CHECKING:
    from r2rils_dist._model import Model

    Estimate = Model | tuple[np.ndarray, np.ndarray]

CONDITION_10 = (10.0, 8.0, 4.0, 2.0, 1.0)

_MOST_DRAWS = 200
_ENTRIES_AT_A_TIME = 2**16


@dataclass(frozen=True, eq=False)
class Planted:
    """The matrix ``X₀ = P Qᵀ`` and its observed entries, noise included, in row order."""

    P: np.ndarray
    Q: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.P), len(self.Q)

    @property
    def rank(self) -> int:
        return int(self.P.shape[1])

    @property
    def observed(self) -> scipy.sparse.coo_array:
        """What ``complete`` takes."""
        return scipy.sparse.coo_array((self.values, (self.rows, self.cols)), shape=self.shape)

    def rel_rmse(self, estimate: Estimate) -> float:
        """The paper's measure: the RMSE on the unobserved entries over the root mean square of X₀."""
        left, right = self._difference(estimate)
        size, seen = len(self.P) * len(self.Q), len(self.rows)
        if seen == size:
            raise InputError("Every entry is observed, so rel-RMSE is not defined. Use rel_error.")
        unseen = _norm(left, right) ** 2 - np.sum(_entries(left, right, self.rows, self.cols) ** 2)
        return float(np.sqrt(max(unseen, 0.0) * size / (size - seen)) / _norm(self.P, self.Q))

    def rel_error(self, estimate: Estimate) -> float:
        """``‖X̂ − X₀‖ / ‖X₀‖`` over all entries."""
        return _norm(*self._difference(estimate)) / _norm(self.P, self.Q)

    def _difference(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """Factors of ``X̂ − X₀``, for a pair of factors or a model of ``observed`` (unclipped)."""
        if not isinstance(estimate, tuple):
            fit, (m, n) = estimate._factors, self.shape
            left = np.column_stack([fit.P, fit.row_bias.astype(float) + fit.mean, np.ones(m)])
            estimate = left, np.column_stack([fit.Q, np.ones(n), fit.col_bias])
        return np.hstack([estimate[0], self.P]), np.hstack([estimate[1], -self.Q])


def uniform(
    shape: tuple[int, int],
    spectrum: Sequence[float] | np.ndarray,
    oversampling: float,
    *,
    noise: float = 0.0,
    seed: int = 0,
) -> Planted:
    """Random singular vectors with the given singular values, and ``oversampling · r(m + n − r)`` entries.

    ``noise`` is the standard deviation of what is added to each. It changes neither matrix nor sample.
    """
    rng, (m, n), r = np.random.default_rng(seed), shape, len(spectrum)
    U, V = (np.linalg.qr(rng.standard_normal((side, r)))[0] for side in shape)
    return _observe(U * np.asarray(spectrum), V, oversampling * r * (m + n - r), noise, rng)


def power_law(
    shape: tuple[int, int], rank: int, alpha: float, entries: float, *, noise: float = 0.0, seed: int = 0
) -> Planted:
    """The coherent matrix ``D U Vᵀ D`` with Gaussian U and V and ``D_ii = i^−α``, sampled uniformly."""
    rng = np.random.default_rng(seed)
    P, Q = (rng.standard_normal((side, rank)) * np.arange(1.0, side + 1)[:, None] ** -alpha for side in shape)
    return _observe(P, Q, entries, noise, rng)


def tall(
    shape: tuple[int, int],
    spectrum: Sequence[float] | np.ndarray,
    oversampling: float,
    *,
    alpha: float = 0.0,
    noise: float = 0.0,
    seed: int = 0,
) -> Planted:
    """Gaussian factors, scaled so that the entries have size 1, and sampled as ``r2rils synth`` does.

    Each row gets r entries and the rest are dealt at random, so that the oversampling stays as asked even
    where coin flips would leave many rows short. With ``alpha`` the lines' sizes follow a power law.
    """
    rng, (m, n), r = np.random.default_rng(seed), shape, len(spectrum)
    entries = int(oversampling * r * (m + n - r))
    counts = np.minimum(r + rng.multinomial(entries - r * m, np.full(m, 1 / m)), n)
    rows, cols = _filled(np.empty(0, int), np.empty(0, int), shape, counts, rng)
    cols, rows = _filled(cols, rows, (n, m), r, rng)
    rows, cols = np.divmod(np.sort(rows * n + cols), n)
    sizes = (np.arange(1.0, side + 1)[:, None] ** -alpha for side in shape)
    P, Q = (rng.standard_normal((len(size), r)) * size / np.sqrt(np.mean(size**2)) for size in sizes)
    P *= np.asarray(spectrum) / np.linalg.norm(spectrum)
    return Planted(P, Q, rows, cols, _entries(P, Q, rows, cols) + noise * rng.standard_normal(len(rows)))


def sample(
    shape: tuple[int, int], entries: float, least: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of about ``entries`` entries, with at least ``least`` in each row and column.

    As in the paper, a coin is flipped for each entry, and a sample with a short row or column is drawn
    again. Where that keeps failing, as it must near oversampling 1, the short ones are filled up instead.
    """
    m, n = shape
    if not 1 <= least <= min(shape) or not entries > 0:
        raise InputError(f"A {m} x {n} matrix needs a rank from 1 to {min(shape)} and some entries.")
    for _ in range(_MOST_DRAWS):
        rows, cols = np.divmod(_heads(m * n, min(entries / (m * n), 1.0), rng), n)
        if min(np.bincount(rows, minlength=m).min(), np.bincount(cols, minlength=n).min()) >= least:
            return rows, cols
    rows, cols = _filled(rows, cols, (m, n), least, rng)
    cols, rows = _filled(cols, rows, (n, m), least, rng)
    return np.divmod(np.sort(rows * n + cols), n)


def _heads(flips: int, chance: float, rng: np.random.Generator) -> np.ndarray:
    """Which of so many coin flips come up heads, from the gaps between them."""
    heads = np.array([-1])
    while heads[-1] < flips:
        gaps = rng.geometric(chance, int(1.02 * chance * (flips - heads[-1])) + 16)
        heads = np.concatenate([heads, heads[-1] + np.cumsum(gaps)])
    return heads[1 : np.searchsorted(heads, flips)]


def _filled(
    rows: np.ndarray,
    cols: np.ndarray,
    shape: tuple[int, int],
    least: int | np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The sample with random entries added to each row that has fewer than ``least``."""
    m, n = shape
    while (lacking := np.maximum(least - np.bincount(rows, minlength=m), 0)).any():
        short = np.repeat(np.arange(m), lacking)
        rows, cols = np.divmod(np.union1d(rows * n + cols, short * n + rng.integers(n, size=len(short))), n)
    return rows, cols


def _observe(P: np.ndarray, Q: np.ndarray, entries: float, noise: float, rng: np.random.Generator) -> Planted:
    rows, cols = sample((len(P), len(Q)), entries, max(P.shape[1], Q.shape[1]), rng)
    return Planted(P, Q, rows, cols, _entries(P, Q, rows, cols) + noise * rng.standard_normal(len(rows)))


def _entries(P: np.ndarray, Q: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    values = np.empty(len(rows))
    for start in range(0, len(rows), _ENTRIES_AT_A_TIME):
        some = slice(start, start + _ENTRIES_AT_A_TIME)
        values[some] = np.einsum("ek,ek->e", P[rows[some]], Q[cols[some]])
    return values


def _norm(P: np.ndarray, Q: np.ndarray) -> float:
    """``‖P Qᵀ‖``. Gram matrices would lose a difference below 1e-8 of its terms; QR keeps it to rounding."""
    return float(np.linalg.norm(triangle_of(P) @ triangle_of(Q).T))
