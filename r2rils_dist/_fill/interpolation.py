"""Interpolation and local averages among the known cells of a patch.

Each has a finite reach, so a tile with that halo gets the values that the whole array would give it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels.jit import kernel


def interpolated(
    fields: Sequence[np.ndarray], places: np.ndarray, axis: int, cells: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each field at these flat ``cells``, linear between the nearest other known cells along an axis.

    A cell is known unless the first field is NaN there. Also returns a distance, which grows as the variance
    of a random walk between those cells does. With no cell within ``reach`` steps it is infinite.
    """
    shape = fields[0].shape
    lines = fields[0].reshape(math.prod(shape[:axis]), shape[axis], -1)
    wanted = np.full(lines.shape, -1, np.int32)
    wanted.reshape(-1)[cells] = np.arange(len(cells), dtype=np.int32)
    ends, gaps = np.empty((2, len(cells)), np.int64), np.empty((2, len(cells)), lines.dtype)
    _nearest(np.isnan(lines), wanted, np.ascontiguousarray(places), reach, ends, gaps)
    back, ahead = 1 / (gaps + 1e-6)
    closeness = back + ahead
    with np.errstate(divide="ignore", invalid="ignore"):
        share, distance = back / closeness, 2 / closeness
    values = np.empty((len(fields), len(cells)), lines.dtype)
    for row, field in zip(values, fields, strict=True):
        before, after = field.reshape(-1)[ends]
        row[:] = after + share * (before - after)
    return values, distance


@kernel
def _nearest(
    unknown: np.ndarray,
    wanted: np.ndarray,
    places: np.ndarray,
    reach: int,
    ends: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """For each wanted cell, the flat positions of the known cells before and after it, and how far they are.

    Where one of the two is lacking, it is infinitely far and has the other's position.
    """
    outer, n, inner = unknown.shape
    last = np.empty(inner, np.int64)
    for a in range(outer):
        for side in range(2):
            last[:] = -1
            for step in range(n):
                t = n - 1 - step if side else step
                for b in range(inner):
                    cell, there = wanted[a, t, b], last[b]
                    if cell >= 0:
                        if there >= 0 and abs(t - there) <= reach:
                            ends[side, cell] = (a * n + there) * inner + b
                            gaps[side, cell] = abs(places[t] - places[there])
                            if side and gaps[0, cell] == np.inf:
                                ends[0, cell] = ends[1, cell]
                        else:
                            ends[side, cell], gaps[side, cell] = ends[0, cell] if side else 0, np.inf
                    last[b] = there if unknown[a, t, b] else t


def reach_of(width: float) -> int:
    """In steps, of a local average of this width."""
    return math.ceil(3 * width)


def local_sums(
    fields: np.ndarray, places: Sequence[np.ndarray], core: Sequence[slice], width: float
) -> np.ndarray:
    """The fields under a bell about ``width`` steps wide, along their first axes, in the ``core`` of those.

    They are gathered on knots that far apart and spread again, so the cost does not grow with the width.
    """
    bells = [_bells(each / width, fields.dtype) for each in places]
    for axis, bell in enumerate(bells):
        fields = _along(bell.T / width, fields, axis)
    for axis, bell in reversed(list(enumerate(bells))):
        fields = _along(bell[core[axis]], fields, axis)
    return fields


def _bells(places: np.ndarray, dtype: Any) -> Any:
    """Quadratic B-splines on the whole numbers, as a sparse matrix with a row for each place."""
    from scipy import sparse

    nearest = np.rint(places)
    offset = places - nearest
    weights = np.column_stack([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2])
    knots, columns = np.unique(nearest[:, None] + np.arange(-1, 2), return_inverse=True)
    rows = weights.astype(dtype).ravel(), columns.ravel(), np.arange(0, weights.size + 1, 3)
    return sparse.csr_array(rows, shape=(len(places), len(knots)))


def _along(matrix: Any, array: np.ndarray, axis: int) -> np.ndarray:
    matrix, shape = matrix.tocsr(), array.shape
    result = np.zeros((math.prod(shape[:axis]), matrix.shape[0], math.prod(shape[axis + 1 :])), array.dtype)
    lines = array.reshape(len(result), shape[axis], -1)
    indptr, indices = (each.astype(np.int64) for each in (matrix.indptr, matrix.indices))
    _multiply(indptr, indices, matrix.data.astype(array.dtype), lines, result)
    return result.reshape(*shape[:axis], -1, *shape[axis + 1 :])


@kernel
def _multiply(
    indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray, lines: np.ndarray, result: np.ndarray
) -> None:
    for a in range(lines.shape[0]):
        for i in range(len(indptr) - 1):
            total = result[a, i]
            for k in range(indptr[i], indptr[i + 1]):
                line, weight = lines[a, indices[k]], weights[k]
                for b in range(len(total)):
                    total[b] += weight * line[b]
