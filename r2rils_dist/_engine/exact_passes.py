"""The passes that only a fit without a ridge makes. All of them are in float64."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels import layout
from .._kernels.normal import add_normal_matrix
from .._kernels.packed import packed_traces
from .._kernels.posterior import add_mean_squares, fill_columns, part_widths, row_posteriors, scratch_for
from .._kernels.sweep import Linearisation
from .engine import Engine
from .operator import Operator
from .shard import BlockData
from .sizes import packed_normal_shape
from .tree import Sums
from .work import Pass, RowOperand


def packed_normal_matrix(operator: Operator) -> np.ndarray:
    """``KᵀK`` in the packed form of ``_kernels/normal.py``."""
    return np.asarray(operator.engine.run(Pass("normal-matrix", _normal_matrix, operator.operands)).sums[0])


def _normal_matrix(block: BlockData, R: np.ndarray, at: Linearisation, key: str) -> Sums:
    packed = layout.zeros(packed_normal_shape(len(at.V), at.lanes), np.float64)
    scratch = layout.zeros(at.V.shape, np.float64), layout.zeros(packed.shape[1:], np.float64)
    for rows, entries, roots in block.with_roots(key, at.V, at.penalty, at.lanes):
        add_normal_matrix(*entries[:2], R[rows], at.V, roots.T, packed, *scratch, layout.width_of(at.V))
    return (packed,)


def loose_rows(operator: Operator, limit: float) -> int:
    """The rows that have enough entries, and yet no inverse Gram matrix with a trace below ``limit``."""
    return int(operator.engine.run(Pass("loose-rows", _loose_rows, (*operator.operands, limit))).sums[0][0])


def _loose_rows(block: BlockData, R: np.ndarray, at: Linearisation, key: str, limit: float) -> Sums:
    count = 0
    for _, entries, roots in block.with_roots(key, at.V, at.penalty, at.lanes):
        loose = roots.singular | (np.einsum("ikl,ikl->i", roots.T, roots.T) > limit)
        count += int(np.count_nonzero(loose & (np.diff(entries[0]) >= at.lanes)))
    return (np.array([count]),)


def mean_squares(engine: Engine, col_squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean of ``x² / col_squares``, and each column's mean of x² over that; 0 for an empty one."""
    (totals, counts), rows = engine.run(Pass("mean-squares", _mean_squares, (col_squares,), 1))
    return rows[:, 0], totals / np.maximum(counts, 1)


def _mean_squares(block: BlockData, col_squares: np.ndarray) -> Sums:
    (indptr, indices, values, _), n = block.entries, len(col_squares)
    totals, counts = block.zeros((n,), float), block.zeros((n,), float)
    add_mean_squares(indptr, indices, values, col_squares, block.out, totals, counts)
    return totals, counts


class ColumnBeliefs(NamedTuple):
    """The columns as the rows' posteriors see them; ``_kernels/posterior.py`` has the formulas."""

    Q: np.ndarray  # the means
    S: np.ndarray  # and covariances, n x r x r
    weights: np.ndarray
    scales: np.ndarray


class RowMoments(NamedTuple):
    """Expectations under the rows' posteriors. The first four are sums over each column's entries."""

    grams: np.ndarray  # of p pᵀ, packed
    targets: np.ndarray  # of x p
    errors: np.ndarray  # of (x − p·q)²
    counts: np.ndarray
    overall: np.ndarray  # the mean of p pᵀ over the rows
    P: np.ndarray  # the means, if they were asked for


def row_moments(
    engine: Engine,
    columns: ColumnBeliefs,
    row_scales: RowOperand,
    prior: np.ndarray,
    noise: float,
    *,
    means: bool,
) -> RowMoments:
    Q, S, weights, scales = columns
    (n, r), (second, width) = Q.shape, part_widths(Q.shape[1])
    table = layout.zeros((n, second + width), np.float64)
    fill_columns(Q, S, weights, scales, second, table)
    work = Pass("row-posteriors", _row_moments, (row_scales, table, prior, noise), width if means else 0)
    (moments,), P = engine.run(work)

    overall, (k, l) = np.empty((r, r)), np.tril_indices(r)
    overall[k, l] = overall[l, k] = moments[n, : len(k)] / engine.matrix.shape[0]
    rest = moments[:n, second:]
    errors = rest[:, r] + packed_traces(moments[:n], S)  # what the columns' own uncertainty adds
    return RowMoments(moments[:n], rest[:, :r], errors, rest[:, r + 1], overall, P[:, :r])


def _row_moments(
    block: BlockData, row_scales: np.ndarray, columns: np.ndarray, prior: np.ndarray, noise: float
) -> Sums:
    moments = layout.zeros((len(columns) + 1, columns.shape[1]), np.float64)
    scratch = scratch_for(len(prior))
    width = layout.width_of(scratch.covariance)
    row_posteriors(*block.entries[:3], row_scales, columns, prior, noise, block.out, moments, scratch, width)
    return (moments,)
