"""What the values of each of the user's columns look like. It is summed within a pass that runs anyway."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._engine.shard import BlockData
from ..._engine.view import plain
from ..._engine.work import ExtraSum
from ..._kernels import survey as kernel
from ..._kernels.survey import COUNT, FIRST, HIGH, LOW, PIVOT, SECOND, THIRD
from ..._store.matrix import Matrix, ValueSummary

BINS = 512
_TABLE = 0.2  # the share of observed cells from which a matrix may be a table of measurements


@dataclass(frozen=True, eq=False)
class Survey:
    """Blocks add up. Spreads are in the ``unit`` of all values' standard deviation, against overflow."""

    table: np.ndarray  # a row for each of the user's columns; see ``_kernels/survey.py``
    histogram: np.ndarray  # of all values, from the lowest to the highest
    unit: float
    of_rows: bool  # whether the user's columns are the stored rows
    bounds: tuple[float, float]  # the lowest and the highest value
    across: Survey | None = None  # the same for the user's rows, in a wide table

    def __add__(self, other: Survey) -> Survey:
        table = np.vstack([self.table, other.table]) if self.of_rows else self._merged(other.table)
        across = self.across and other.across and self.across + other.across
        return replace(self, table=table, histogram=self.histogram + other.histogram, across=across)

    def _merged(self, other: np.ndarray) -> np.ndarray:
        table = self.table.copy()
        kernel.merge(table, plain(other), self.unit)
        return table

    @property
    def counts(self) -> np.ndarray:
        return self.table[:, COUNT]

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's lowest and highest value; for an empty one, those of all."""
        low, high = np.where((self.counts == 0)[:, None], self.bounds, self.table[:, [LOW, HIGH]]).T.copy()
        return low, high

    def moments(self, trimmed: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Means, in the data's unit, and spreads. A ``trimmed`` column leaves out its two extremes."""
        t = self.table
        low, high = (trimmed * (t[:, k] - t[:, PIVOT]) / self.unit for k in (LOW, HIGH))
        n = np.maximum(t[:, COUNT] - 2 * trimmed, 1)
        mean, square = (t[:, FIRST] - low - high) / n, (t[:, SECOND] - low**2 - high**2) / n
        variance = square - mean**2
        variance[variance < 1e-12 * t[:, SECOND] / n] = 0  # rounding
        return t[:, PIVOT] + self.unit * mean, np.sqrt(variance * n / np.maximum(n - 1, 1))

    def bins(self, values: np.ndarray) -> np.ndarray:
        low, high = (bound / 2 for bound in self.bounds)  # halves, so that no difference overflows
        return np.clip((values / 2 - low) * (BINS / (high - low)), 0, BINS - 1).astype(np.intp)

    def apart_from(self, extreme: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each column's values other than its ``LOW`` or ``HIGH``: their number, distance and spread.

        Each is weighted by its distance from the extreme, so that all copies of that drop out. The figures
        are therefore accurate where the others lie close together, far from it.
        """
        n, s1, s2, s3 = self.table[:, [COUNT, FIRST, SECOND, THIRD]].T
        d = (self.table[:, PIVOT] - self.table[:, extreme]) / self.unit
        first, second, third = s1 + n * d, s2 + d * (2 * s1 + n * d), s3 + d * (3 * s2 + d * (3 * s1 + n * d))
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = second / first
            variance = third / first - distance**2
            spread = np.sqrt(np.where(variance > 1e-13 * n * distance**2, variance, 0))  # or it is rounding
            return np.nan_to_num(first / distance), np.nan_to_num(np.abs(distance)), spread

    def skewness(self) -> np.ndarray:
        n = np.maximum(self.counts, 1)
        mean, square, cube = (self.table[:, k] / n for k in (FIRST, SECOND, THIRD))
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        third = cube - 3 * mean * square + 2 * mean**3
        return np.divide(third, spread**3, out=np.zeros_like(third), where=spread > 1e-50)


def surveyor(matrix: Matrix) -> ExtraSum:
    wide_table = matrix.transposed and matrix.n_entries > _TABLE * math.prod(matrix.shape)
    return ExtraSum(block_survey, (matrix.transposed, matrix.shape[1], matrix.values, wide_table))


def block_survey(block: BlockData, of_rows: bool, n: int, values: ValueSummary, both: bool) -> Survey:
    assert block.stored is not None
    table, histogram = np.zeros((block.entries.rows if of_rows else n, 9)), np.zeros(BINS, np.int64)
    (indptr, indices, stored), bounds = map(plain, block.stored[:3]), (values.low, values.high)
    kernel.survey(indptr, indices, stored, of_rows, block.first_row, values.std, bounds, table, histogram)
    across = block_survey(block, False, n, values, False) if both else None
    return Survey(table, histogram, values.std, of_rows, bounds, across)
