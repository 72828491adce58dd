"""Interpolation and local averages among the known cells of a patch.

Each has a finite reach, so a tile with that halo gets the values that the whole array would give it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._kernels.jit import kernel
from .tiles import Box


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
            last.fill(-1)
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
    fields: Sequence[np.ndarray],
    places: dict[int, np.ndarray],
    core: Box,
    gaps: np.ndarray,
    widths: Sequence[float],
) -> Iterator[np.ndarray]:
    """For each width, sums under a bell about that many steps wide, at the ``gaps`` of the ``core``.

    They run along the one or two axes that have ``places``, over the cells at which the first of the three
    fields is not NaN. The first sum is of ones, and the others are of the fields. They are gathered on knots
    a width apart and spread again, so a wide bell costs no more than a narrow one.
    """
    axes, count, dtype = list(places), np.count_nonzero(gaps), fields[0].dtype
    wanted = np.full(gaps.shape, -1, np.int32)
    wanted[gaps] = np.arange(count, dtype=np.int32)

    def as_maps(array: np.ndarray) -> np.ndarray:
        if len(axes) == 1:
            return array.reshape(math.prod(array.shape[: axes[0]]), array.shape[axes[0]], -1)
        moved = np.moveaxis(array, axes, (-2, -1))
        return np.ascontiguousarray(moved).reshape(-1, *moved.shape[-2:])

    maps, wanted = tuple(map(as_maps, fields)), as_maps(wanted)
    corner = core[axes[0]].start, core[axes[1]].start if axes[1:] else 0
    for width in widths:
        bells = [_bells(each / width, dtype) for each in places.values()]
        if len(axes) == 1:  # each column is its own knot
            columns = np.size(wanted, 2)
            bells.append((np.arange(columns), np.ones((columns, 1), dtype)))
        sums = np.empty((4, count), dtype)
        _local_sums(maps, *bells[0], *bells[1], wanted, *corner, sums)
        sums /= width ** len(axes)
        yield sums


def _bells(places: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Quadratic B-splines on the whole numbers: each place's first knot, and its weights on three."""
    nearest = np.rint(places)
    offset = places - nearest
    weights = np.column_stack([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2])
    return np.searchsorted(np.unique(nearest[:, None] + np.arange(-1, 2)), nearest - 1), weights.astype(dtype)


@kernel
def _local_sums(
    maps: tuple[np.ndarray, ...],
    u_knots: np.ndarray,
    u_weights: np.ndarray,
    v_knots: np.ndarray,
    v_weights: np.ndarray,
    wanted: np.ndarray,
    top: int,
    left: int,
    sums: np.ndarray,
) -> None:
    """A map at a time, which stays in the cache. A cell's four numbers lie side by side."""
    first, second, third = maps
    height, width, taps = first.shape[1], first.shape[2], v_weights.shape[1]
    line, lines = np.empty(4 * width, first.dtype), np.empty((u_knots[-1] + 3, 4 * width), first.dtype)
    knots = np.empty((len(lines), 4 * (v_knots[-1] + taps)), first.dtype) if taps > 1 else lines
    spread = np.empty(knots.shape[1], first.dtype)
    for a in range(len(first)):
        lines.fill(0)
        for u in range(height):
            _interleave(first[a, u], second[a, u], third[a, u], line)
            for k in range(3):
                _add(lines[u_knots[u] + k], u_weights[u, k], line)
        for i in range(len(lines) if taps > 1 else 0):
            _gather(lines[i], v_knots, v_weights, knots[i])
        for u in range(wanted.shape[1]):
            spread.fill(0)
            for k in range(3):
                _add(spread, u_weights[top + u, k], knots[u_knots[top + u] + k])
            _spread(spread, v_knots[left:], v_weights[left:], wanted[a, u], sums)


@kernel
def _interleave(x: np.ndarray, y: np.ndarray, z: np.ndarray, line: np.ndarray) -> None:
    for v in range(len(x)):
        a, b, c = x[v], y[v], z[v]
        if a == a:
            line[4 * v], line[4 * v + 1], line[4 * v + 2], line[4 * v + 3] = 1, a, b, c
        else:
            line[4 * v] = line[4 * v + 1] = line[4 * v + 2] = line[4 * v + 3] = 0


@kernel
def _gather(line: np.ndarray, firsts: np.ndarray, weights: np.ndarray, knots: np.ndarray) -> None:
    knots.fill(0)
    for v in range(len(firsts)):
        for k in range(3):
            j, weight = 4 * (firsts[v] + k), weights[v, k]
            for f in range(4):
                knots[np.uint64(j + f)] += weight * line[4 * v + f]


@kernel
def _spread(
    knots: np.ndarray, firsts: np.ndarray, weights: np.ndarray, wanted: np.ndarray, sums: np.ndarray
) -> None:
    for v in range(len(wanted)):
        if wanted[v] >= 0:
            for f in range(4):
                j = 4 * firsts[v] + f
                total = weights[v, 0] * knots[np.uint64(j)]
                if weights.shape[1] > 1:
                    total += weights[v, 1] * knots[np.uint64(j + 4)] + weights[v, 2] * knots[np.uint64(j + 8)]
                sums[f, wanted[v]] = total


@kernel
def _add(total: np.ndarray, weight: float, line: np.ndarray) -> None:
    for k in range(len(total)):
        total[k] += weight * line[k]
