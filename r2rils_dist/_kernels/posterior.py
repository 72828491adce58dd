"""The rows' half of a sweep of variational Bayes; ``_solver/safeguard/variational.py`` has the model.

Column j is known up to a Gaussian with mean q_j and covariance S_j, and its entries have the weight w_j.
Then row i has

    G_i = Σ_j w_j (q_j q_jᵀ + S_j) + diag(prior)     p_i = G_i⁻¹ Σ_j w_j x_ij q_j     C_i = noise · G_i⁻¹

for its mean and covariance. Symmetric matrices are packed as in ``packed.py``, and C_i is never stored.

Column j comes as one row of ``columns``, and gains one row of ``moments``. Each has two padded parts:

    columns    w_j (q_j q_jᵀ + S_j), packed                   q_j, w_j, 1 / (the column's scale)
    moments    Σ_i (p_i p_iᵀ + C_i), packed                   Σ_i x_ij p_i, Σ_i E(x_ij − p_i·q_j)², entries

Here x_ij is an entry over the scales of its row and its column.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uintp

from .jit import kernel
from .layout import padded_width, zeros
from .packed import EIGHT, LANES, invert_eight, place
from .vector import axpy, load, mul, store, total, zero


def part_widths(rank: int) -> tuple[int, int]:
    """The widths of the two parts of a row of ``columns`` or ``moments``."""
    return padded_width(rank * (rank + 1) // 2), padded_width(rank + 2)


class RowBatch(NamedTuple):
    """Scratch for eight rows at a time, one in each lane."""

    G: np.ndarray
    root: np.ndarray
    outer: np.ndarray
    rhs: np.ndarray
    means: np.ndarray
    line: np.ndarray  # these two are of the one row in hand
    covariance: np.ndarray
    identity: np.ndarray


def scratch_for(rank: int) -> RowBatch:
    first, second = part_widths(rank)
    shapes = [(first, LANES)] * 3 + [(rank, LANES)] * 2 + [(first + second,), (rank, second)]
    return RowBatch._make([*(zeros(shape, np.float64) for shape in shapes), np.eye(second)])


@kernel
def fill_columns(
    Q: np.ndarray, S: np.ndarray, weights: np.ndarray, scales: np.ndarray, second: int, columns: np.ndarray
) -> None:
    """Fill ``columns`` as above. Its second part begins at ``second``."""
    r = Q.shape[1]
    for j in range(len(Q)):
        for k in range(r):
            columns[j, second + k] = Q[j, k]
            for l in range(k + 1):
                columns[j, k * (k + 1) // 2 + l] = weights[j] * (Q[j, k] * Q[j, l] + S[j, k, l])
        columns[j, second + r], columns[j, second + r + 1] = weights[j], 1 / scales[j]


@kernel
def row_posteriors(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    row_scales: np.ndarray,
    columns: np.ndarray,
    prior: np.ndarray,
    noise: float,
    P: np.ndarray,
    moments: np.ndarray,
    scratch: RowBatch,
    width: tuple[int, ...],
) -> None:
    """Find each row's posterior and add it to ``moments``. The means go to P, unless it is empty.

    ``moments`` has one more row, whose first part gains the sum over all rows. ``width`` is that of
    the second part.
    """
    r, W, stride, rows = len(prior), len(width), uintp(columns.shape[1]), len(indptr) - 1
    second = stride - uintp(W)  # where the second part begins
    G, root, outer, rhs, means, line, covariance, identity = scratch
    error_lane, count_lane = load(identity, r * W, width), load(identity, (r + 1) * W, width)
    at_weight, at_scale = second + uintp(r), second + uintp(r + 1)

    for first in range(0, rows, LANES):
        for lane in range(LANES):  # spare lanes repeat the last row
            i = min(first + lane, rows - 1)
            start, stop, b = uintp(indptr[i]), uintp(indptr[i + 1]), zero(G, width)
            for e in range(start, stop):
                j = uintp(indices[e])
                x = values[e] * columns[j, at_weight] * columns[j, at_scale]
                b = axpy(x, load(columns, j * stride + second, width), b)
            store(line, second, mul(1 / row_scales[i], b))
            for q in range(uintp(0), second, uintp(LANES)):
                g = zero(G, EIGHT)
                for e in range(start, stop):
                    g = axpy(1.0, load(columns, uintp(indices[e]) * stride + q, EIGHT), g)
                store(line, q, g)
            for q in range(second):
                G[q, lane] = line[q]
            for k in range(r):
                G[uintp(k * (k + 3) // 2), lane] += prior[k]
                rhs[k, lane] = line[second + uintp(k)]

        _solve_eight(G, rhs, r, noise, root, means, outer)

        for lane in range(min(LANES, rows - first)):
            i, q = first + lane, uintp(0)
            for k in range(r):
                line[second + uintp(k)] = means[k, lane]
                for l in range(k + 1):
                    line[q] = outer[q, lane]
                    covariance[k, l] = G[q, lane] * (2 if l < k else 1)  # the triangle stands for the whole
                    q += uintp(1)
            line[at_weight] = line[at_scale] = 0
            p, shrink = load(line, second, width), 1 / row_scales[i]
            if P.size:
                store(P, i * W, p)
            for q in range(uintp(0), second, uintp(LANES)):
                at = uintp(len(columns)) * stride + q
                store(moments, at, axpy(1.0, load(line, q, EIGHT), load(moments, at, EIGHT)))
            for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
                j = uintp(indices[e])
                x, v = values[e] * columns[j, at_scale] * shrink, load(columns, j * stride + second, width)
                spread = zero(G, width)
                for k in range(r):
                    spread = axpy(columns[j, second + uintp(k)], load(covariance, k * W, width), spread)
                error = (x - total(mul(v, p))) ** 2 + total(mul(v, spread))
                terms, at = axpy(x, p, axpy(error, error_lane, count_lane)), j * stride + second
                store(moments, at, axpy(1.0, terms, load(moments, at, width)))
                for q in range(uintp(0), second, uintp(LANES)):
                    at = j * stride + q
                    store(moments, at, axpy(1.0, load(line, q, EIGHT), load(moments, at, EIGHT)))


@kernel
def _solve_eight(
    G: np.ndarray, rhs: np.ndarray, r: int, noise: float, root: np.ndarray, p: np.ndarray, outer: np.ndarray
) -> None:
    """For a row in each lane: ``p = G⁻¹ rhs``, G becomes the covariance C, and ``outer = p pᵀ + C``."""
    invert_eight(G, r, root)
    for k in range(r):
        dot = zero(G, EIGHT)
        for l in range(r):
            dot = axpy(load(G, place(max(k, l), min(k, l)), EIGHT), load(rhs, l * LANES, EIGHT), dot)
        store(p, k * LANES, dot)
    for k in range(r):
        for l in range(k + 1):
            C = mul(noise, load(G, place(k, l), EIGHT))
            store(G, place(k, l), C)
            store(outer, place(k, l), axpy(load(p, k * LANES, EIGHT), load(p, l * LANES, EIGHT), C))


@kernel
def add_mean_squares(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    col_squares: np.ndarray,
    row_squares: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Set each row's mean of ``x² / col_squares``, and add x² over that to the totals of the columns."""
    for i in range(len(indptr) - 1):
        mean = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            if values[e]:
                mean += values[e] ** 2 / col_squares[indices[e]] / (indptr[i + 1] - indptr[i])
        row_squares[i, 0] = mean
        for e in range(indptr[i], indptr[i + 1] if mean else 0):
            totals[indices[e]] += values[e] ** 2 / mean
            counts[indices[e]] += 1
