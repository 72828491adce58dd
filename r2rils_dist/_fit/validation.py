"""The error of a fit under way on the user's validation set, one stored block at a time."""

from __future__ import annotations

import math

import numpy as np

from .._errors import InputError
from .._model import values_at
from .._solver.method import Result
from .._store.matrix import Matrix


class Validation:
    """Entries are predicted as the finished model would predict them."""

    def __init__(self, train: Matrix, entries: Matrix, clip: bool) -> None:
        self._entries, self._values, self._clip = entries, train.values, clip
        self._turned = train.transposed != entries.transposed
        row_ids, col_ids = (train.col_ids, train.row_ids) if self._turned else (train.row_ids, train.col_ids)
        self._rows, self._cols = (
            row_ids.positions(entries.row_ids.array),
            col_ids.positions(entries.col_ids.array),
        )
        if (self._rows < 0).all() or (self._cols < 0).all():
            raise InputError(
                "The validation set shares no row ids, or no column ids, with the training data. "
                "Check that both have their columns in the same order."
            )

    def rmse(self, result: Result) -> float:
        fitted, entries, total = result.fitted, self._entries, 0.0
        biases = fitted is not None and (fitted.rows.biased or fitted.cols.biased)
        unit = max(abs(self._values.low), abs(self._values.high))  # so that no square overflows
        for load, first in zip(entries.loaders, entries.row_starts, strict=False):
            block = load()
            counts = np.diff(block.indptr)
            i, j = np.repeat(self._rows[first : first + len(counts)], counts), self._cols[block.indices]
            i, j = (j, i) if self._turned else (i, j)
            predictions = values_at(result.factors, i, j, biases=biases, training_mean=self._values.mean)
            if self._clip and result.ridge > 0:
                predictions = predictions.clip(*self._limits(result, i, j))
            total += float(np.square((predictions - block.values) / unit).sum())
        return unit * math.sqrt(total / entries.n_entries)

    def _limits(
        self, result: Result, i: np.ndarray, j: np.ndarray
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        low, high = self._values.low, self._values.high
        for side, lines in ((result.fitted.rows, i), (result.fitted.cols, j)) if result.fitted else ():
            if side.units is not None:
                return np.where(lines < 0, low, side.units.low[lines]), np.where(
                    lines < 0, high, side.units.high[lines]
                )
        return low, high
