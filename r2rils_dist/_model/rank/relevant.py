"""The test entries that a ranking should find, as runs of the model's rows."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._kernels.slices import cuts
from ..._readers import ReadOptions
from ..._store import as_store
from ..._store.matrix import Block, Matrix
from ..predictor import Predictor, listed, warn, warn_if_nearly_all
from ..rated import Pattern
from ..rows import user_rows

RUN_ENTRIES = 1 << 20  # of a run of rows: their test entries, their training entries and their lists
_NEARLY_ALL = 0.9


class Run(NamedTuple):
    """Some known rows, each with a relevant entry."""

    rows: np.ndarray  # their positions in the model, ascending
    relevant: np.ndarray  # how many relevant entries each has
    cells: np.ndarray  # ascending: row * columns + column, for those whose column the model knows


class Relevant:
    """Gives the runs, and counts what it meets on the way."""

    def __init__(
        self,
        test: Any,
        reading: ReadOptions,
        predictor: Predictor,
        threshold: float | None,
        candidates: Any,
        memory: int | str | None,
    ) -> None:
        if threshold is not None and not (isinstance(threshold, Real) and math.isfinite(threshold)):
            raise InputError(f"threshold must be a number, or None to count every entry, not {threshold!r}.")
        self._matrix = matrix = _test_matrix(test, reading, threshold, memory)
        self._predictor, self._threshold = predictor, threshold
        row_ids, col_ids = (matrix.row_ids, matrix.col_ids)[:: -1 if matrix.transposed else 1]
        self._rows = predictor.row_ids.positions(row_ids.array)
        self._cols = predictor.col_ids.positions(col_ids.array)
        every = np.arange(len(col_ids))
        self._offered = np.isin(every, every if candidates is None else col_ids.positions(candidates))
        self.known_rows = self.unknown_rows = self._entries = self._unknown_cols = 0

    def runs(self, costs: np.ndarray) -> Iterator[Run]:
        """``costs`` are the entries that each of the model's rows adds to a run, beside its relevant ones."""
        starts, loaders = user_rows(self._matrix, values=self._threshold is not None)
        for top, load in zip(starts.tolist(), loaders, strict=False):
            piece = self._relevant_in(load())
            counts = np.diff(piece.indptr)
            rows = self._rows[top : top + len(counts)]
            known = np.flatnonzero((counts > 0) & (rows >= 0))
            known = known[np.argsort(rows[known])]
            self.known_rows += len(known)
            self.unknown_rows += int(np.count_nonzero(counts)) - len(known)
            for first, stop in pairwise(cuts(counts[known] + costs[rows[known]], RUN_ENTRIES)):
                yield self._run(rows[known[first:stop]], piece.take(known[first:stop]))

    def check(self, trained_on: int) -> None:
        """After the last run. ``trained_on`` of the relevant entries were training entries too."""
        row_ids, total = self._predictor.row_ids, self.known_rows + self.unknown_rows
        if total == 0:
            raise InputError(f"No test entry is relevant. {self._cure()}")
        if self.known_rows == 0:
            raise InputError(
                f"The model knows no row with a relevant test entry; its own rows look like "
                f"{listed(row_ids.take(np.arange(min(3, len(row_ids)))))}. Check that rows and columns are "
                "not swapped, or fold the new rows in first."
            )
        warn_if_nearly_all(self.unknown_rows, total, "row", row_ids)
        warn_if_nearly_all(self._unknown_cols, self._entries, "column", self._predictor.col_ids)
        if trained_on >= _NEARLY_ALL * self._entries:
            warn(
                f"{trained_on:,} of the {self._entries:,} relevant test entries are training entries, which "
                "are never recommended and count as misses. Test on entries that the fit has not seen."
            )

    def _cure(self) -> str:
        highest = self._matrix.values.high
        if self._threshold is not None and highest < self._threshold:
            return f"The highest value is {highest:g}: give a threshold of at most that."
        return "Give candidates among the columns of the relevant test entries."

    def _relevant_in(self, block: Block) -> Pattern:
        kept = self._offered[block.indices]
        if (threshold := self._threshold) is not None:
            # A value that was stored in single precision equals the threshold as that precision has it.
            with np.errstate(over="ignore"):
                kept &= (block.values >= threshold) | (block.values == np.float32(threshold))
        return Pattern(np.searchsorted(np.flatnonzero(kept), block.indptr), block.indices[kept])

    def _run(self, rows: np.ndarray, lists: Pattern) -> Run:
        counts, cols = np.diff(lists.indptr), self._cols[lists.indices]
        self._entries += len(cols)
        self._unknown_cols += int((cols < 0).sum())
        cells = np.repeat(rows, counts) * len(self._predictor.col_ids) + cols
        return Run(rows, counts, np.sort(cells[cols >= 0]))


def _test_matrix(test: Any, reading: ReadOptions, threshold: float | None, memory: Any) -> Matrix:
    """A repeated pair counts once: as the sum of its interactions, or else with its last value."""

    def read(options: ReadOptions) -> Matrix:
        duplicates = "sum" if options.implicit else "last"
        return as_store(test, duplicates=duplicates, client=False, memory=memory, options=options)._matrix

    try:
        return read(reading)
    except InputError as refusal:
        once_only = isinstance(test, str | os.PathLike) and Path(test).is_fifo()
        if threshold is not None or reading.implicit or once_only:
            raise
        try:  # without a threshold no value is needed, so bare pairs serve any model
            return read(replace(reading, implicit=True))
        except InputError:
            raise refusal from None
