"""The column side from which a fit with a ridge begins. The rows follow from it in one pass."""

from __future__ import annotations

import math

import numpy as np

from ..._engine import passes
from ..._kernels import layout
from ..factors import BIAS_PENALTY
from ..method import Start
from ..svd import leading_eigenvectors
from .penalised import Penalised

_BIAS_PASSES, _SVD_PASSES = 2, 4
_COUNT_OFFSET = 10  # keeps rows and columns with few entries from leading the SVD


def first_columns(problem: Penalised, start: Start, rng: np.random.Generator) -> np.ndarray:
    n, r = len(problem.col_counts), problem.rank
    if start.V is not None and start.col_bias is not None:
        Q, col_bias = start.V / math.sqrt(problem.scale), start.col_bias / problem.scale
    else:
        row_bias, col_bias = _biases(problem)
        if start.V is None and not start.random:
            Q = _rough_svd(problem, row_bias, col_bias, rng)
        else:
            basis = np.linalg.qr(rng.standard_normal((n, r)) if start.V is None else start.V)[0]
            Q = basis * math.sqrt(n / math.sqrt(r))
    C = layout.zeros((n, problem.width), problem.dtype)
    C[:, :r] = Q
    C[:, r : problem.lanes] = col_bias[:, None]
    # A column of zeros would stay zero for ever.
    dead = np.flatnonzero(np.linalg.norm(Q, axis=0) < problem.least_length / 100)
    C[:, dead] = 0.05 * rng.standard_normal((n, len(dead)))
    return C


def lifted(Q: np.ndarray) -> np.ndarray:
    """For a weaker ridge: columns that the stronger one had shrunk would be slow to grow back."""
    lengths = np.linalg.norm(Q, axis=0)
    return np.asarray(Q * np.maximum(0.3 * lengths.max() / np.where(lengths > 0, lengths, np.inf), 1))


def _biases(problem: Penalised) -> tuple[np.ndarray, np.ndarray]:
    row_bias, col_bias = np.zeros(len(problem.row_counts), problem.dtype), np.zeros(len(problem.col_counts))
    for _ in range(_BIAS_PASSES if problem.biases else 0):
        row_bias, col_sums = passes.row_biases(problem.engine, col_bias, BIAS_PENALTY)
        col_bias = col_sums / (problem.col_counts + BIAS_PENALTY)
    return row_bias, col_bias


def _rough_svd(
    problem: Penalised, row_bias: np.ndarray, col_bias: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Of the entries less their biases, each divided by the root of its row's and its column's count."""
    entries = passes.WeightedEntries(
        problem.engine, row_bias, col_bias, 1 / (problem.row_counts + _COUNT_OFFSET)
    )
    weights = 1 / np.sqrt(problem.col_counts + _COUNT_OFFSET)[:, None]
    first = rng.standard_normal((len(weights), min(problem.width, len(weights))))
    squares, vectors = leading_eigenvectors(
        lambda Z: weights * entries.gram(weights * Z), first, problem.rank, 0.0, _SVD_PASSES
    )
    # Half the size that the singular values suggest, since much of them is noise.
    return np.asarray(weights * vectors * np.sqrt(problem.entries * np.sqrt(squares)) / 2)
