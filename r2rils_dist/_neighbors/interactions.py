"""A store's interactions by the user's rows and columns, whichever way it holds them, and their totals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from .._engine.view import View, plain
from .._kernels.neighbors import add_totals
from .._runtime.parallel import ordered_map
from .._store.matrix import Events, Matrix
from .blend import confidences

if TYPE_CHECKING:
    from distributed import Client

R = TypeVar("R")


class Part(NamedTuple):
    """One block, in stored orientation. ``weights`` and ``held`` are empty where there are none."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray  # see ``confidences``
    held: np.ndarray
    first_row: int
    events: Events | None


class Interactions:
    """Reads the blocks, with the entries that ``view`` holds out marked. It can be sent to workers."""

    def __init__(self, matrix: Matrix, view: View | None = None) -> None:
        self.transposed, self.row_starts = matrix.transposed, matrix.row_starts
        self.shape = matrix.shape[::-1] if matrix.transposed else matrix.shape
        self.blocks, self.weighted = range(len(matrix.loaders)), matrix.mean_weight is not None
        self._loaders, self._times, self._mean_weight = matrix.loaders, matrix.times, matrix.mean_weight
        self._view = view if view is not None and view.held_share else None
        self.cut = None if self._view is None or self._view.cut is None else self._view.cut.time
        # Times are of use only if they differ, and only if the future is what is held out.
        self.timed = has_times(matrix) and (self._view is None or self.cut is not None)

    def read(self, k: int, events: bool = False) -> Part:
        block, first = self._loaders[k](), int(self.row_starts[k])
        wanted = self.cut is not None or (events and self.timed)
        log = self._times.loaders[k]() if self._times is not None and wanted else None
        held = np.empty(0, bool) if self._view is None else self._view.held_out(block, first, log)[0]
        weights = np.empty(0, np.float32)
        if block.weights is not None:
            weights = confidences(block.weights / self._mean_weight)
        return Part(plain(block.indptr), plain(block.indices), weights, held, first, log)

    def positions(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """The user's row and column of each entry."""
        lines = np.arange(part.first_row, part.first_row + len(part.indptr) - 1, dtype=np.uint32)
        lines = np.repeat(lines, np.diff(part.indptr))
        return (part.indices, lines) if self.transposed else (lines, part.indices)

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first training event and of the last."""
        assert self._times is not None
        return self._times.first, self._times.last if self.cut is None else self.cut


def has_times(matrix: Matrix) -> bool:
    return matrix.times is not None and matrix.times.first < matrix.times.last


class Tasks(NamedTuple):
    """Where tasks run, and the memory that they may take."""

    client: Client | None = None
    threads: int | None = None  # tasks at once in one process
    task_bytes: int = 256 << 20
    table_bytes: int = 256 << 20  # a larger table goes through ``shelve``, a piece at a time
    shelve: Callable[[Any], Any] = np.asarray

    def map(self, function: Callable[..., R], items: Sequence[Any], label: str, *shared: Any) -> Iterator[R]:
        return ordered_map(function, items, self.client, label=label, threads=self.threads, shared=shared)


class Totals(NamedTuple):
    """Sums over the training entries of each row and column. A mass is a sum of confidences."""

    row_counts: np.ndarray
    row_masses: np.ndarray
    row_tests: np.ndarray  # the entries that are held out, or that have an event after the cut
    col_counts: np.ndarray
    col_masses: np.ndarray
    col_tests: np.ndarray
    ever: np.ndarray  # each column's events, if there are times
    lately: dict[float, np.ndarray]  # the same, each halved for every such share of the span in its age


def totals_of(data: Interactions, half_lives: Sequence[float], tasks: Tasks) -> Totals:
    """One scan of the store. The blocks are added in their order, so the bits are the same anywhere."""
    half_lives = list(half_lives) if data.timed else []
    rows, cols = np.zeros((3, data.shape[0]), np.float32), np.zeros((4 + len(half_lives), data.shape[1]))
    for of_rows, of_cols in tasks.map(_block_totals, data.blocks, "count-interactions", data, half_lives):
        rows[:, of_rows[0]] += of_rows[1].T
        cols[:, of_cols[0]] += of_cols[1].T
    lately = dict(zip(half_lives, cols[4:], strict=True))
    return Totals(rows[0], rows[1], rows[2], cols[0], cols[1], cols[2], cols[3], lately)


def _block_totals(k: int, data: Interactions, half_lives: list[float]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the rows and for the columns: those that the block touches, and their sums."""
    part, order = data.read(k, events=True), -1 if data.transposed else 1
    sizes, firsts = (len(part.indptr) - 1, data.shape[::order][1])[::order], (part.first_row, 0)[::order]
    rows, cols = np.zeros((sizes[0], 3)), np.zeros((sizes[1], 4 + len(half_lives)))
    times, counts, rates, now = np.empty(0), np.empty(0, np.uint32), np.empty(0), 0.0
    if part.events is not None:
        (first, now), times = data.span, plain(part.events.times)
        counts = counts if part.events.counts is None else plain(part.events.counts)
        rates = np.log(2) / np.array(half_lives) / ((now - first) or 1.0)
    add_totals(*part[:4], times, counts, float(now), rates, data.transposed, rows, cols)
    touched = (np.flatnonzero(sums[:, 0] + sums[:, 2]) for sums in (rows, cols))
    return [
        (first + lines, sums[lines].astype(np.float32))
        for first, lines, sums in zip(firsts, touched, (rows, cols), strict=True)
    ]
