"""Variational Bayes for ``X = P Qᵀ + noise``: the safeguard's way out where entries are scarce.

Least squares fails there by spending a weak component on a few rows and columns, with huge values between
them. Here each row and column is a Gaussian, not a point, and a row pays for the uncertainty of the columns
that it leans on, so such spikes do not pay. The variances of the noise and of each component are estimated
along the way. A component stays asleep until the noise has fallen to its level, which raises the rank one
at a time whatever the condition number. (Lim and Teh, 2007, fit this model to ratings.)

Rows have the prior ``N(0, diag(variances))`` and columns ``N(0, I)``. A sweep is one pass.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._engine.engine import Engine
from ..._engine.exact_passes import row_moments
from ..tangent import LowRank, low_rank

SWEEPS = 10  # to an iteration; about as many passes as a Step I takes
_OVER_RELAXATION = 1.6
_LEAST_VARIANCE = 0.1  # of a component, against that of the noise, so that it can wake


class Beliefs(NamedTuple):
    Q: np.ndarray  # the columns' means
    S: np.ndarray  # and covariances, n x r x r
    variances: np.ndarray
    noise: float


def first_beliefs(V: np.ndarray, size: float) -> Beliefs:
    """Only the span of V is kept, and half of the entries' mean square ``size²`` is put down to noise."""
    n, r = V.shape
    return Beliefs(
        np.linalg.qr(V)[0] * math.sqrt(n), np.zeros((n, r, r)), np.full(r, size**2 / r), size**2 / 2
    )


def sweeps(engine: Engine, beliefs: Beliefs, temperature: float) -> tuple[Beliefs, LowRank]:
    """One iteration. The noise is taken to be ``temperature`` times its estimate."""
    Q, S, variances, noise = beliefs
    for sweep in range(1, SWEEPS + 1):
        heat = temperature * noise
        rows = row_moments(engine, Q, S, heat / variances, heat, means=sweep == SWEEPS)
        if sweep == SWEEPS:
            estimate = low_rank(rows.P, Q)
        noise = max(rows.squared_error, 1e-30)

        inverses = _inverses(rows.by_column + heat * np.eye(len(variances)))
        Q = Q + _OVER_RELAXATION * (np.einsum("jkl,jl->jk", inverses, rows.targets) - Q)
        S = heat * inverses

        # The basis in which the columns' second moment is I and the rows' is diagonal, as the priors are.
        root = np.linalg.cholesky(Q.T @ Q / len(Q) + S.mean(axis=0))
        variances, axes = np.linalg.eigh(root.T @ rows.overall @ root)
        change = np.linalg.solve(root.T, axes[:, ::-1])
        Q, S = Q @ change, change.T @ S @ change
        variances = np.maximum(variances[::-1], _LEAST_VARIANCE * noise)
    return Beliefs(Q, np.ascontiguousarray(S), variances, noise), estimate


def _inverses(blocks: np.ndarray) -> np.ndarray:
    """Of positive definite blocks that are badly scaled, and that rounding may have made singular."""
    scales = 1 / np.sqrt(np.einsum("jkk->jk", blocks))
    scales = scales[:, :, None] * scales[:, None, :]
    return np.asarray(np.linalg.inv(blocks * scales + 1e-13 * np.eye(blocks.shape[1])) * scales)
