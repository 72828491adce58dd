"""How a fit sees the stored entries."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from .._kernels.entries import Entries, graded_weights
from .._kernels.holdout import drawn_entries, draws, split
from .._store.events import earlier
from .._store.matrix import Block, Events

_VALUES_AT_A_TIME = 2**16  # few enough to stay in the cache


@dataclass(frozen=True, eq=False)
class LineUnits:
    """A centre and a scale for each stored row, or for each stored column, in the data's unit."""

    of_rows: bool
    centre: np.ndarray = field(repr=False)
    scale: np.ndarray = field(repr=False)
    low: np.ndarray = field(repr=False)  # and the range of its values
    high: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class TimeCut:
    """Holds out all that happened after ``time``."""

    time: float
    duplicates: str  # these two as in the matrix
    weight_unit: float
    events: Mapping[int, Callable[[], Events]] = field(repr=False, compare=False)  # by a block's first row


class EntryFilter(Protocol):
    """Leaves some of the training entries out."""

    def of_rows(self, rows: slice) -> EntryFilter:
        """With what it needs for these rows only."""

    def __call__(self, entries: Entries, offset: int) -> Entries:
        """The entries that stay, of a block whose first row is at ``offset`` among the filter's."""


@dataclass(frozen=True)
class View:
    """Values are ``(x − shift) / scale`` in ``dtype``, and a share of the entries is held out.

    That share is drawn at random, unless a ``cut`` makes it the latest entries.
    """

    dtype: np.dtype
    shift: float = 0.0
    scale: float = 1.0
    held_share: float = 0.0
    seed: int = 0
    weight_unit: float | None = None  # weights are divided by this; with None they are ignored
    units: LineUnits | None = None  # these take the place of shift and scale
    implicit: bool = False  # every value is 1
    graded_from: float | None = None  # with implicit feedback, the value above which the weight grows
    held_rows: float = 1.0  # the share of the user's rows that have entries held out
    transposed: bool = False  # whether the user's rows are the stored columns
    cut: TimeCut | None = None
    keep: EntryFilter | None = None  # for a view without a cut or units

    def of_rows(self, rows: slice) -> View:
        """For a shard, which needs the units and the times of its own rows only."""
        if self.cut is not None:
            events = {row: load for row, load in self.cut.events.items() if rows.start <= row < rows.stop}
            return replace(self, cut=replace(self.cut, events=events))
        if self.keep is not None:
            return replace(self, keep=self.keep.of_rows(rows))
        units = self.units
        if units is None:
            return self
        own, none = rows if units.of_rows else slice(None), np.empty(0)
        return replace(self, units=LineUnits(units.of_rows, units.centre[own], units.scale[own], none, none))

    def apply(
        self, block: Block, first_row: int, offset: int, overwrite: bool
    ) -> tuple[Entries, Entries | None]:
        """The training entries and the held-out ones. ``offset`` is the first row's place in ``units``.

        ``overwrite`` allows the block's own values to be changed, which saves fresh pages.
        """
        weights = self._weights(block)
        values = self._values(block, offset, overwrite)
        entries = Entries(plain(block.indptr), plain(block.indices), values, weights)
        if not self.held_share:
            return self._filtered(entries, offset), None
        events = None if self.cut is None else self.cut.events[first_row]()
        mask, held_indptr = self.held_out(entries, first_row, events)
        kept, held = split(entries, mask, held_indptr)
        if self.implicit and block.weights is not None:  # so all trials are scored alike
            unit = self.weight_unit or 1.0
            held = held._replace(weights=np.divide(block.weights[mask], unit, dtype=self.dtype))
        if self.cut is None or events is None:
            return self._filtered(kept, offset), held
        if events.counts is not None and len(kept.weights):  # a weight must not tell of later repeats
            before = earlier(block, events, self.cut.time, self.cut.duplicates, self.cut.weight_unit)
            kept = kept._replace(weights=self._weights(before.block))
        rows = held.indices if self.transposed else np.repeat(np.arange(held.rows), np.diff(held.indptr))
        sampled = draws(rows if self.transposed else first_row + rows, self.seed) < self.held_rows
        return kept, split(held, sampled)[1]  # the other rows' latest entries are in neither part

    def _filtered(self, entries: Entries, offset: int) -> Entries:
        return entries if self.keep is None else self.keep(entries, offset)

    def held_out(
        self, block: Block | Entries, first_row: int, events: Events | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A mask of the entries that are not for training, and their ``indptr`` if it comes at no cost."""
        if self.cut is not None:
            assert events is not None
            return events.first_times() > self.cut.time, None
        pattern = plain(block.indptr), plain(block.indices)
        return drawn_entries(*pattern, first_row, self.held_share, self.seed, self.held_rows, self.transposed)

    def _weights(self, block: Block) -> np.ndarray:
        weights = block.weights
        if self.graded_from is not None:
            grades = graded_weights(block.values, self.graded_from)
            weights = grades if weights is None else grades * weights
        elif self.implicit and weights is not None:
            weights = weights * block.values  # of a repeated pair, the sum of its events' weights
        if weights is None or self.weight_unit is None:
            return np.empty(0, self.dtype)
        return np.divide(weights, self.weight_unit, dtype=self.dtype)

    def _values(self, block: Block, offset: int, overwrite: bool) -> np.ndarray:
        given = block.values
        if self.implicit:
            return np.ones(len(given), self.dtype)
        values = given if overwrite and given.dtype == self.dtype else np.empty(len(given), self.dtype)
        # float32 might not reach the values as they are.
        wider = np.promote_types(given.dtype, self.dtype) if self.units is None else np.float64
        scratch = np.empty(min(len(given), _VALUES_AT_A_TIME), wider)
        for start in range(0, len(given), _VALUES_AT_A_TIME):
            some = slice(start, min(start + _VALUES_AT_A_TIME, len(given)))
            shift, scale = self.units_of(block, some, offset)
            shifted = np.subtract(given[some], shift, out=scratch[: len(given) - start], dtype=wider)
            np.divide(shifted, scale, out=values[some], casting="same_kind")
        return values

    def units_of(
        self, block: Block | Entries, some: slice, offset: int
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        if self.units is None:
            return self.shift, self.scale
        lines = block.indices[some]
        if self.units.of_rows:
            lines = offset - 1 + np.searchsorted(block.indptr, np.arange(some.start, some.stop), "right")
        return self.units.centre[lines], self.units.scale[lines]


def plain(array: np.ndarray) -> np.ndarray:
    """Numba would compile each kernel again for a read-only or strided array.

    NumPy sums in another order for one that lies at an odd address, as an array within a message may.
    """
    return array if array.flags.carray else array.copy()
