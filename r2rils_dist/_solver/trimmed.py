"""Algorithm 1 on the entries that are not stray: the robust loss without a ridge.

An entry is stray if its residual is far above the typical one of its row, of its column and of the matrix.
The typical residual is a geometric mean, which a minority of strays hardly moves, and which adds up over
blocks. A line that is fitted badly as a whole therefore keeps its entries.

A round leaves the strays of the last estimate out, and runs Algorithm 1 on the rest until the error stops
halving. The next round judges all entries anew, so one that was left out wrongly comes back. Once the strays
stay the same, Algorithm 1 runs to its end. Nothing is stored for an entry: the estimate is the filter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.engine import Engine
from .._engine.shard import BlockData
from .._engine.tree import Sums
from .._engine.view import plain
from .._engine.work import Pass, RowOperand
from .._kernels.entries import Entries
from .._kernels.predictions import predictions
from .._kernels.residual import plain_mask
from .._kernels.robust import square_at, working_values
from .._options import Settings
from .._store.blocks import offsets
from .exact.algorithm import AlgorithmOne
from .exact.problem import Problem
from .exact.step_one import pad
from .fitted import FittedObjective
from .method import Result, Start
from .safeguard.guarded import Guarded

_REACH = 7.0  # in geometric means, which for Gaussian residuals is 3.7 standard deviations
_LINE_REACH = 2.0  # a line that is fitted badly gives up a third of its entries, so that no stray hides in it
_ROUNDING = 1e-11  # against the size of the entries: a smaller residual is never stray
_MOST_ROUNDS = 40
_BULK, _BULK_IN_DEVIATIONS = 0.75, 1.15  # the quantile of the held-out errors by which a trial is scored


@dataclass(frozen=True, eq=False)
class StrayFilter:
    """Keeps the entries within their row's or their column's limit of ``P Qᵀ``, in the view's unit."""

    P: np.ndarray
    Q: np.ndarray
    row_limits: np.ndarray
    col_limits: np.ndarray

    def of_rows(self, rows: slice) -> StrayFilter:
        return replace(self, P=self.P[rows], row_limits=self.row_limits[rows])

    def __call__(self, entries: Entries, offset: int) -> Entries:
        own = self.of_rows(slice(offset, offset + entries.rows))
        kept = ~_are_stray(entries, _errors(entries, own.P, own.Q), own.row_limits, own.col_limits)
        return Entries(
            offsets(kept)[entries.indptr], entries.indices[kept], entries.values[kept], entries.weights[:0]
        )


class Strays(NamedTuple):
    """Which entries a round leaves out."""

    keep: StrayFilter
    number: int
    checksum: int  # of their positions
    limit: float  # of the whole matrix, in the view's unit


@dataclass(frozen=True)
class TrimmedState:
    inner: Any  # of Algorithm 1, in this round
    strays: Strays
    round: int = 1
    iteration: int = 0
    halving: bool = True  # whether the last iteration halved the error
    stop: str | None = None

    @property
    def rmse(self) -> float:
        return float(self.inner.rmse)


class Trimmed:
    """``size`` is the root mean square of the entries that are not stray, roughly."""

    patience = AlgorithmOne.patience

    def __init__(self, engine: Engine, settings: Settings, rank: int, held_share: float, size: float) -> None:
        self.rank, self._engine, self._settings = rank, engine, settings
        self._held_share, self._size = held_share, size
        self._use(None)

    def _use(self, keep: StrayFilter | None) -> None:
        self._problem = Problem(self._engine, self._settings, self.rank, self._held_share, keep, self._size)
        algorithm = AlgorithmOne(self._problem)
        self._inner: Any = Guarded(algorithm) if self._settings.safeguard else algorithm

    def start(self, start: Start, rng: np.random.Generator) -> TrimmedState:
        """The first round judges the values themselves."""
        strays = self._strays(*(np.zeros((lines, self.rank)) for lines in self._engine.matrix.shape))
        self._use(strays.keep)
        return TrimmedState(self._inner.start(start, rng), strays)

    def iterate(self, state: TrimmedState) -> TrimmedState:
        inner = self._inner.iterate(state.inner)
        halved, iteration = inner.rmse < state.rmse / 2, state.iteration + 1
        due = inner.stop is not None or (state.halving and not halved)
        state = replace(state, inner=inner, iteration=iteration, halving=halved, stop=inner.stop)
        if not due or state.round == _MOST_ROUNDS:
            return state
        best = inner.estimates.best
        strays = self._strays(best.P, best.Q)
        if strays[1:3] == state.strays[1:3]:
            return replace(state, strays=state.strays._replace(limit=strays.limit))
        self._use(strays.keep)
        inner = self._inner.iterate(self._inner.start(Start(V=best.Q), np.random.default_rng(inner.seed)))
        return TrimmedState(inner, strays, state.round + 1, iteration)

    def _strays(self, P: np.ndarray, Q: np.ndarray) -> Strays:
        """Of this estimate, in two passes over the stored entries."""
        engine, scale, floor = self._engine, self._problem.scale, _ROUNDING * self._problem.scaled_size
        counts, estimate = (engine.matrix.row_counts, engine.matrix.col_counts), (RowOperand(P), Q, scale)
        work = Pass("typical-residuals", _log_sums, (*estimate, floor / _REACH), 1, True, True)
        (col_sums,), row_sums = engine.run(work)
        limit = _REACH * math.exp(col_sums.sum() / engine.matrix.n_entries)
        row_limits, col_limits = (
            self._limits(sums, n, limit) for sums, n in zip((row_sums[:, 0], col_sums), counts, strict=True)
        )
        work = Pass("strays", _count_strays, (*estimate, RowOperand(row_limits), col_limits), 0, True, True)
        (count, checksum), _ = engine.run(work)
        return Strays(StrayFilter(P, Q, row_limits, col_limits), count, checksum % 2**52, limit)

    def _limits(self, log_sums: np.ndarray, counts: np.ndarray, least: float) -> np.ndarray:
        """A line with few entries to spare has fitted its errors, and so its residuals understate them."""
        spare = counts.astype(np.float64) - self.rank - 1
        limits = _LINE_REACH * np.exp(log_sums / np.maximum(counts, 1))
        return np.where(spare > 0, np.maximum(limits * counts / np.maximum(spare, 1), least), np.inf)

    def ridge(self, state: TrimmedState) -> float:
        return 0.0

    def latest(self, state: TrimmedState) -> Result:
        return self._with_loss(self._inner.latest(state.inner), state)

    def result(self, state: TrimmedState) -> Result:
        return self._with_loss(self._inner.result(state.inner), state)

    def finish(self, state: TrimmedState) -> Result:
        return self._with_loss(self._inner.finish(state.inner), state)

    def _with_loss(self, result: Result, state: TrimmedState) -> Result:
        """With the threshold under which a row is folded in."""
        fitted = FittedObjective.of_ridge(0.0, self.rank, False, 0.0, self._problem.scale)
        return result._replace(fitted=replace(fitted, threshold=state.strays.limit))

    def held_out_rmse(self, state: TrimmedState) -> float:
        """Told from the bulk of the held-out errors, since some of those entries are stray too."""
        best = state.inner.estimates.best
        (histogram,), _ = self._engine.run(
            Pass("error", _held_errors, (RowOperand(pad(best.P)), pad(best.Q), self.rank))
        )
        return self._problem.scale * math.sqrt(square_at(histogram, _BULK)) / _BULK_IN_DEVIATIONS

    def record(self, state: TrimmedState) -> dict[str, Any]:
        keep, *found = state.strays
        counts = {name: getattr(state, name) for name in _COUNTS}
        return {
            "inner": self._inner.record(state.inner),
            "filter": dict(vars(keep)),
            "strays": found,
        } | counts

    def restore(self, record: dict[str, Any]) -> TrimmedState:
        strays = Strays(StrayFilter(**record["filter"]), *record["strays"])
        self._use(strays.keep)
        return TrimmedState(self._inner.restore(record["inner"]), strays, *(record[name] for name in _COUNTS))


_COUNTS = ("round", "iteration", "halving", "stop")


def _errors(entries: Entries, P: np.ndarray, Q: np.ndarray) -> np.ndarray:
    return np.abs(entries.values - predictions(entries, pad(P), pad(Q), plain_mask(P.shape[1])))


def _are_stray(entries: Entries, errors: np.ndarray, of_rows: np.ndarray, of_cols: np.ndarray) -> np.ndarray:
    return np.asarray(
        errors > np.maximum(np.repeat(of_rows, np.diff(entries.indptr)), of_cols[entries.indices])
    )


def _held_errors(block: BlockData, P: np.ndarray, Q: np.ndarray, rank: int) -> Sums:
    assert block.held is not None
    return (working_values(block.held, P, Q, plain_mask(rank), math.inf)[1],)


def _stored(block: BlockData, scale: float) -> Entries:
    """All of a block's entries: neither filtered nor held out."""
    assert block.stored is not None
    indptr, indices, values = map(plain, block.stored[:3])
    return Entries(indptr, indices, np.divide(values, scale, dtype=np.float64), np.empty(0))


def _log_sums(block: BlockData, P: np.ndarray, Q: np.ndarray, scale: float, floor: float) -> Sums:
    entries = _stored(block, scale)
    logs = np.log(np.maximum(_errors(entries, P, Q), floor))
    block.out[:, 0] = np.diff(np.append(0, np.cumsum(logs))[entries.indptr])
    return (np.bincount(entries.indices, logs, len(Q)),)


def _count_strays(
    block: BlockData, P: np.ndarray, Q: np.ndarray, scale: float, of_rows: np.ndarray, of_cols: np.ndarray
) -> Sums:
    entries = _stored(block, scale)
    places = np.flatnonzero(_are_stray(entries, _errors(entries, P, Q), of_rows, of_cols))
    return len(places), int(places.sum()) + block.first_row * len(places)
