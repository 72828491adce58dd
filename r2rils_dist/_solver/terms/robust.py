"""A loss under which stray values lose their weight.

With the threshold t, a residual r costs ``r²`` up to t, and ``t² (1 + log(r² / t²))`` beyond. So it pulls as
a squared error of the weight ``min(1, t² / r²)`` would. A pass fits the *working values*: each prediction
plus that weight times its residual. Their squared error has the same gradient and lies above the loss, so a
step that lowers it lowers the loss. They are a function of the iterate, and nothing is stored for an entry.

t is 2.5 standard deviations, told from the median of the squared residuals. The median, and the loss under
any threshold, come from a histogram that adds up over blocks.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..._kernels.entries import Entries
from ..._kernels.robust import BINS, EDGES, LOGS, SQUARES, WEIGHT, square_at, working_values
from ..fitted import CONSTANT, THRESHOLD_DEVIATIONS, Side
from .objective import IterateStats, Loss, Moments, Prior, SquaredLoss

_MEDIAN_SQUARE = 0.455  # of a standard normal number
_FASTEST_FALL = 9.0  # of t² in an iteration, so that a line which lags can catch up before it loses weight
_APPROACH_FALL, _LONGEST_APPROACH = 4.0, 16  # the same from one solve for the rows to the next; their number
# A penalty that is not learned may be too strong for the noise, and then leaves large errors in large lines.
# So t² is at least these multiples of a plain ridge, and of the mean squared error that the biases' leaves.
_BY_RIDGE, _BY_BIASES = 4.0, 50.0
_LEAST_LIMIT = 1e-24


class RobustLoss(NamedTuple):
    """``offset`` takes out of the value what the strays add to it, so that a tolerance keeps its meaning."""

    start_limit: float
    limit: float  # t², which is the edge of a bin
    offset: float = 0.0
    least: float = _LEAST_LIMIT  # of t²
    mean_square: float = 0.0  # of the last iterate's working values, from which the prior took its noise

    @classmethod
    def opening(cls, mean: float, reach: float, piled: bool) -> Self:
        """For values that lie within ``reach`` of their ``mean``, but for the strays.

        Where they are ``piled`` on one value, a fit of that alone would leave a median residual of zero, and
        every other value would pass for stray. So the threshold then stays where it begins.
        """
        limit = _edge(reach**2)
        return cls(abs(mean) + reach, limit, least=limit if piled else _LEAST_LIMIT)

    @property
    def threshold(self) -> float:
        return math.sqrt(self.limit)

    def approach(self) -> list[Loss]:
        """A row that its strays have led far off would hardly move under a low threshold."""
        losses: list[Loss] = [SquaredLoss(self.start_limit)]
        limit = self.start_limit**2
        while (limit := limit / _APPROACH_FALL) > self.limit and len(losses) < _LONGEST_APPROACH:
            losses.append(self._replace(limit=_edge(limit)))
        return losses

    def working_entries(
        self, entries: Entries, R: np.ndarray, C: np.ndarray, masks: np.ndarray
    ) -> tuple[Entries, np.ndarray]:
        mask = np.stack([masks[0], masks[1:].max(axis=0)])
        values, histogram = working_values(entries, R, C, mask, self.limit)
        return entries._replace(values=values), histogram

    def value(self, stats: IterateStats) -> float:
        loss, working = self._sums(stats.loss_sums)
        return max(loss - self.offset, working / 2)

    def recalibrated(self, stats: IterateStats, prior: Prior) -> Self:
        """A prediction's own variance counts too, since the fit has taken up that much of the noise."""
        fitted, median = prior.fitted(), square_at(stats.loss_sums, 0.5)
        total, variance, least = float(stats.loss_sums[:, WEIGHT].sum()), 0.0, self.least
        if fitted.noise is None:
            sides = zip((fitted.rows, fitted.cols), stats.moments, strict=True)
            least = max(least, _BY_RIDGE * prior.ridge, *(_for_biases(*side, total) for side in sides))
        else:
            variance = min(max(fitted.noise - self.mean_square, 0), median)
        limit = THRESHOLD_DEVIATIONS**2 * (median + variance) / _MEDIAN_SQUARE
        limit = max(limit, least, self.limit / _FASTEST_FALL)
        if abs(math.log(limit / self.limit)) < 0.1:  # or it might never settle between two bins
            limit = self.limit
        new = self._replace(limit=_edge(limit))
        loss, working = new._sums(stats.loss_sums)
        return new._replace(offset=loss - working, mean_square=stats.squared_error / total)

    def _sums(self, histogram: np.ndarray) -> tuple[float, float]:
        """The loss, and the squared error of the working values."""
        first = np.searchsorted(EDGES, self.limit)
        plain, tail = float(histogram[:first, SQUARES].sum()), histogram[first:]
        tail = tail[tail[:, WEIGHT] > 0]
        weights, squares = tail[:, WEIGHT], tail[:, SQUARES] / tail[:, WEIGHT]
        logs = np.where(tail[:, LOGS] != 0, tail[:, LOGS], weights * np.log(squares))
        loss = self.limit * float(logs.sum() + weights.sum() * (1 - math.log(self.limit)))
        return plain + loss, plain + self.limit**2 * float(np.sum(weights / squares))

    def record(self) -> dict[str, Any]:
        return {"robust": list(self)}

    def restored(self, record: dict[str, Any]) -> Self:
        return type(self)(*record["robust"])


def _edge(square: float) -> float:
    return float(EDGES[min(int(np.searchsorted(EDGES, square)), BINS - 1)])


def _for_biases(side: Side, moments: Moments, total: float) -> float:
    """The least t² that leaves a line with a large bias its weight, against the biases' fixed penalty."""
    lane, penalty = side.penalty.shape[1] - 1, side.penalty[CONSTANT, -1]
    if not side.biased or not moments.squares[lane] > 0:
        return 0.0
    mass = moments.squares_by_mass[lane] / moments.squares[lane]
    mean_square = moments.squares_by_mass[lane] / total
    return float(_BY_BIASES * mean_square * (penalty / (mass + penalty)) ** 2)
