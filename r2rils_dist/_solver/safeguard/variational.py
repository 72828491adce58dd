"""Variational Bayes for ``X = P Qᵀ + noise``: the safeguard's way out where entries are scarce.

Least squares fails there by spending a weak component on a few rows and columns, with huge values between
them. Here each row and column is a Gaussian, not a point, and a row pays for the uncertainty of the columns
that it leans on. Rows have the prior ``N(0, diag(variances))`` and columns ``N(0, I)``. The variances of the
noise and of each component are estimated along the way. A component stays asleep until the noise has fallen
to its level, which raises the rank one at a time whatever the condition number. (Lim and Teh, 2007, fit this
model to ratings.) A sweep is one pass.

Two things keep a few lines from spoiling the rest.

* Rows and columns far larger than the usual one are scaled down first. That keeps the rank, and makes a
  coherent matrix look like one that the priors describe.
* A column that fits much worse than the others gets a noise of its own. Otherwise it would claim a sleeping
  component to stand for that noise, grow huge in it, and stay so when the component wakes. The few that
  do so all the same are put back to their prior.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._engine.engine import Engine
from ..._engine.exact_passes import ColumnBeliefs, mean_squares, row_moments
from ..._engine.work import RowOperand
from ..._kernels.packed import inverses
from ..tangent import LowRank, low_rank

SWEEPS = 10  # to an iteration; about as many passes as a Step I takes
_OVER_RELAXATION = 1.6
_LEAST_VARIANCE = 0.1  # of a component, against that of the noise, so that it can wake
_LEAST_NOISE = 1e-30

_SCALING_PASSES = 3
_LARGE = 4.0  # a line's mean square against the median; a larger line is scaled down to this

# A column has the common noise until its own error is this many times as large. Its error is averaged with
# that of some usual entries, so that chance does not single out a column of few.
_WORSE, _USUAL_ENTRIES = 3.0, 5.0

_SAFE = 1e3  # the weakest component's variance against the noise's, above which no column runs away
_COHERENT = 10.0  # a line's scale that the chance of a Gaussian matrix does not explain


class Beliefs(NamedTuple):
    """About the matrix with each entry divided by the scales of its row and its column."""

    columns: ColumnBeliefs  # whose weights are the common noise over their own
    row_scales: np.ndarray
    variances: np.ndarray  # the largest first
    noise: float

    @property
    def are_safe(self) -> bool:
        """Whether every component is so far above the noise that least squares will not go astray."""
        return bool(self.variances[-1] > _SAFE * self.noise)

    @property
    def are_coherent(self) -> bool:
        return bool(max(self.row_scales.max(), self.columns.scales.max()) > _COHERENT)


def first_beliefs(engine: Engine, V: np.ndarray, size: float) -> Beliefs:
    """Only the span of V is kept. ``size`` is the entries' root mean square."""
    n, r = V.shape
    col_squares = np.ones(n)
    for _ in range(_SCALING_PASSES):
        row_squares, col_squares = mean_squares(engine, col_squares)
    row_scales, col_scales = _scales(row_squares), _scales(col_squares)
    square = float(np.mean(row_squares / row_scales**2) * np.mean(col_squares / col_scales**2)) or size**2
    Q = np.linalg.qr(V)[0] * math.sqrt(n)
    columns = ColumnBeliefs(np.ascontiguousarray(Q), np.zeros((n, r, r)), np.ones(n), col_scales)
    return Beliefs(columns, row_scales, np.full(r, square / r), square / 2)  # half is put down to noise


def _scales(squares: np.ndarray) -> np.ndarray:
    usual = np.median(squares[squares > 0]) if squares.any() else 1.0
    return np.asarray(np.sqrt(np.maximum(squares / (_LARGE * usual), 1)))


def sweeps(engine: Engine, beliefs: Beliefs, temperature: float) -> tuple[Beliefs, LowRank]:
    """One iteration. The noise is taken to be ``temperature`` times its estimate."""
    _, row_scales, variances, noise = beliefs
    Q, S, weights, scales = beliefs.columns if beliefs.are_safe else _without_runaways(beliefs)
    operand = RowOperand(row_scales)
    for sweep in range(1, SWEEPS + 1):
        heat, columns = temperature * noise, ColumnBeliefs(Q, S, weights, scales)
        rows = row_moments(engine, columns, operand, heat / variances, heat, means=sweep == SWEEPS)

        noise = max(float(weights @ rows.errors / rows.counts.sum()), _LEAST_NOISE)
        own_noise = (rows.errors + _USUAL_ENTRIES * noise) / (rows.counts + _USUAL_ENTRIES)
        weights = np.minimum(_WORSE * noise / own_noise, 1)

        S = inverses(rows.grams, heat / weights, len(variances))
        Q = Q + _OVER_RELAXATION * (np.einsum("jkl,jl->jk", S, rows.targets) - Q)
        S *= (heat / weights)[:, None, None]

        Q, S, variances = _in_the_priors_basis(Q, S, rows.overall)
        variances = np.maximum(variances, _LEAST_VARIANCE * noise)
    estimate = low_rank(rows.P * row_scales[:, None], columns.Q * scales[:, None])
    return Beliefs(ColumnBeliefs(Q, S, weights, scales), row_scales, variances, noise), estimate


def _without_runaways(beliefs: Beliefs) -> ColumnBeliefs:
    """A column that its prior all but rules out goes back to it, and counts for little until it fits again.

    It keeps the components that are stronger than the one in which it is largest. If it truly is that
    large, it is so again after a few sweeps, and the others have not suffered.
    """
    Q, S, weights, scales = beliefs.columns
    r, rarity = Q.shape[1], math.log(10 * len(Q))
    limit = r + 2 * math.sqrt(r * rarity) + 2 * rarity  # χ² passes it with a chance below 1 / (10 n)
    runaways = np.flatnonzero(np.einsum("jk,jk->j", Q, Q) > limit)
    kept = np.arange(r) < np.abs(Q[runaways]).argmax(axis=1)[:, None]
    Q, S, weights = Q.copy(), S.copy(), weights.copy()
    Q[runaways] *= kept
    S[runaways] = np.where(kept[:, :, None] & kept[:, None], S[runaways], np.eye(r))
    weights[runaways] = beliefs.noise / (beliefs.noise + ~kept @ beliefs.variances)
    return ColumnBeliefs(Q, S, weights, scales)


def _in_the_priors_basis(
    Q: np.ndarray, S: np.ndarray, row_moment: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q and S where the columns' second moment is I and the rows' is diagonal, and that diagonal."""
    n, r = Q.shape
    root = np.linalg.cholesky(Q.T @ Q / n + S.mean(axis=0))
    variances, axes = np.linalg.eigh(root.T @ row_moment @ root)
    change = np.linalg.solve(root.T, axes[:, ::-1])
    half = (S.reshape(-1, r) @ change).reshape(n, r, r).transpose(0, 2, 1)
    return Q @ change, (half.reshape(-1, r) @ change).reshape(n, r, r), variances[::-1]
