"""The passes that only a fit without a ridge makes. All of them are in float64."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels import layout
from .._kernels.normal import add_normal_matrix
from .._kernels.posterior import row_posteriors
from .._kernels.sweep import Linearisation
from .engine import Engine
from .operator import Operator
from .shard import BlockData
from .sizes import packed_normal_shape
from .tree import Sums
from .work import Pass


def packed_normal_matrix(operator: Operator) -> np.ndarray:
    """``KᵀK`` in the packed form of ``_kernels/normal.py``."""
    return np.asarray(operator.engine.run(Pass("normal-matrix", _normal_matrix, operator.operands)).sums[0])


def _normal_matrix(block: BlockData, R: np.ndarray, at: Linearisation, key: str) -> Sums:
    packed = layout.zeros(packed_normal_shape(len(at.V), at.lanes), np.float64)
    scratch = layout.zeros(at.V.shape, np.float64), layout.zeros(packed.shape[1:], np.float64)
    for rows, entries, roots in block.runs(key, at.V, at.penalty, at.lanes):
        add_normal_matrix(*entries[:2], R[rows], at.V, roots.T, packed, *scratch, layout.width_of(at.V))
    return (packed,)


def loose_rows(operator: Operator, limit: float) -> int:
    """The rows that have enough entries, and yet no inverse Gram matrix with a trace below ``limit``."""
    return int(operator.engine.run(Pass("loose-rows", _loose_rows, (*operator.operands, limit))).sums[0][0])


def _loose_rows(block: BlockData, R: np.ndarray, at: Linearisation, key: str, limit: float) -> Sums:
    count = 0
    for _, entries, roots in block.runs(key, at.V, at.penalty, at.lanes):
        loose = roots.singular | (np.einsum("ikl,ikl->i", roots.T, roots.T) > limit)
        count += int(np.count_nonzero(loose & (np.diff(entries[0]) >= at.lanes)))
    return (np.array([count]),)


class RowMoments(NamedTuple):
    """Expectations under the rows' posteriors."""

    squared_error: float  # the mean over the entries
    overall: np.ndarray  # p pᵀ, the mean over the rows
    by_column: np.ndarray  # Σ_i p_i p_iᵀ over each column's rows
    targets: np.ndarray  # Σ_i x_ij p_i for each column
    P: np.ndarray  # the means, if they were asked for


def row_moments(
    engine: Engine, Q: np.ndarray, S: np.ndarray, prior: np.ndarray, noise: float, *, means: bool
) -> RowMoments:
    """For columns with means Q and covariances S; see ``_kernels/posterior.py``."""
    (n, r), width = Q.shape, layout.padded_width(Q.shape[1])
    Q, S = (layout.padded(array.reshape(-1, r), width, np.float64) for array in (Q, S))
    work = Pass("row-posteriors", _row_moments, (Q, S, prior, noise), width if means else 0)
    ((error, entries), moments), P = engine.run(work)
    overall = moments[n, :r, :r] / engine.matrix.shape[0]
    return RowMoments(float(error / entries), overall, moments[:n, :r, :r], moments[:n, r, :r], P[:, :r])


def _row_moments(block: BlockData, Q: np.ndarray, S: np.ndarray, prior: np.ndarray, noise: float) -> Sums:
    (n, width), r = Q.shape, len(prior)
    moments, scratch = layout.zeros((n + 1, r + 1, width), Q.dtype), layout.zeros((5, r, width), Q.dtype)
    P = block.out if block.out.size else Q[:0]
    error = row_posteriors(*block.entries[:3], Q, S, prior, noise, P, moments, scratch, layout.width_of(Q))
    return np.array([error, len(block.entries[1])]), moments
