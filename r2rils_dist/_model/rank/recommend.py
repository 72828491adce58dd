"""Each row's top k: the rows are cut into tasks, which run on threads or on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ..._folders.tall import HELD_BYTES
from ..._ids import Ids
from ..._kernels.catalogue import Catalogue, SparseTerm, TopK
from ..._kernels.slices import cuts
from ..._runtime.machine import memory_budget
from ..._runtime.parallel import ordered_map, resolve_client
from ..arguments import Memory, id_list
from ..pattern import Pattern
from ..predictor import Predictor, like, warn_if_nearly_all
from ..rated import Rated, RowLookup
from . import scores
from .filters import Filters, Pairs

if TYPE_CHECKING:
    from ..._neighbors import Blend

R = TypeVar("R")

# A task's limits: about a tenth of a second of arithmetic, and a few megabytes each way.
_TASK_SCORES = 1 << 27
_TASK_ENTRIES = 1 << 20
_TASK_RESULTS = 1 << 18
_TASK_ROWS = 1 << 14
_THREAD_BYTES = 64 << 20
_SPAN_ENTRIES = 1 << 24  # of the rows' lists at once: rows in random order touch every piece each time
_NEIGHBORS_COST = 32  # in entries: that of adding up one entry's neighbours
_ROWS_WORTH_A_CATALOGUE = 256  # making one costs about as much as ranking for so many


class Task(NamedTuple):
    """All that it takes to rank for some rows, beside a ``Ranker``."""

    ids: pa.Array
    R: np.ndarray
    offsets: np.ndarray  # added to each row's products
    barred: list[Pattern]
    allowed: Pattern | None = None
    sparse: SparseTerm | None = None
    rated: Pattern | None = None


class Ranker(NamedTuple):
    """What all tasks share."""

    catalogue: Catalogue
    k: int
    sparse: SparseTerm = SparseTerm()

    def best(self, task: Task) -> TopK:
        sparse = None if task.sparse is None else scores.completed(task.sparse, self.sparse)
        return self.catalogue.best(task.R, task.barred, self.k, allowed=task.allowed, sparse=sparse)

    @property
    def task_rows(self) -> int:
        n = max(1, len(self.catalogue))
        return max(1, min(_TASK_ROWS, max(128, _TASK_SCORES // n), _TASK_RESULTS // min(self.k, n)))


class Scoring:
    """A model's columns, ready to be ranked in one way. A model keeps it from one query to the next."""

    def __init__(self, predictor: Predictor, blend: Blend | None, repeats: bool) -> None:
        self.predictor, self.blend, self._repeats = predictor, blend, repeats
        self.history = None if blend is None else scores.HistoryScores.of(blend, repeats, predictor.shape[1])
        self._all: Catalogue | None = None

    def catalogue(self, offered: np.ndarray, rows: int) -> Catalogue:
        """Of the columns in the mask, for so many rows."""
        if rows > _ROWS_WORTH_A_CATALOGUE and offered.mean() < 0.5:
            return scores.catalogue_of(self.predictor, self.blend, self._repeats, offered)
        if self._all is None:
            self._all = scores.catalogue_of(self.predictor, self.blend, self._repeats)
        return self._all if offered.all() else self._all.only(offered)


class Request(NamedTuple):
    """A query's checked arguments, with the model's parts that answer it."""

    scoring: Scoring
    rated: Rated
    demand: np.ndarray | None  # for each column, if the log had times
    filters: Filters
    k: int
    exclude_rated: bool
    client: Any
    memory: Memory


class Recommender:
    """Makes the tasks of a request for about ``rows`` rows, and runs them."""

    def __init__(self, request: Request, rows: int) -> None:
        self._request, self._predictor = request, request.scoring.predictor
        self._client = resolve_client(request.client)
        self._spare = memory_budget(request.memory) - self._predictor.nbytes - HELD_BYTES
        self.offered = request.filters.offered(self._predictor.col_ids)
        self._allowed, self._barred = request.filters.by_row(self._predictor.col_ids)
        self._history, self._gather, shared = request.scoring.history, False, SparseTerm()
        if (history := self._history) is not None:
            if history.neighbors is not None:
                # Unless the whole table is read and sent, each task carries the rows of it that it needs.
                many = rows > _ROWS_WORTH_A_CATALOGUE and rows * request.rated.counts.mean() > len(
                    self.offered
                )
                whole = many and history.table_bytes <= self._spare // 4
                self._gather = not whole and (history.in_pieces or self._client is not None)
                if whole and history.in_pieces:
                    history, self._spare = history.held(), self._spare - history.table_bytes
            self._history, shared = history, history.for_workers(self._gather)
        self.ranker = Ranker(request.scoring.catalogue(self.offered, rows), request.k, shared)

    def run(self, function: Callable[..., R], tasks: Iterator[Any], *shared: Any) -> Iterator[R]:
        """``function(task, ranker, *shared)`` for each task. A single one never leaves this thread."""
        first = list(islice(tasks, 2))
        return ordered_map(
            function,
            first if len(first) < 2 else chain(first, tasks),
            None if len(first) < 2 else self._client,
            label="recommend",
            threads=max(1, self._spare // 2 // _THREAD_BYTES),
            shared=(self.ranker, *shared),
        )

    def tasks(
        self, ids: pa.Array, rows: np.ndarray, with_rated: bool = False
    ) -> Iterator[tuple[slice, Task]]:
        """For these ids, which have the positions ``rows``: each task, and the slice of them that it has."""
        request, height = self._request, self.ranker.task_rows
        lookups = {
            name: each.for_rows(ids)
            for name, each in (("allowed", self._allowed), ("barred", self._barred))
            if each is not None
        }
        if request.exclude_rated or with_rated or self._history is not None:
            lookups["rated"] = RowLookup(request.rated, rows)
        counts = sum((each.counts for each in lookups.values()), np.zeros(len(rows), np.int64))
        costs = counts
        if self._gather:
            costs = counts + lookups["rated"].counts * (_TASK_ENTRIES // scores.GATHERED_COLUMNS)
        elif self.ranker.sparse.neighbors is not None:
            costs = counts + lookups["rated"].counts * _NEIGHBORS_COST
        if all(each.ascending for each in lookups.values()):
            spans = cuts(costs, _TASK_ENTRIES, height)
        else:
            spans = cuts(counts, max(_TASK_ENTRIES, min(_SPAN_ENTRIES, self._spare // 48)), 64 * height)
        for first, last in pairwise(spans.tolist()):
            fetched = {name: each.fetch(slice(first, last)) for name, each in lookups.items()}
            for start, stop in pairwise(cuts(costs[first:last], _TASK_ENTRIES, height).tolist()):
                some = slice(first + start, first + stop)
                lists = {name: take(slice(start, stop)) for name, take in fetched.items()}
                asked = ids.take(np.arange(some.start, some.stop))  # a slice would pickle whole
                yield some, self._task(asked, rows[some], **lists)

    def _task(
        self,
        ids: pa.Array,
        rows: np.ndarray,
        rated: Pattern | None = None,
        allowed: Pattern | None = None,
        barred: Pattern | None = None,
    ) -> Task:
        sparse, history = None, None
        if self._history is not None and rated is not None:
            sparse, history = self._history.term(rated, self._gather), rated
        bars = [each for each in (rated if self._request.exclude_rated else None, barred) if each is not None]
        return Task(ids, *scores.row_vectors(self._predictor, rows, history), bars, allowed, sparse, rated)


class Recommendations:
    """Iterates over tables of row, col and score: the rows as asked, and each row's best column first."""

    def __init__(self, request: Request, rows: Any) -> None:
        known, self._col_ids = request.scoring.predictor.row_ids, request.scoring.predictor.col_ids
        self._ids = known.array if rows is None else like(id_list("rows", rows, known), known)
        self._rows = np.arange(len(known)) if rows is None else known.positions(self._ids)
        self.empty = score_table(("row", "col"), self._ids[:0], self._col_ids.take([]), np.empty(0))
        self.count, self.unknown = 0, int((self._rows < 0).sum())
        warn_if_nearly_all(self.unknown, len(self._rows), "row", known)
        if isinstance(candidates := request.filters.candidates, Pairs):  # the other rows get no list
            having = candidates.row_ids.positions(self._ids) >= 0
            self._ids, self._rows = self._ids.filter(having), self._rows[having]
        self._recommender = Recommender(request, len(self._rows))

    def __iter__(self) -> Iterator[pa.Table]:
        tasks = (task for _, task in self._recommender.tasks(self._ids, self._rows))
        for table in self._recommender.run(listed_table, tasks, self._col_ids, ("row", "col")):
            self.count += len(table)
            yield table


def listed_table(task: Task, ranker: Ranker, col_ids: Ids, names: Iterable[str]) -> pa.Table:
    counts, columns, products = ranker.best(task)
    owners = np.repeat(np.arange(len(counts)), counts)
    return score_table(names, task.ids.take(owners), col_ids.take(columns), task.offsets[owners] + products)


def score_table(names: Iterable[str], asked: pa.Array, found: pa.Array, values: np.ndarray) -> pa.Table:
    return pa.table([asked, found, values], [*names, "score"])
