"""The two encodings of a column: as one number, or as one indicator for each label."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._store.blocks import offsets
from .cells import as_flags, as_labels, as_numbers

FENCE = 8.0  # in spreads from the median, which for normal data is 5.4 standard deviations
FARTHEST = 6.0  # no encoded value of the fitted data is larger, so a rare value is not blown up
MOST_DISTINCT = 0.5  # as a share of all the labels in a column; above it they are names or free text


@dataclass(frozen=True)
class NumberColumn:
    """Numbers, dates or flags as one feature: clipped, centred and scaled.

    They are measured from the median and in a spread that outliers cannot move, so neither the unit nor a
    few wild cells matter.
    """

    name: str
    median: float
    spread: float
    centre: float = 0.0  # of the clipped values, in spreads from the median
    scale: float = 1.0
    date_format: str | None = None  # None unless the column holds dates
    empty_flag: bool | None = None  # None unless the column holds flags: what an empty cell then means

    @classmethod
    def fitted(
        cls, name: str, cells: pa.Array, date_format: str | None = None, empty_flag: bool | None = None
    ) -> NumberColumn | None:
        """The encoding of these cells, or None if they do not vary."""
        column = cls(name, 0.0, 1.0, date_format=date_format, empty_flag=empty_flag)
        numbers = column.numbers(cells)
        numbers = numbers[~np.isnan(numbers)]
        if len(numbers) == 0 or numbers.min() == numbers.max():
            return None
        low, median, high = _quartiles(numbers)
        # The quartiles suit a skewed column, and the typical distance one that is mostly a single value.
        distance = _quartiles(np.abs(numbers[numbers != median] / 2 - median / 2))[1]
        spread = min(max(2 * distance, high - median, median - low), np.finfo(float).max)
        column = replace(column, median=median, spread=spread or np.finfo(float).tiny)
        clipped = column.encoded(numbers)
        centre = float(clipped.mean())
        scale = max(float(clipped.std()), float(np.abs(clipped - centre).max()) / FARTHEST)
        return replace(column, centre=centre, scale=scale)

    def numbers(self, cells: pa.Array) -> np.ndarray:
        """The cells as float64, and NaN where missing."""
        if self.empty_flag is None:
            return as_numbers(cells, self.date_format)
        return as_flags(cells, self.empty_flag)

    def encoded(self, numbers: np.ndarray) -> np.ndarray:
        """The feature. It is zero, which is the mean, where a number is missing."""
        with np.errstate(over="ignore"):
            result = numbers - self.median
            result /= self.spread
        result.clip(-FENCE, FENCE, out=result)
        result -= self.centre
        result /= self.scale
        result[np.isnan(result)] = 0
        return result


def _quartiles(numbers: np.ndarray) -> list[float]:
    """Values that occur, so that a column of two values has one of them as its median."""
    numbers = numbers[:: len(numbers) // 5000 | 1]  # a few thousand place them well enough
    last = len(numbers) - 1
    return np.sort(numbers)[[last // 4, last // 2, last - last // 4]].tolist()


class LabelSets(NamedTuple):
    """Which labels each cell has, in CSR form."""

    indptr: np.ndarray
    indices: np.ndarray


@dataclass(frozen=True)
class LabelColumn:
    """Categories, or lists of them, as one centred indicator for each label."""

    name: str
    separator: str  # between the labels of a cell; empty if a cell is one label
    labels: tuple[str, ...]
    shares: tuple[float, ...]  # of the cells that have any of these labels

    @classmethod
    def fitted(cls, name: str, column: pa.Array, separator: str, certain: bool = False) -> LabelColumn | None:
        """Keep the labels that two cells have, or none if the cells are all alike.

        Returns None for what looks like free text, unless it is ``certain`` that these are labels.
        """
        cells, labels = as_labels(column, separator)
        distinct = pc.unique(labels).sort()
        if not certain and len(distinct) > max(MOST_DISTINCT * len(labels), min(len(labels) - 2, 10)):
            return None
        sets = _label_sets(cells, labels, distinct, len(column))
        counts = np.bincount(sets.indices, minlength=len(distinct))
        kept = counts >= 2
        filled = int(np.count_nonzero(np.diff(offsets(kept[sets.indices])[sets.indptr])))
        kept &= (counts[kept] < filled).any()
        shares = counts[kept] / max(filled, 1)
        return cls(name, separator, tuple(distinct.filter(kept).to_pylist()), tuple(shares.tolist()))

    def most_common(self, count: int) -> LabelColumn:
        """With only this many of its labels."""
        kept = np.sort(np.argsort(-np.array(self.shares), kind="stable")[:count])
        labels, shares = (tuple(items[k] for k in kept) for items in (self.labels, self.shares))
        return replace(self, labels=labels, shares=shares)

    def label_sets(self, column: pa.Array) -> LabelSets:
        return _label_sets(
            *as_labels(column, self.separator), pa.array(self.labels, pa.string()), len(column)
        )

    def encode(self, sets: LabelSets, positions: np.ndarray, out: np.ndarray) -> None:
        """Fill ``out`` for the cells at ``positions``. One with no known label is missing, and gets zeros."""
        shares = np.array(self.shares)
        scales = np.maximum(np.sqrt(shares * (1 - shares)), np.maximum(shares, 1 - shares) / FARTHEST)
        starts = sets.indptr[positions]
        counts = sets.indptr[positions + 1] - starts
        out[:] = -shares / scales
        out[counts == 0] = 0
        cells = np.repeat(np.arange(len(positions)), counts)
        labels = sets.indices[np.arange(len(cells)) + (starts - offsets(counts)[:-1])[cells]]
        out[cells, labels] = ((1 - shares) / scales)[labels]


def _label_sets(cells: np.ndarray, labels: pa.Array, known: pa.Array, length: int) -> LabelSets:
    codes, width = pc.index_in(labels, known).fill_null(-1).to_numpy(), max(len(known), 1)
    keys = np.sort((cells * width + codes)[codes >= 0])
    cells, codes = np.divmod(keys[np.diff(keys, prepend=-1) > 0], width)
    return LabelSets(offsets(np.bincount(cells, minlength=length)), codes.astype(np.int32))
