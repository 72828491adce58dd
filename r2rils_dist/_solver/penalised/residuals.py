"""Passes over an iterate's residuals: a sample of them, and the range of the values without strays."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._engine.shard import BlockData
from ..._engine.tree import Sums
from ..._engine.work import Pass
from ..._kernels.entries import Entries
from ..._kernels.predictions import predictions
from ..._kernels.residual import squared_error
from ..fitted import FittedObjective
from ..lanes import Lanes
from ..prediction import lane_predictions, prediction_variances
from .problem import Pair, PenalisedProblem

# A sample is a share of all entries, within bounds. That keeps its cost a small part of a trial's.
_SHARE, _FEWEST, _MOST = 0.01, 8_000, 200_000
_STRAY = 1.6  # in thresholds, which makes four standard deviations
_THINNER = 3  # the sample of training entries, which has only to show a heavy tail


class Sample(NamedTuple):
    """Some entries under an iterate, in the solver's unit. One of low weight is less likely among them."""

    rows: np.ndarray  # stored positions
    cols: np.ndarray
    predictions: np.ndarray
    residuals: np.ndarray
    deviations: np.ndarray  # the error bars, or ones


class Sampled(NamedTuple):
    held: Sample
    training: Sample
    held_rmse: float  # over all held-out entries


def sampled_residuals(
    problem: PenalisedProblem, Z: Pair, fitted: FittedObjective, limits: tuple[float, float]
) -> Sampled:
    """The held-out error and the samples, in one pass. ``fitted`` needs no arrays over the lines."""
    entries, held_share = problem.engine.matrix.n_entries, problem.view.held_share
    size = min(max(_SHARE * entries, _FEWEST), _MOST)
    strides = tuple(max(share * entries / size, 1.0) for share in (held_share, _THINNER * (1 - held_share)))
    args = (*Z, *problem.mass, problem.error_mask, limits, problem.lanes, fitted, strides)
    ((total, mass), *parts), _ = problem.rows.sweep(Pass("error", _sample, args))
    held, training = (Sample(*map(np.concatenate, zip(*blocks, strict=True))) for blocks in parts)
    return Sampled(held, training, math.sqrt(total / mass) if mass else math.nan)


def _sample(
    block: BlockData,
    R: np.ndarray,
    C: np.ndarray,
    row_mass: np.ndarray,
    col_mass: np.ndarray,
    mask: np.ndarray,
    limits: tuple[float, float],
    lanes: Lanes,
    fitted: FittedObjective,
    strides: tuple[float, float],
) -> Sums:
    def of(entries: Entries, stride: float, with_bars: bool) -> list[Sample]:
        picks = np.arange(0, len(entries.values) - 0.5, stride).astype(np.intp)
        if len(entries.weights):
            picks = picks[np.random.default_rng(block.first_row).random(len(picks)) < entries.weights[picks]]
        i, j = np.searchsorted(entries.indptr, picks, "right") - 1, entries.indices[picks].astype(np.intp)
        p, q = (_unpadded(Z.take(lines, axis=0), lanes) for Z, lines in ((R, i), (C, j)))
        predicted, deviations = lane_predictions(p, q).astype(np.float64), np.ones(len(picks))
        if with_bars and fitted.noise is not None:
            vp, vq = _variances(fitted, row_mass[i, 0]), _variances(fitted.transposed(), col_mass[j, 0])
            deviations = np.sqrt(fitted.noise + prediction_variances(p, vp, q, vq), dtype=np.float64)
        residuals = entries.values[picks] - predicted.clip(*limits)
        return [Sample(block.first_row + i, j, predicted, residuals, deviations)]

    assert block.held is not None
    total = squared_error(block.held, R, C, mask, limits)
    error = np.array([total, block.held.masses().sum()])
    return error, of(block.held, strides[0], True), of(block.entries, strides[1], False)


def _unpadded(Z: np.ndarray, lanes: Lanes) -> np.ndarray:
    """With no copy, where the padding has room for a bias."""
    return Z[:, : lanes.rank + 1] if lanes.rank < lanes.width else lanes.unpadded(Z)


def _variances(fitted: FittedObjective, mass: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(mass, return_inverse=True)
    return (
        fitted.variances(distinct.astype(np.float64) / fitted.weight_unit)
        .astype(mass.dtype)
        .take(places, axis=0)
    )


class Ranges(NamedTuple):
    """Of the values that are not stray, in the solver's unit."""

    low: np.ndarray  # for each standardised line, or else one for all
    high: np.ndarray
    lost: float  # the share of the entries that lost weight


def ranges_without_strays(problem: PenalisedProblem, Z: Pair, threshold: float) -> Ranges:
    units = problem.view.units
    side = None if units is None else int(not units.of_rows)
    work = Pass("ranges", _ranges, (*Z, problem.error_mask, threshold, side), 2 * (side == 0))
    (found, lost), of_rows = problem.rows.sweep(work)
    low, high = np.asarray(of_rows.array()).T if side == 0 else (found.low, found.high)
    return Ranges(low, high, lost / problem.engine.matrix.n_entries)


class _Extremes:
    """The sum of two is the range that holds both."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high

    def __add__(self, other: _Extremes) -> _Extremes:
        return _Extremes(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def _ranges(
    block: BlockData, R: np.ndarray, C: np.ndarray, mask: np.ndarray, threshold: float, side: int | None
) -> Sums:
    entries = block.entries
    errors = np.abs(entries.values - predictions(entries, R, C, mask))
    lost, kept = int(np.count_nonzero(errors > threshold)), errors <= _STRAY * threshold
    values = entries.values[kept]
    if side is None:
        low, high = values.min(keepdims=True, initial=np.inf), values.max(keepdims=True, initial=-np.inf)
        return _Extremes(low, high), lost
    lines = (entries.indices if side else np.repeat(np.arange(entries.rows), np.diff(entries.indptr)))[kept]
    low, high = (np.full(len(C if side else R), start, values.dtype) for start in (np.inf, -np.inf))
    np.minimum.at(low, lines, values)
    np.maximum.at(high, lines, values)
    if side:
        return _Extremes(low, high), lost
    block.out[:, 0], block.out[:, 1] = low, high
    return _Extremes(low[:0], high[:0]), lost
