"""A store's interactions by the user's rows and columns, whichever way it holds them, and their totals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from .._engine.view import View, plain
from .._runtime.parallel import ordered_map
from .._store.matrix import Events, Matrix
from .blend import confidences, sum_by_entry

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

    def ages(self, times: np.ndarray) -> np.ndarray:
        """How long before the end of the training events, as a share of the time that they span."""
        assert self._times is not None
        now = self._times.last if self.cut is None else self.cut
        return np.asarray((now - times) / ((now - self._times.first) or 1.0))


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
    ever: np.ndarray | None  # each column's events
    lately: dict[float, np.ndarray]  # by half-life: the same, each counted less the older it is


def totals_of(data: Interactions, half_lives: Sequence[float], tasks: Tasks) -> Totals:
    """One scan of the store. The blocks are added in their order, so the bits are the same anywhere."""
    half_lives = list(half_lives) if data.timed else []
    rows = np.zeros((3, data.shape[0]), np.float32)
    cols = np.zeros((3 + data.timed + len(half_lives), data.shape[1]))
    for parts in tasks.map(_block_totals, data.blocks, "totals", data, half_lives):
        for total, (lines, sums) in zip((rows, cols), parts, strict=True):
            total[:, lines] += sums
    lately = dict(zip(half_lives, cols[4:], strict=True))
    return Totals(
        rows[0], rows[1], rows[2], cols[0], cols[1], cols[2], cols[3] if data.timed else None, lately
    )


def _block_totals(k: int, data: Interactions, half_lives: list[float]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the rows and for the columns: those that the block touches, and their sums."""
    part = data.read(k, events=True)
    (rows, cols), events = data.positions(part), part.events
    tested = part.held if len(part.held) else np.zeros(len(rows), bool)
    kept = ~tested
    mass = kept * part.weights if data.weighted else kept
    if events is not None and data.cut is not None:
        tested = events.last_times() > data.cut

    def of_columns() -> Iterator[np.ndarray]:
        yield from (kept, mass, tested)
        if events is not None:
            ages = data.ages(events.times).astype(np.float32)
            for half_life in (np.inf, *half_lives):
                counted = np.exp2(np.abs(ages) / np.float32(-half_life)) * (ages >= 0)
                counted = sum_by_entry(counted, events.counts)
                yield counted * part.weights if data.weighted else counted

    return [_sums(rows, iter((kept, mass, tested))), _sums(cols, of_columns())]


def _sums(lines: np.ndarray, terms: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    first = int(lines.min())
    lines = lines.astype(np.intp) - first
    touched = np.flatnonzero(np.bincount(lines))
    return touched + first, np.array([np.bincount(lines, term)[touched] for term in terms], np.float32)
