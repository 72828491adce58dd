"""The missing cells of a table whose columns are a model's, each row's from its own entries."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._runtime.blas import one_blas_thread
from ..._store.blocks import offsets
from ..._store.matrix import Block, Matrix
from ..lines import as_factors, average_factors, own_units
from ..predictor import Predictor
from .line_solver import LineSolver

_CELLS = 1 << 20


def impute(X: np.ndarray, predictor: Predictor, ranges: np.ndarray | None) -> np.ndarray:
    """A filled copy of X. If the model clips, the fills stay within these ``column_ranges``."""
    f, filled = predictor.factors, np.array(X, order="C")
    Q, levels = np.asarray(f.Q), np.asarray(f.col_bias, np.float64) + f.mean
    bounds: Any = ranges
    # The ranges of all values would be set by the strays that a robust fit has left out of its own.
    if ranges is None or not predictor.clip or predictor.objective.threshold is not None:
        bounds = predictor.transposed().row_ranges(np.arange(X.shape[1]))
    height = max(1, _CELLS // max(X.shape[1], f.rank))
    with one_blas_thread():
        solver = LineSolver(predictor)
        for start in range(0, len(X), height):
            rows = filled[start : start + height]
            seen = ~np.isnan(rows)
            counts = seen.sum(axis=1)
            block = Block(offsets(counts), np.nonzero(seen)[1], rows[seen])
            units = own_units(predictor, block)
            P, biases = as_factors(predictor, solver.solve(block, units)[0], units).values()
            if not counts.all():  # nothing to go by: the average row
                P[counts == 0], biases[counts == 0] = 0 if predictor.biases else average_factors(predictor), 0
            estimate = P @ Q.T + biases[:, None] + levels
            if units is not None and predictor.clip:  # the rows are the variables
                bounds = units.low[:, None], units.high[:, None]
            np.copyto(rows, estimate.clip(*bounds), where=~seen)
    return filled


def column_ranges(matrix: Matrix) -> np.ndarray:
    """The least and the greatest value of each of the user's columns; for an empty one, of them all."""
    counts = matrix.row_counts if matrix.transposed else matrix.col_counts
    low, high = np.full(len(counts), np.inf), np.full(len(counts), -np.inf)
    for top, load in zip(matrix.row_starts.tolist(), matrix.loaders, strict=False):
        indptr, indices, values = load()[:3]
        if matrix.transposed:
            indices = top + np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        values = values.astype(np.float64)
        np.minimum.at(low, indices, values)
        np.maximum.at(high, indices, values)
    low[counts == 0], high[counts == 0] = matrix.values.low, matrix.values.high
    return np.stack([low, high])
