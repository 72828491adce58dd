"""What a sample of residuals says of the noise: whether its tail is heavy, and where it is larger."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from ..._solver.penalised.residuals import Sample

_MEDIAN = 0.6745  # of |z|, for a standard normal z
HEAVY = 0.25  # the tail share from which the robust loss is tried
_STRAY, _FAR = 4.0, 5.0  # in standard deviations: what counts as the tail, and what error bars need not hold
_INSIDE = 0.92  # the share of Gaussian errors between 0.1 and 3 standard deviations
_NARROWEST = 0.02  # the least factor on an error bar
_IN_A_BIN, _MOST_BINS = 120, 24
# A bin's spread is the mean of its errors between these quantiles, against the same of a normal z. That is
# steadier than the quantile at 0.9, and sets the 90 % interval nearly as well.
_FROM, _TO, _NORMAL_MEAN = 0.8, 0.97, 1.6083
# A dependence counts if it is this many standard errors from none, and its log factors spread this widely.
_SIGNIFICANT, _WORTHWHILE = 3.5, 0.1
_BIN_ERROR = 0.85  # the standard error of a bin's log spread, times the root of its count


class NoiseProfile(NamedTuple):
    """The logs of the factors by which the error bars follow the noise."""

    sizes: np.ndarray  # ascending predictions, in the solver's unit
    by_size: np.ndarray  # at each of them; it is interpolated between
    columns: np.ndarray  # the positions of those of the user's columns that have a factor
    by_column: np.ndarray
    by_scale: float = 0.0  # times the log of a standardised column's scale


def tail_share(sample: Sample, rmse: float) -> float:
    """The share of the squared error that strays hold. It is 0.001 for Gaussian noise, and 0.15 for ratings.

    A stray is far out among all errors, and also among those at predictions of its size, so that counts have
    no heavy tail. ``rmse`` is that of all entries, and shows strays that are too rare for the sample.
    """
    errors = np.minimum(np.abs(sample.residuals), 1e100)
    if len(errors) < 10 or not (mean_square := rmse * rmse) > 0:
        return 0.0
    if (own := float(errors @ errors) / len(errors)) < mean_square / 2:
        return 1 - own / mean_square
    share = _share_of_strays(_relative(errors, [np.arange(len(errors))]))
    if share < HEAVY:
        return share
    return min(share, _share_of_strays(_relative(errors / sample.deviations, _bins(sample.predictions))))


def _share_of_strays(errors: np.ndarray) -> float:
    squares = np.square(errors)
    return float(squares[errors > _STRAY].sum() / max(squares.sum(), 1e-300))


def noise_profile(
    held: Sample, columns: np.ndarray, log_scales: np.ndarray | None, without_strays: bool
) -> NoiseProfile | None:
    """None unless the noise depends on the size of the prediction or on the column.

    ``columns`` are the entries' among the user's, and ``log_scales`` are theirs if they are standardised.
    """
    errors, bins = np.minimum(np.abs(held.residuals / held.deviations), 1e100), _bins(held.predictions)
    if len(errors) < _IN_A_BIN:
        return None
    by_scale = 0.0 if log_scales is None else _slope(_relative(errors, bins), log_scales)
    errors = errors if log_scales is None else errors * np.exp(-by_scale * log_scales)
    columns, places = np.unique(columns, return_inverse=True)
    by_column, of_others = _column_factors(_relative(errors, bins), places)
    errors = errors / of_others
    if without_strays:
        kept = _relative(errors, bins, _FROM) <= _FAR
        bins = [members[kept[members]] for members in bins]
    logs = np.log(np.maximum([_spread(errors[members]) for members in bins], _NARROWEST))
    chance = _BIN_ERROR**2 * len(bins) / len(errors)
    uneven = len(bins) > 1 and _stands_out(float(np.var(logs, ddof=1)), chance, len(bins) - 1)
    if not uneven and by_column is None and not by_scale:
        return None
    sizes = np.array([held.predictions[members[len(members) // 2]] for members in bins])
    logs = _smoothed(logs, chance) if uneven else np.full(len(bins), logs.mean())
    if by_column is None:
        return NoiseProfile(sizes, logs, columns[:0], logs[:0], by_scale)
    return NoiseProfile(sizes, logs, columns, np.log(by_column), by_scale)


def _slope(errors: np.ndarray, log_scales: np.ndarray) -> float:
    """Of the log of the errors on the log of their columns' scales, or 0 if it may be chance.

    It is -1 where the noise has one size in the data's unit, and -0.5 for counts.
    """
    logs, centred = np.log(errors.clip(0.1, 3)), log_scales - log_scales.mean()
    if not (squares := float(centred @ centred)) > 1e-6:
        return 0.0
    slope = float(centred @ logs) / squares
    return max(slope / _INSIDE, -1.0) if -slope > 3 * logs.std() / math.sqrt(squares) else 0.0


def _bins(predictions: np.ndarray) -> list[np.ndarray]:
    """The entries in groups of equal count, by ascending prediction."""
    count = min(max(len(predictions) // _IN_A_BIN, 1), _MOST_BINS)
    return np.array_split(np.argsort(predictions), count)


def _relative(errors: np.ndarray, bins: list[np.ndarray], share: float = 0.5) -> np.ndarray:
    """In the standard deviations that this quantile of each bin stands for.

    Where predictions are clipped to a common value, most errors of a bin may be zero. So it has a floor.
    """
    quantiles = [np.partition(errors[members], k := int(share * len(members)))[k] for members in bins]
    result, floor = np.empty_like(errors), 0.2 * float(np.median(quantiles)) + 1e-12
    normal = NormalDist().inv_cdf(0.5 + share / 2)
    for members, quantile in zip(bins, quantiles, strict=True):
        result[members] = errors[members] * (normal / max(quantile, floor))
    return result


def _spread(errors: np.ndarray) -> float:
    return float(
        np.sort(errors)[int(_FROM * len(errors)) : math.ceil(_TO * len(errors))].mean() / _NORMAL_MEAN
    )


def _stands_out(variance: float, chance: float, freedom: float) -> bool:
    """Whether a variance among groups exceeds what ``chance`` gives, by Wilson and Hilferty's chi-square."""
    z = ((variance / chance) ** (1 / 3) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom))
    return z > _SIGNIFICANT and variance - chance > _WORTHWHILE**2


def _smoothed(logs: np.ndarray, chance: float) -> np.ndarray:
    """Each is drawn towards the mean of its neighbours, as far as the bends are no more than chance."""
    if len(logs) < 3:
        return logs
    bends = np.diff(logs, 2)
    pull = min(6 * chance / max(float(np.median(bends**2)) / _MEDIAN**2, 1e-300), 1.0)
    return np.asarray(logs + np.pad(pull * bends / 3, 1))


def _column_factors(errors: np.ndarray, places: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | float]:
    """Each column's mean error against the overall one, drawn towards 1 where it has few entries.

    With them comes each entry's factor as its column's other entries give it. None and 1 if all are alike.
    """
    counts = np.bincount(places)
    if not 1 < len(counts) <= len(errors) - _IN_A_BIN / 2:
        return None, 1.0
    factors = np.ones(len(counts))
    for _ in range(2):  # the second cap on strays knows the noisy columns
        capped = np.minimum(errors, 3 * factors[places])
        capped /= max(capped.mean(), 1e-300)
        sums = np.bincount(places, capped)
        between = float(sums @ (sums / counts)) - len(errors)
        within = max((float(capped @ capped) - len(errors) - between) / (len(errors) - len(counts)), 1e-12)
        typical = (len(errors) - counts @ counts / len(errors)) / (len(counts) - 1)  # count of a column
        variance, chance = between / (len(counts) - 1) / typical, within / typical
        if not _stands_out(max(variance, 0), chance, len(counts) - 1):
            return None, 1.0
        prior = within / (variance - chance)  # in entries
        factors = (sums + prior) / (counts + prior)
    return factors, (sums[places] - capped + prior) / (counts[places] - 1 + prior)
