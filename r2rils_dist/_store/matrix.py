"""The observed entries as the layers above see them: row blocks, with the long side as rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

if TYPE_CHECKING:
    from .._ids import Ids


class Block(NamedTuple):
    """Consecutive whole rows in CSR form. The kernels check no bounds: loading a block does."""

    indptr: np.ndarray  # int64, from 0
    indices: np.ndarray  # uint16 up to 65,536 columns, else uint32; ascending within a row
    values: np.ndarray  # float32 where that holds every value exactly, else float64
    weights: np.ndarray | None = None  # positive float32, in every block of a weighted matrix


class Events(NamedTuple):
    """The lines of the log behind a block: entry after entry, and each entry's in the order of time.

    An entry has several events where its pair was repeated.
    """

    times: np.ndarray  # float64: seconds since 1970 for dates, and otherwise the user's numbers
    counts: np.ndarray | None = None  # uint32, for each entry; None if every entry has one event
    values: np.ndarray | None = None  # None if every entry has one event, whose value it holds
    weights: np.ndarray | None = None  # float64 in the user's unit, in every block of a weighted matrix

    def spread(self, of_entries: np.ndarray) -> np.ndarray:
        """An array with an item for each entry, such as a block's ``indices``, with one for each event."""
        return of_entries if self.counts is None else np.repeat(of_entries, self.counts)

    def first_times(self) -> np.ndarray:
        """The time of each entry's earliest event."""
        return self.times if self.counts is None else self.times[self._ends() - self.counts]

    def last_times(self) -> np.ndarray:
        """The time of each entry's latest event."""
        return self.times if self.counts is None else self.times[self._ends() - 1]

    def indptr(self, of_entries: np.ndarray) -> np.ndarray:
        """Where each row's events start, from the block's ``indptr``."""
        if self.counts is None:
            return of_entries
        filled, sizes = np.flatnonzero(np.diff(of_entries)), np.zeros(len(of_entries), np.int64)
        sizes[filled + 1] = np.add.reduceat(self.counts, of_entries[filled], dtype=np.uint32)
        return sizes.cumsum()

    def _ends(self) -> np.ndarray:
        assert self.counts is not None
        return np.cumsum(self.counts, dtype=np.int64)


class EventLoader(Protocol):
    """Reads and verifies the events behind one block. It is picklable."""

    def __call__(self, *, narrow: bool = False) -> Events:
        """With ``narrow``, times and counts keep the narrower types in which they may be stored."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of a matrix. They lie beside its blocks, and are read only by who asks for them."""

    kind: str  # "numbers", "dates" (without a zone) or "utc"
    first: float
    last: float
    n_events: int  # more than the entries if the log repeats pairs
    duplicates: str  # the rule that made one entry of a pair's events
    whole: bool  # whether every time is a whole number
    loaders: Sequence[EventLoader]  # one for each block
    column: str | None = None  # the name under which the times were read


class ValueSummary(NamedTuple):
    """Where entries have weights, so have the mean and the standard deviation."""

    mean: float
    std: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Matrix:
    """A store's contents in stored orientation: if ``transposed``, these rows are the user's columns."""

    transposed: bool
    row_ids: Ids
    col_ids: Ids
    row_counts: np.ndarray
    col_counts: np.ndarray
    row_starts: np.ndarray  # block k holds rows row_starts[k] to row_starts[k + 1]
    block_entries: np.ndarray
    values: ValueSummary
    groups: int  # sets of rows and columns that share no entry with one another; empty ones not counted
    fingerprint: str  # a digest of ids, entries and block bounds, the same wherever they are kept
    loaders: Sequence[Callable[[], Block]]  # picklable; each reads and verifies one block
    location: str | None  # for messages, without credentials; None if the loaders hold the blocks
    mean_weight: float | None = None  # of the stored weights; None if there are none
    weight_unit: float = 1.0  # the user's weight that a stored weight of 1 stands for
    times: Timeline | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_counts), len(self.col_counts)

    @property
    def n_entries(self) -> int:
        return int(self.block_entries.sum())
