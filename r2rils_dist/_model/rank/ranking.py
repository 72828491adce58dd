"""How good a model's top k is on test entries, beside the top k of the most popular columns.

The lists that are scored are the ones that ``recommend`` gives. The test entries are sorted by row into a
store, on disk if they are many, and meet the lists a run of rows at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..._readers import ReadOptions
from ..._store.blocks import whole_number
from ..predictor import Predictor
from ..rated import Pattern, Rated, column_counts
from .relevant import Relevant, Run

Recommend = Callable[[pa.Array], Iterable[pa.Table]]  # for some row ids, tables of row and col, best first


@dataclass(frozen=True)
class Ranking:
    """The quality of each row's top ``k``, as means over the ``rows`` known rows with a relevant test entry.

    Attributes
    ----------
    ndcg
        A hit at place p gains ``1 / log2(p + 1)``. This is a list's gain over that of a perfect list.
    recall
        The share of a row's relevant columns that its list holds.
    precision
        The hits over ``k``.
    map
        The sum of the precisions at the places of the hits, over ``min(k, relevant)``.
    coverage
        The share of the candidate columns that are in at least one list.
    unknown
        The rows with a relevant entry that the model lacks. They are in no figure.
    popular
        The same figures for lists of the columns with the most training entries.
    """

    ndcg: float
    recall: float
    precision: float
    map: float
    coverage: float
    rows: int
    unknown: int
    k: int
    popular: Ranking | None = None


class _Tally:
    """The sums of the figures over the lists that it was given."""

    def __init__(self, k: int, columns: int) -> None:
        self._k, self._sums, self._shown = k, np.zeros(4), np.zeros(columns, bool)

    def add(self, run: Run, rows: np.ndarray, cols: np.ndarray) -> None:
        """Whole lists, best first: ``cols[e]`` is in the list of ``rows[e]``, and the rows ascend."""
        self._shown[cols] = True
        hit = _among(rows * len(self._shown) + cols, run.cells)
        places, hits_so_far = _places(rows)[hit], _places(rows[hit])
        relevant = run.relevant[np.searchsorted(run.rows, rows[hit])]
        possible = np.minimum(relevant, self._k)
        ideal = np.cumsum(1 / np.log2(np.arange(possible.max(initial=0)) + 2))[possible - 1]
        shares = 1 / np.log2(places + 1) / ideal, 1 / relevant, hits_so_far / places / possible
        ndcg, recall, average_precision = map(math.fsum, shares)
        self._sums += ndcg, recall, len(places) / self._k, average_precision

    def ranking(self, rows: int, unknown: int, offered: int) -> Ranking:
        ndcg, recall, precision, average_precision = (self._sums / rows).tolist()
        coverage = int(self._shown.sum()) / max(offered, 1)
        return Ranking(ndcg, recall, precision, average_precision, coverage, rows, unknown, self._k)


def evaluate_ranking(
    predictor: Predictor,
    rated: Rated,
    recommend: Recommend,
    test: Any,
    reading: ReadOptions,
    *,
    k: int,
    threshold: float | None,
    candidates: Any,
    memory: int | str | None,
) -> Ranking:
    """``recommend`` gives the top ``k`` among ``candidates``; test entries in other columns are left out."""
    k, n = whole_number("k", k, 1), len(predictor.col_ids)
    relevant = Relevant(test, reading, predictor, threshold, candidates, memory)
    entries = predictor.col_facts.counts  # which a model of format 1 does not record
    entries = column_counts(rated, n) if entries is None else np.asarray(entries, np.int64)
    popular = np.argsort(-entries, kind="stable")
    if candidates is not None:
        popular = popular[np.isin(popular, predictor.col_ids.positions(candidates))]

    ours, theirs, trained_on = _Tally(k, n), _Tally(k, n), 0
    for run in relevant.runs(rated.counts + min(k, n)):
        for table in recommend(predictor.row_ids.take(run.rows)):
            ours.add(
                run, predictor.row_ids.positions(table["row"]), predictor.col_ids.positions(table["col"])
            )
        seen = rated.take(run.rows)
        seen_cells = np.sort(np.repeat(run.rows, np.diff(seen.indptr)) * n + seen.indices)
        theirs.add(run, *_first_unseen(popular, run.rows, seen, seen_cells, k, n))
        trained_on += int(_among(run.cells, seen_cells).sum())

    relevant.check(trained_on)
    counts = relevant.known_rows, relevant.unknown_rows, len(popular)
    return replace(ours.ranking(*counts), popular=theirs.ranking(*counts))


def _first_unseen(
    order: np.ndarray, rows: np.ndarray, seen: Pattern, seen_cells: np.ndarray, k: int, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the first k columns of ``order`` that it has not seen."""
    owners = np.repeat(rows, np.minimum(np.diff(seen.indptr) + min(k, n), len(order)))
    cols = order[_places(owners) - 1]
    unseen = ~_among(owners * n + cols, seen_cells)
    owners, cols = owners[unseen], cols[unseen]
    kept = _places(owners) <= k
    return owners[kept], cols[kept]


def _places(rows: np.ndarray) -> np.ndarray:
    """The place of each element among the equal ones next to it, from 1."""
    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    return np.arange(1, len(rows) + 1) - np.repeat(starts, np.diff(starts, append=len(rows)))


def _among(cells: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return np.append(ascending, -1)[np.searchsorted(ascending, cells)] == cells
