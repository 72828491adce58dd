"""Recommendations and similar columns, as a stream of tables made block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._folders.tall import Tall
from ..._ids import Ids, canonical
from ..._kernels.catalogue import Catalogue
from ..._kernels.slices import cuts
from ..._runtime.machine import memory_budget
from ..._runtime.parallel import ordered_map, resolve_client
from ..._store.blocks import whole_number
from ..lines import average_factors
from ..predictor import Predictor, like, listed, warn_if_nearly_all
from ..rated import HELD_BYTES, Pattern, Rated

# A task's limits: about a tenth of a second of arithmetic, and a few megabytes each way.
_TASK_SCORES = 1 << 27
_TASK_ENTRIES = 1 << 20
_TASK_RESULTS = 1 << 18
_TASK_ROWS = 1 << 14
_THREAD_BYTES = 64 << 20
_RUN_NUMBERS = 1 << 18  # of the column factors at a time
_SPAN_ENTRIES = 1 << 24  # rated entries fetched at once: rows in random order touch every piece each time


class _Task(NamedTuple):
    asked: pa.Array
    R: np.ndarray
    offsets: np.ndarray  # added to each row's products
    barred: Pattern


def shelve(predictor: Predictor, candidates: Any = None) -> Catalogue:
    """The columns as vectors ``(q_j, c_j)``, which meet those of ``row_vectors``.

    With implicit feedback there are no biases, and c is a column's popularity.
    """
    f = predictor.factors
    columns, Q = _offered(predictor.col_ids, candidates), f.Q
    c = predictor.popularity(np.arange(len(Q))).astype(Q.dtype) if predictor.implicit else f.col_bias
    spread = np.abs(f.P[:1000] if predictor.in_pieces else f.P[:: len(f.P) // 1000 + 1]).mean(axis=0)
    promise = np.concatenate([c[run] + 2 * np.linalg.norm(Q[run] * spread, axis=1) for run in _runs(Q)])
    vectors = _derived(Q, lambda run: np.column_stack([Q[run], c[run]]), f.rank + 1)
    return Catalogue(vectors, columns[np.argsort(-promise[columns], kind="stable")])


def _runs(Q: np.ndarray) -> list[slice]:
    step = max(1, _RUN_NUMBERS // Q.shape[1])
    return [slice(start, start + step) for start in range(0, len(Q), step)]


def _derived(Q: np.ndarray, at: Callable[[slice], np.ndarray], width: int) -> Tall:
    """An array with a row for each column, made a run at a time: the catalogue is its only whole copy."""
    runs = _runs(Q)
    starts = np.array([*(run.start for run in runs), len(Q)])
    return Tall(starts, [partial(at, run) for run in runs], (width,), Q.dtype)


def row_vectors(predictor: Predictor, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vectors that meet a catalogue's, and what to add to the products. Position -1 is unknown."""
    f, new = predictor.factors, rows < 0
    R = np.column_stack([f.P[rows], np.ones(len(rows), f.P.dtype)])
    if predictor.implicit:  # a row with no factors, known or not, gets the popular columns
        R[new] = 0
        R[:, -1] = ~R[:, :-1].any(axis=1)
    elif new.any():  # without biases to rank by, a newcomer is taken for the average row
        R[new, :-1] = 0 if predictor.biases else average_factors(predictor)
    return R, f.mean + np.where(new, 0, f.row_bias[rows]).astype(np.float64)


def _offered(ids: Ids, candidates: Any) -> np.ndarray:
    if candidates is None:
        return np.arange(len(ids))
    positions = ids.positions(candidates)
    warn_if_nearly_all(int((positions < 0).sum()), len(positions), "candidate column", ids)
    return np.unique(positions[positions >= 0])


class Recommendations:
    """Iterates over tables of row, col and score: the rows as asked, and each row's best column first."""

    def __init__(
        self,
        predictor: Predictor,
        catalogue: Catalogue,
        rated: Rated | None,
        rows: Any,
        k: int,
        client: Any,
        memory: float | str | None,
    ) -> None:
        self._predictor, self._catalogue, self._rated, self._k = (
            predictor,
            catalogue,
            rated,
            whole_number("k", k, 1),
        )
        self._client = resolve_client(client)
        self._spare = memory_budget(memory) - predictor.nbytes - HELD_BYTES
        known = predictor.row_ids
        self._asked = known.array if rows is None else like(canonical(rows), known)
        self._rows = np.arange(len(known)) if rows is None else known.positions(self._asked)
        self.empty = _table(("row", "col"), self._asked[:0], predictor.col_ids.take([]), np.empty(0))
        self.count, self.unknown = 0, int((self._rows < 0).sum())
        warn_if_nearly_all(self.unknown, len(self._rows), "row", known)

    def __iter__(self) -> Iterator[pa.Table]:
        counts = np.zeros(len(self._rows), np.int64)
        if self._rated is not None:
            counts[self._rows >= 0] = self._rated.counts[self._rows[self._rows >= 0]]
        height = _task_rows(self._catalogue, self._k)
        small = len(counts) <= height and counts.sum() <= _TASK_ENTRIES  # one task: spare it the journey
        tasks = self._tasks(counts, height)
        for table in ordered_map(
            _answer,
            list(tasks) if small else tasks,
            None if small else self._client,
            label="r2rils-recommend",
            threads=max(1, self._spare // 2 // _THREAD_BYTES),
            shared=(self._catalogue, self._predictor.col_ids, self._k, ("row", "col")),
        ):
            self.count += len(table)
            yield table

    def _tasks(self, counts: np.ndarray, height: int) -> Iterator[_Task]:
        ascending = (np.diff(self._rows) >= 0).all()
        span = max(_TASK_ENTRIES, min(_SPAN_ENTRIES, self._spare // 32))
        spans = cuts(counts, _TASK_ENTRIES, height) if ascending else cuts(counts, span, 64 * height)
        for first, last in pairwise(spans):
            rows = self._rows[first:last]
            distinct, where = np.unique(rows, return_inverse=True)
            known = distinct[distinct >= 0]
            lists = Pattern.empty(len(known)) if self._rated is None else self._rated.take(known)
            if len(known) < len(distinct):  # the unknown rows share one empty list
                lists = Pattern(np.concatenate([[0], lists.indptr]), lists.indices)
            for start, stop in pairwise(cuts(counts[first:last], _TASK_ENTRIES, height)):
                asked = self._asked.take(np.arange(first + start, first + stop))  # a slice would pickle whole
                yield _Task(
                    asked, *row_vectors(self._predictor, rows[start:stop]), lists.take(where[start:stop])
                )


def similar(predictor: Predictor, cols: Any, k: int, candidates: Any) -> pa.Table:
    """By the cosine between the columns' factors. A column whose factors are all zero is like no other."""
    k, ids, Q = whole_number("k", k, 1), predictor.col_ids, predictor.factors.Q
    asked = ids.array if cols is None else canonical(cols)
    positions = ids.positions(asked)
    if (positions < 0).any():
        unknown = listed(asked.filter(positions < 0))
        raise InputError(f"The model has no column {unknown}. Ask for columns of the training data.")
    norms = np.concatenate([np.linalg.norm(Q[run].astype(np.float64), axis=1) for run in _runs(Q)])

    def directions(some: slice | np.ndarray) -> np.ndarray:
        return np.asarray(Q[some] / np.where(norms[some] > 0, norms[some], 1)[:, None], Q.dtype)

    offered = _offered(ids, candidates)
    catalogue = Catalogue(_derived(Q, directions, Q.shape[1]), offered[norms[offered] > 0])
    positions, height, names = positions[norms[positions] > 0], _task_rows(catalogue, k), ("col", "similar")
    tasks = (
        _Task(ids.take(some), directions(some), np.zeros(len(some)), Pattern(np.arange(len(some) + 1), some))
        for some in np.split(positions, range(height, len(positions), height))
    )
    return pa.concat_tables(
        ordered_map(_answer, tasks, None, label="similar", shared=(catalogue, ids, k, names))
    )


def _task_rows(catalogue: Catalogue, k: int) -> int:
    columns = max(1, len(catalogue))
    return max(1, min(_TASK_ROWS, max(128, _TASK_SCORES // columns), _TASK_RESULTS // min(k, columns)))


def _answer(task: _Task, catalogue: Catalogue, col_ids: Ids, k: int, names: Iterable[str]) -> pa.Table:
    counts, columns, products = catalogue.best(task.R, task.barred, k)
    owners = np.repeat(np.arange(len(counts)), counts)
    return _table(names, task.asked.take(owners), col_ids.take(columns), task.offsets[owners] + products)


def _table(names: Iterable[str], asked: pa.Array, found: pa.Array, scores: np.ndarray) -> pa.Table:
    return pa.table([asked, found, scores], [*names, "score"])
