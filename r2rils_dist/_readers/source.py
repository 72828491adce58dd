"""What every reader yields: batches of (row, column, value), from parts that can be read apart."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa


class Batch(NamedTuple):
    """Entries in the order of the input.

    An id column is ``int64``, or a string array if any id of this batch is not an integer. Ids are
    canonical (see ``_ids``) and never null, so the integer 7 and the text "7" are one id.
    """

    rows: pa.Array
    cols: pa.Array
    values: np.ndarray  # finite, float32 or float64; empty when only pairs were asked for
    missing: int = 0  # empty or NaN values left out
    bad_lines: int = 0  # lines left out under skip_bad_lines
    weights: np.ndarray | None = None  # positive and finite, in every batch of a weighted source
    times: np.ndarray | None = None  # finite float64, in every batch of a timed source; see ``times``
    time_kind: str = ""

    def only(self, kept: np.ndarray) -> Batch:
        """The entries that this mask picks."""
        weights, times = (None if each is None else each[kept] for each in (self.weights, self.times))
        rows, cols, values = self.rows.filter(kept), self.cols.filter(kept), self.values[kept]
        return self._replace(rows=rows, cols=cols, values=values, weights=weights, times=times)


@dataclass(frozen=True)
class Source:
    """An opened input."""

    name: str  # for messages, without credentials
    parts: Sequence[Callable[[], Iterator[Batch]]]  # in input order; each yields batches of bounded size
    portable: bool = False  # the parts pickle small, and may be read on a cluster's workers
    shape: tuple[int, int] | None = None  # declared: the ids are first_id, first_id + 1, ...
    first_id: int = 0
    entries_hint: int | None = None  # a rough count, where one is known before reading
    weighted: bool = False
    timed: bool = False
    counts: bool = False  # it has times and no values, so each line counts 1
    overlap_hint: str = ""  # where several files are joined: what a repeated pair may mean, and the cure
    labelled_shape: tuple[int, int] | None = None  # of a matrix with labels; its empty lines are left out

    def batches(self) -> Iterator[Batch]:
        for part in self.parts:
            yield from part()

    def mapped(self, change: Callable[[Batch], Batch]) -> Source:
        """This source with each batch changed. ``change`` travels with the parts."""
        return replace(self, parts=[partial(_changed, change, part) for part in self.parts])


def _changed(change: Callable[[Batch], Batch], part: Callable[[], Iterator[Batch]]) -> Iterator[Batch]:
    for batch in part():
        yield change(batch)
