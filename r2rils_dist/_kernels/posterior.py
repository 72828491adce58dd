"""The rows' half of a sweep of variational Bayes; ``_solver/safeguard/variational.py`` has the model.

Column j is known up to a Gaussian with mean ``Q[j]`` and covariance ``S[j]``. Then row i has

    G_i = Σ_j (q_j q_jᵀ + S_j) + diag(prior)        p_i = G_i⁻¹ Σ_j x_ij q_j        covariance noise · G_i⁻¹

A row's covariance is used at once and never stored.
"""

from __future__ import annotations

import numpy as np
from numba import uintp

from .gram import _invert
from .jit import kernel
from .vector import axpy, load, mul, store, total, zero


@kernel
def row_posteriors(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    Q: np.ndarray,
    S: np.ndarray,
    prior: np.ndarray,
    noise: float,
    P: np.ndarray,
    moments: np.ndarray,
    scratch: np.ndarray,
    width: tuple[int, ...],
) -> float:
    """The expected squared error. The means go to P, unless it is empty.

    ``moments[j]`` gains r rows of ``Σ_i E[p_i p_iᵀ]`` and one of ``Σ_i x_ij p_i``; its last element gains
    the first of these over all rows. ``scratch`` holds five r x width matrices.
    """
    W, r, n = uintp(len(width)), len(prior), len(Q)
    G, spread, R, T, second = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    error = 0.0
    for i in range(len(indptr) - 1):
        start, stop = uintp(indptr[i]), uintp(indptr[i + 1])
        for k in range(r):
            gram, covariance = zero(Q, width), zero(Q, width)
            for e in range(start, stop):
                j = uintp(indices[e])
                gram = axpy(Q[j, uintp(k)], load(Q, j * W, width), gram)
                covariance = axpy(1.0, load(S, (j * uintp(r) + uintp(k)) * W, width), covariance)
            store(spread, k * len(width), covariance)
            store(G, k * len(width), axpy(1.0, gram, covariance))
            G[k, k] += prior[k]
        if not _invert(G, 0.0, R, T, width):  # the prior has drowned in rounding: the row tells nothing
            T[:] = 0

        rhs, p = zero(Q, width), zero(Q, width)
        for e in range(start, stop):
            rhs = axpy(values[e], load(Q, uintp(indices[e]) * W, width), rhs)
        for k in range(r):
            root = load(T, k * len(width), width)
            p = axpy(total(mul(root, rhs)), root, p)
        store(R, 0, p)
        if len(P):
            store(P, uintp(i) * W, p)

        for k in range(r):
            inverse = zero(Q, width)
            for l in range(r):
                inverse = axpy(T[l, k], load(T, l * len(width), width), inverse)
            store(G, 0, inverse)
            error += noise * (1 - prior[k] * G[0, k])
            error += R[0, k] * total(mul(load(spread, k * len(width), width), p))
            moment = axpy(R[0, k], p, mul(noise, inverse))
            store(second, k * len(width), moment)
            at = uintp(n * (r + 1) + k) * W
            store(moments, at, axpy(1.0, moment, load(moments, at, width)))
        for e in range(start, stop):
            j = uintp(indices[e])
            error += (values[e] - total(mul(load(Q, j * W, width), p))) ** 2
            at = j * uintp(r + 1) * W
            for k in range(r):
                store(moments, at, axpy(1.0, load(second, k * len(width), width), load(moments, at, width)))
                at += W
            store(moments, at, axpy(values[e], p, load(moments, at, width)))
    return error
