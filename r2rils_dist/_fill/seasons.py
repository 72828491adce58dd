"""What the rows before and after a row, and those a period away, say of its factors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .interpolation import interpolated
from .low_rank import Side

_LEAST_REBOUND = 0.15  # of the autocorrelation from its lowest, at a lag that counts as a period
_PERIODS = 14  # on each side; two weeks, if the period is a day
_SPARSEST = 8  # steps of the even grid for each row
_COMPONENTS = 8
_OVERALL = 0.05  # the weight of the whole series' mean in a mean around one step
_UNUSUAL = 4  # a row that strays so many times the median from the other periods counts as half ordinary


def blindness(count: np.ndarray) -> np.ndarray:
    """1 for a row with no known cell, whose factors say nothing, and near 0 for one with several."""
    return 1 / (1 + (count / 2) ** 2)


class _Series(NamedTuple):
    """The rows' factors on even steps."""

    factors: np.ndarray
    present: np.ndarray
    leading: np.ndarray  # principal components, in which distances are those between the rows


def period_of(rows: Side, columns: Side) -> int | None:
    """In steps: the first lag at which the rows rebound nearly as far as at any, so a day and not a week."""
    if (series := _series(rows, columns)) is None:
        return None
    correlation = _autocorrelation(series.leading, series.present)[: len(series.present) // 2 + 1]
    rebound = np.nan_to_num(correlation - np.fmin.accumulate(correlation))
    if rebound.max() < _LEAST_REBOUND:
        return None
    first = int(np.argmax(rebound >= 0.75 * rebound.max()))
    peak = first + int(np.argmax(rebound[first : first + first // 2 + 1]))
    return peak if correlation[peak] > _LEAST_REBOUND else None


def with_shifts(rows: Side, columns: Side, period: int | None) -> Side:
    """The rows with two shifts of their factors.

    The first leads to the average of the rows that lie whole periods away. The second leads to that plus the
    nearest rows' departure from their own such averages; with no period, to the nearest rows themselves.
    A stretch that is like no other period, such as a holiday, is less ``ordinary``, and is shifted less.
    """
    if rows.places[0] is None:
        return rows
    places, sound = rows.places[0][:, 0], blindness(rows.count) < 0.5
    factors = rows.factors - (rows.factors[sound].mean(axis=0) if sound.any() else 0)
    usual, shifts = np.zeros_like(factors), np.zeros((len(factors), 2, factors.shape[1]))
    ordinary = np.ones(len(factors))
    if period and (series := _series(rows, columns)):
        usual = _usual(series, period)[np.rint(places).astype(np.int64)]
        sizes = _around(
            np.square(_leading((usual - factors) * sound[:, None], columns)).sum(axis=1), sound, period
        )
        ordinary = 1 / (1 + sizes / (_UNUSUAL * np.median(sizes) or 1))
        shifts[:, 0] = (usual - factors) * np.where(sound, ordinary, 1)[:, None]
    shifts[:, 1] = usual - factors
    for shift in shifts[:, 1].T:
        (nearest,), _ = interpolated(
            [np.where(sound, shift, np.nan)], places, 0, np.arange(len(sound)), len(sound)
        )
        shift -= np.nan_to_num(nearest)
    return replace(rows, shifts=shifts, ordinary=ordinary)


def _series(rows: Side, columns: Side) -> _Series | None:
    sound = blindness(rows.count) < 0.5
    if rows.places[0] is None or not sound.any() or rows.places[0][-1, 0] > _SPARSEST * len(sound):
        return None
    steps, factors = np.rint(rows.places[0][:, 0]).astype(np.int64), rows.factors[sound]
    counts = np.bincount(steps[sound], minlength=steps[-1] + 1)
    even = np.zeros((len(counts), factors.shape[1]))
    np.add.at(even, steps[sound], (factors - factors.mean(axis=0)) / counts[steps[sound], None])
    return _Series(even, counts > 0, _leading(even, columns))


def _leading(factors: np.ndarray, columns: Side) -> np.ndarray:
    """The largest principal components of the rows that these factors stand for."""
    right = columns.factors[columns.count > 0]
    sizes, directions = np.linalg.eigh(right.T @ right)
    scaled = factors @ (directions * np.sqrt(np.maximum(sizes, 0)))
    return scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, -_COMPONENTS:]


def _autocorrelation(series: np.ndarray, present: np.ndarray) -> np.ndarray:
    """At each lag, one minus half the mean squared difference over the variance; NaN with too few pairs."""
    from scipy import fft

    length = fft.next_fast_len(2 * len(series), real=True)

    def lagged(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return fft.irfft((fft.rfft(a, length) * fft.rfft(b, length).conj()).real, length)[: len(series)]

    squares, ones = np.square(series).sum(axis=1), present.astype(float)
    pairs = np.rint(lagged(ones, ones))
    differences = lagged(squares, ones) - sum(lagged(each, each) for each in series.T)
    variance = max(squares[present].mean(), np.finfo(float).tiny)
    return np.where(
        pairs >= max(0.1 * pairs[0], 8), 1 - differences / np.maximum(pairs, 1) / variance, np.nan
    )


def _usual(series: _Series, period: int) -> np.ndarray:
    """Each step's average over the other periods.

    One counts for more the better it matches around that step, so a Sunday learns from other Sundays.
    """
    even, present, leading = series
    total, mass = np.zeros_like(even), np.zeros(len(even))
    floor = 1e-4 * np.square(leading).sum() / present.sum() or 1.0
    for lag in range(period, min(_PERIODS * period + 1, len(even)), period):
        pairs = present[lag:] & present[:-lag]
        squares = np.square(leading[lag:] - leading[:-lag]).sum(axis=1) * pairs
        if not pairs.any():
            continue
        weights = (_around(squares, pairs, period) / floor + 1) ** -2
        for here, there in (slice(lag, None), slice(-lag)), (slice(-lag), slice(lag, None)):
            total[here] += weights[:, None] * even[there]
            mass[here] += weights * present[there]
    return total / np.where(mass > 0, mass, 1)[:, None]


def _around(values: np.ndarray, present: np.ndarray, period: int) -> np.ndarray:
    """The mean of the present values over half a period around each step. The others must be zero."""
    from scipy.ndimage import uniform_filter1d

    total, mass = (uniform_filter1d(x * 1.0, max(period // 2, 5), mode="constant") for x in (values, present))
    return (np.maximum(total, 0) + _OVERALL * values.sum() / present.sum()) / (mass + _OVERALL)
