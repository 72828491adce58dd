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
from ..fitted import THRESHOLD_DEVIATIONS
from .objective import IterateStats, Loss, Prior, SquaredLoss

_MEDIAN_SQUARE = 0.455  # of a standard normal number
_FASTEST_FALL = 9.0  # of t² in an iteration, so that a line which lags can catch up before it loses weight
_APPROACH_FALL, _LONGEST_APPROACH = 6.0, 16  # the same from one solve for the rows to the next; their number
# The least t² against a plain ridge. One that is too strong for the noise leaves large errors in large lines.
_BY_RIDGE = 4.0
_LEAST_LIMIT = 1e-24


class RobustLoss(NamedTuple):
    """``offset`` takes out of the value what the strays add to it, so that a tolerance keeps its meaning."""

    start_limit: float
    limit: float  # t², which is the edge of a bin
    offset: float = 0.0

    @classmethod
    def opening(cls, mean: float, reach: float) -> Self:
        """For values that lie within ``reach`` of their ``mean``, but for the strays."""
        return cls(abs(mean) + reach, _edge(reach**2))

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
        total, noise = float(stats.loss_sums[:, WEIGHT].sum()), prior.fitted().noise
        median = square_at(stats.loss_sums, 0.5)
        variance = 0.0 if noise is None else min(max(noise - stats.squared_error / total, 0), median)
        limit = max(THRESHOLD_DEVIATIONS**2 * (median + variance) / _MEDIAN_SQUARE, _LEAST_LIMIT)
        limit = max(limit, self.limit / _FASTEST_FALL, _BY_RIDGE * prior.ridge if noise is None else 0.0)
        if abs(math.log(limit / self.limit)) < 0.1:  # or it might never settle between two bins
            limit = self.limit
        new = self._replace(limit=_edge(limit))
        loss, working = new._sums(stats.loss_sums)
        return new._replace(offset=loss - working)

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
