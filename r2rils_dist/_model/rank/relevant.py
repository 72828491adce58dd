"""The test entries that a ranking should find, for a slice of the model's rows at a time."""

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

from ..._errors import InputError, warn
from ..._kernels.slices import cuts
from ..._readers import ReadOptions
from ..._store import as_store
from ..._store.matrix import Block, Matrix
from ..arguments import Memory
from ..pattern import Pattern
from ..predictor import Predictor, listed, warn_if_nearly_all
from ..rows import user_rows
from .filters import Filters

SLICE_ENTRIES = 1 << 20  # of a slice of rows: their test entries, and their pairs in the filters
_MANY_REPEATS = 0.02  # of the relevant entries: fewer lower the figures by less than their noise


class Wanted(NamedTuple):
    """Some rows' relevant entries."""

    counts: np.ndarray  # how many each row has
    known: Pattern  # those whose column the model knows, by its positions

    def take(self, rows: slice) -> Wanted:
        return Wanted(self.counts[rows], self.known.take(np.arange(rows.start, rows.stop)))


def among(entries: Pattern, others: Pattern) -> np.ndarray:
    """For each of the entries, whether the same row of ``others`` has its column."""
    cells, ascending = entries.cells(), np.sort(others.cells(), kind="stable")
    return np.asarray(np.append(ascending, -1)[np.searchsorted(ascending, cells)] == cells)


class Relevant:
    """Gives the slices, and counts what it meets on the way."""

    def __init__(
        self,
        test: Any,
        reading: ReadOptions,
        predictor: Predictor,
        threshold: float | None,
        filters: Filters,
        memory: Memory,
    ) -> None:
        is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
        if threshold is not None and not (is_number and math.isfinite(threshold)):
            raise InputError(
                f"threshold must be a number, or None to count every entry, not {threshold!r:.60}."
            )
        self._matrix = matrix = _test_matrix(test, reading, threshold, memory)
        self._predictor, self._threshold = predictor, threshold
        self._row_ids, col_ids = (matrix.row_ids, matrix.col_ids)[:: -1 if matrix.transposed else 1]
        self._rows = predictor.row_ids.positions(self._row_ids.array)
        self._cols = predictor.col_ids.positions(col_ids.array)
        self._offered, self._by_row = filters.offered(col_ids), filters.by_row(col_ids)
        self.most_rows = len(self._rows)
        self.known_rows = self.unknown_rows = self.entries = self._unknown_cols = 0

    def slices(self) -> Iterator[tuple[np.ndarray, Wanted]]:
        """Known rows that have a relevant entry, by their ascending positions in the model."""
        starts, loaders = user_rows(self._matrix, values=self._threshold is not None)
        for top, load in zip(starts.tolist(), loaders, strict=False):
            piece = self._within_filters(self._reaching_threshold(load()), top)
            counts = np.diff(piece.indptr)
            rows = self._rows[top : top + len(counts)]
            known = np.flatnonzero((counts > 0) & (rows >= 0))
            known = known[np.argsort(rows[known])]
            self.known_rows += len(known)
            self.unknown_rows += int(np.count_nonzero(counts)) - len(known)
            for first, stop in pairwise(cuts(counts[known], SLICE_ENTRIES)):
                yield rows[known[first:stop]], self._wanted(piece.take(known[first:stop]))

    def check(self, repeats: int) -> None:
        """After the last slice. ``repeats`` of the relevant entries were barred as training entries."""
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
        warn_if_nearly_all(self._unknown_cols, self.entries, "column", self._predictor.col_ids)
        if repeats >= _MANY_REPEATS * self.entries:
            warn(
                f"{repeats:,} of the {self.entries:,} relevant test entries are training entries, which are "
                "never recommended and count as misses. If a row may be offered what it has had, give "
                "exclude_rated=False (--no-exclude-rated). To leave them out of the test, give the training "
                "data as exclude= (--exclude-pairs)."
            )

    def _cure(self) -> str:
        highest = self._matrix.values.high
        if self._threshold is not None and highest < self._threshold:
            return f"The highest value is {highest:g}: give a threshold of at most that."
        return "Give candidates among the columns of the relevant test entries, and exclude fewer."

    def _reaching_threshold(self, block: Block) -> Pattern:
        kept = self._offered[block.indices]
        if (threshold := self._threshold) is not None:
            # A value that was stored in single precision equals the threshold as that precision has it.
            with np.errstate(over="ignore"):
                kept &= (block.values >= threshold) | (block.values == np.float32(threshold))
        return Pattern(block.indptr, block.indices).where(kept)

    def _within_filters(self, piece: Pattern, top: int) -> Pattern:
        for pairs, is_allowed in zip(self._by_row, (True, False), strict=True):
            if pairs is not None:
                lookup = pairs.for_rows(self._row_ids.take(top + np.arange(len(piece.indptr) - 1)))
                parts = []
                for start, stop in pairwise(cuts(np.diff(piece.indptr) + lookup.counts, SLICE_ENTRIES)):
                    part, lists = piece.take(np.arange(start, stop)), lookup.fetch(slice(start, stop))
                    parts.append(part.where(among(part, lists(slice(None))) == is_allowed))
                piece = Pattern.stacked(parts)
        return piece

    def _wanted(self, lists: Pattern) -> Wanted:
        known = lists.renumbered(self._cols)
        self.entries += len(lists.indices)
        self._unknown_cols += len(lists.indices) - len(known.indices)
        return Wanted(np.diff(lists.indptr), known)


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
