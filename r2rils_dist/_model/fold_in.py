"""Factors for new rows, with the columns held fixed.

Row i minimises ``‖x_i − μ − c − b_i − Q_i p_i‖² + λ_i ‖p_i‖² + BIAS_PENALTY · b_i²``. A fit ends with this
same problem, so a training row's entries give back its factors.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._runtime.blas import one_blas_thread
from .._solver.factors import BIAS_PENALTY
from .._store.blocks import index_type, offsets
from .._store.matrix import Block, Matrix
from .kernels import normal_equations
from .predictor import Predictor, listed, warn
from .rated import Joined, Pattern, Rated
from .rows import cuts, read_only, user_counts, user_rows

_GRAM_NUMBERS = 1 << 20  # in the normal matrices that are solved together
_ENTRIES = 1 << 20
_SINGULAR = 1e-13  # an eigenvalue of a normal matrix below this share of the largest is rounding


def fold_in(predictor: Predictor, rated: Rated, ridge: float, matrix: Matrix) -> tuple[Predictor, Rated]:
    """Rows of ``matrix`` with no entries, as a sparse matrix may declare them, are left as they are."""
    row_ids, col_ids = (
        (matrix.col_ids, matrix.row_ids) if matrix.transposed else (matrix.row_ids, matrix.col_ids)
    )
    positions = predictor.col_ids.positions(col_ids.array)
    solver = _RowSolver(predictor, ridge)
    solutions, patterns = [], []
    with one_blas_thread():
        for block in _known_entries(matrix, positions, solver.height):
            solutions.append(solver.solve(block))
            patterns.append(Pattern(block.indptr, block.indices.astype(index_type(len(predictor.col_ids)))))
    pattern, given = Pattern.stacked(patterns), np.flatnonzero(user_counts(matrix))
    counts, solution = np.diff(pattern.indptr)[given], np.concatenate(solutions)[given]

    f, asked = predictor.factors, row_ids.take(given)
    if left_out := matrix.n_entries - len(pattern.indices):
        examples = listed(col_ids.take(np.flatnonzero(positions < 0)))
        warn(
            f"{left_out:,} of {matrix.n_entries:,} entries lie in columns that the model lacks ({examples}) "
            "and were left out. To add columns, fit again with init=model."
        )
    if ridge == 0 and (thin := int((counts < solver.width).sum())):
        warn(f"{thin:,} rows have fewer than {solver.width} entries, which cannot determine them. Give more.")

    all_ids = predictor.row_ids.extended(asked)
    rows, new = all_ids.positions(asked), len(all_ids) - len(f.P)
    P, bias = np.pad(f.P, ((0, new), (0, 0))), np.pad(f.row_bias, (0, new))
    solved = counts > 0  # a known row keeps its factors if none of its entries could be used
    P[rows[solved]] = solution[solved, : f.rank]
    if predictor.biases:
        bias[rows[solved]] = solution[solved, f.rank]
    return (
        replace(predictor, factors=replace(f, P=P, row_bias=bias), row_ids=all_ids),
        Joined(rated, rows, Pattern(offsets(counts), pattern.indices), (len(P), len(f.Q))),
    )


def impute(X: np.ndarray, predictor: Predictor, ridge: float) -> np.ndarray:
    """A copy of X, whose columns are the model's, with each row's NaNs predicted from its other entries."""
    f, solver, filled = predictor.factors, _RowSolver(predictor, ridge), np.array(X, order="C")
    height = min(solver.height, max(1, _ENTRIES // X.shape[1]))
    with one_blas_thread():
        for start in range(0, len(X), height):
            rows = filled[start : start + height]
            seen = ~np.isnan(rows)
            counts = seen.sum(axis=1)
            solution = solver.solve(Block(offsets(counts), np.nonzero(seen)[1], rows[seen]))
            if not predictor.biases and not counts.all():  # nothing to go by: the average row
                solution[counts == 0] = f.P.mean(axis=0, dtype=np.float64)
            estimate = solution[:, : f.rank] @ f.Q.T + solution[:, f.rank :].sum(axis=1, keepdims=True)
            np.copyto(rows, predictor.clipped(estimate + f.col_bias + f.mean), where=~seen)
    return filled


def _known_entries(matrix: Matrix, positions: np.ndarray, height: int) -> Iterator[Block]:
    """The user's rows, at most ``height`` at a time, with the model's column positions and no others."""
    for load in user_rows(matrix, values=True)[1]:
        indptr, indices, values = load()[:3]
        for start, stop in pairwise(cuts(np.diff(indptr), _ENTRIES, height)):
            entries = slice(indptr[start], indptr[stop])
            columns = positions[indices[entries]]
            known = columns >= 0
            bounds = offsets(known)[indptr[start : stop + 1] - indptr[start]]
            yield Block(bounds, columns[known], values[entries][known].astype(np.float64))


class _RowSolver:
    def __init__(self, predictor: Predictor, ridge: float) -> None:
        f = predictor.factors
        self._rank, self.width = f.rank, f.rank + predictor.biases
        self.height = max(1, _GRAM_NUMBERS // self.width**2)  # rows to solve for at a time
        self._strength = ridge * predictor.values.std
        self._shift = f.mean + f.col_bias.astype(np.float64)
        self._V = np.ones((len(f.Q), self.width))
        # With no penalty any basis of Q's columns serves, and an orthonormal one is the best conditioned.
        self._basis = np.eye(self.width)
        if self._strength > 0:
            self._V[:, : f.rank] = f.Q
        else:
            U, s, Wt = np.linalg.svd(f.Q.astype(np.float64), full_matrices=False)
            present = s > s[0] * f.rank * np.finfo(f.Q.dtype).eps
            self._V[:, : f.rank] = U * present
            self._basis[: f.rank, : f.rank] = Wt * (present / np.where(present, s, 1))[:, None]

    def solve(self, block: Block) -> np.ndarray:
        """A row of the result is ``p_i``, followed by ``b_i`` if there are biases."""
        counts, lanes = np.diff(block.indptr), np.arange(self.width)
        G, g = np.zeros((len(counts), self.width, self.width)), np.zeros((len(counts), self.width))
        targets = block.values - self._shift[block.indices]
        normal_equations(read_only(block.indptr), read_only(block.indices), targets, self._V, G, g)
        penalty = self._strength * np.sqrt(np.maximum(counts, 1))
        G[:, lanes, lanes] += np.where(lanes < self._rank, penalty[:, None], BIAS_PENALTY)
        if (penalty > _SINGULAR * np.trace(G[:, : self._rank, : self._rank], axis1=1, axis2=2)).all():
            return np.linalg.solve(G, g[..., None])[..., 0]
        return (np.linalg.pinv(G, _SINGULAR, hermitian=True) @ g[..., None])[..., 0] @ self._basis
