"""The error of a fit under way on the user's validation set, one stored block at a time.

Where the rows stay on their workers, the entries are sorted by training block once, into the workers' shared
folder. Each block then scores its own. The errors are added in the same order either way.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.rows import Flat
from .._engine.tree import Sums
from .._engine.work import BlockNumber
from .._errors import InputError
from .._solver.factors import Factors
from .._solver.method import Result
from .._solver.prediction import limits_at, values_at
from .._store.ingestion.spill import Parcel, Spill
from .._store.matrix import Matrix


class _Rule(NamedTuple):
    biases: bool
    training_mean: float
    unit: float  # so that no square overflows

    def squares(self, factors: Factors, i: np.ndarray, j: np.ndarray, *targets: Any) -> np.ndarray:
        """``targets`` are the entries' values, and the lowest and highest prediction for each."""
        predictions = values_at(factors, i, j, biases=self.biases, training_mean=self.training_mean)
        return np.asarray(np.square((predictions.clip(*targets[1:]) - targets[0]) / self.unit))


class Validation:
    """Entries are predicted as the finished model would predict them."""

    def __init__(self, train: Matrix, entries: Matrix, clip: bool) -> None:
        self._entries, self._values, self._clip = entries, train.values, clip
        self._starts = train.row_starts
        self._sorted: list[Parcel] = []  # for each block of the entries
        self._folder: Any = None  # where they are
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
        fitted, f = result.fitted, result.factors
        biases = fitted is not None and (fitted.rows.biased or fitted.cols.biased)
        rule = _Rule(biases, self._values.mean, max(abs(self._values.low), abs(self._values.high)))
        if isinstance(f.row_bias, Flat):
            (totals,) = self._on_workers(rule, result, f.P, f.row_bias.column)
        else:
            parts = (
                np.bincount(blocks, rule.squares(f, *entries)) for blocks, *entries in self._read(result)
            )
            totals = np.concatenate(list(parts))
        return rule.unit * math.sqrt(math.fsum(totals) / self._entries.n_entries)

    def _read(self, result: Result) -> Iterator[tuple[Any, ...]]:
        """For each entry its training block, the first for an unknown row; its positions; and its targets."""
        for load, first in zip(self._entries.loaders, self._entries.row_starts, strict=False):
            block = load()
            counts = np.diff(block.indptr)
            i, j = np.repeat(self._rows[first : first + len(counts)], counts), self._cols[block.indices]
            i, j = (j, i) if self._turned else (i, j)
            clipped = self._clip and result.ridge > 0
            limits = limits_at(result.fitted, self._values, i, j) if clipped else (-math.inf, math.inf)
            yield np.searchsorted(self._starts[1:], i, "right"), i, j, block.values, *limits

    def _on_workers(self, rule: _Rule, result: Result, P: Any, row_bias: Any) -> Sums:
        if self._folder is not (folder := P.rows.snapshots):  # it is replaced if it fills or is emptied
            self._folder, spill = folder, Spill(folder.new_place())
            self._sorted = list(map(spill.put, map(self._by_block, self._read(result))))
        columns = replace(result.factors, P=np.empty((0, 0)), row_bias=np.empty(0))
        return tuple(P.rows.sum(_block_totals, rule, self._sorted, BlockNumber(), columns, P, row_bias))

    def _by_block(self, entries: tuple[Any, ...]) -> list[np.ndarray]:
        """Flat tables with a line for each entry, in which a row counts from its block's first."""
        blocks, i, *rest = entries
        table = np.column_stack(np.broadcast_arrays(i - self._starts[blocks], *rest)).astype(
            np.float64, copy=False
        )
        ends = np.cumsum(np.bincount(blocks, minlength=len(self._starts) - 1))
        return [part.ravel() for part in np.split(table[np.argsort(blocks, kind="stable")], ends[:-1])]


def _block_totals(
    rule: _Rule, parts: Sequence[Parcel], block: int, columns: Factors, P: np.ndarray, row_bias: np.ndarray
) -> Sums:
    factors, totals = replace(columns, P=P, row_bias=row_bias[:, 0]), []
    for part in parts:
        i, j, *targets = part.loader(block)().reshape(-1, 5).T
        squares = rule.squares(factors, i.astype(np.intp), j.astype(np.intp), *targets)
        totals += np.cumsum(squares)[-1:].tolist()  # one after the other, as ``np.bincount`` adds
    return (totals,)
