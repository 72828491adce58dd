"""How good a model's top k is on test entries, beside the top k of some simple rules.

The lists that are scored are the ones that ``recommend`` gives. The test entries are sorted by row into a
store, on disk if they are many, and each task gets those of its rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.catalogue import Catalogue, SparseTerm, TopK
from ..._readers import ReadOptions
from ..pattern import Pattern
from ..rated import column_counts
from .recommend import Ranker, Recommender, Request, Task
from .relevant import Relevant, Wanted, among
from .scores import padded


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
    popular_now
        The same for the columns that are most in demand at the end of the training log, if it had times.
    history
        With ``exclude_rated=False``, the same for lists of each row's own training columns, the latest and
        most often repeated first if the log had times, and then the popular ones.
    repeats
        The share of the relevant test entries that are training entries too.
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
    popular_now: Ranking | None = None
    history: Ranking | None = None
    repeats: float = 0.0


class _Baseline(NamedTuple):
    """Columns in a fixed order, after those of the row's own history if ``own``."""

    catalogue: Catalogue
    own: bool = False

    def best(self, task: Task, k: int) -> TopK:
        assert task.rated is not None
        own = SparseTerm(direct=(*task.rated[:2], task.rated.weights(repeats=True))) if self.own else None
        R = np.zeros((len(task.R), 1))
        return self.catalogue.best(R, task.barred, k, allowed=task.allowed, sparse=own)


def evaluate_ranking(request: Request, test: Any, reading: ReadOptions, threshold: float | None) -> Ranking:
    """Test entries that the request's filters keep out of the lists are left out."""
    predictor = request.scoring.predictor
    relevant = Relevant(test, reading, predictor, threshold, request.filters, request.memory)
    recommender = Recommender(request, relevant.most_rows)
    baselines = _baselines(request, recommender.offered)

    def tasks() -> Iterator[tuple[Task, Wanted]]:
        for rows, wanted in relevant.slices():
            for some, task in recommender.tasks(predictor.row_ids.take(rows), rows, with_rated=True):
                yield task, wanted.take(some)

    sums, shown = np.zeros((1 + len(baselines), 4)), np.zeros((1 + len(baselines), predictor.shape[1]), bool)
    repeats = 0
    for more, columns, repeated in recommender.run(_judged, tasks(), list(baselines.values())):
        sums, repeats = sums + more, repeats + repeated
        for mask, some in zip(shown, columns, strict=True):
            mask[some] = True
    relevant.check(repeats if request.exclude_rated else 0)

    coverages = shown.sum(axis=1) / max(int(recommender.offered.sum()), 1)
    figures = np.column_stack([sums / relevant.known_rows, coverages]).tolist()
    counts: Any = {"rows": relevant.known_rows, "unknown": relevant.unknown_rows, "k": request.k}
    counts["repeats"] = repeats / relevant.entries
    ours, *others = (Ranking(*each, **counts) for each in figures)
    beside: Any = dict(zip(baselines, others, strict=True))
    return replace(ours, **beside)


def _baselines(request: Request, offered: np.ndarray) -> dict[str, _Baseline]:
    """By their fields in ``Ranking``."""

    def in_order_of(merits: np.ndarray) -> Catalogue:
        order = np.argsort(-merits, kind="stable")  # the scores all tie, so this order decides
        return Catalogue(np.zeros((len(offered), 1), np.float32), order[offered[order]])

    counts = request.scoring.predictor.col_facts.counts  # which a model of format 1 does not record
    counts = column_counts(request.rated, len(offered)) if counts is None else np.asarray(counts, np.int64)
    baselines = {"popular": _Baseline(in_order_of(counts))}
    if request.demand is not None:
        baselines["popular_now"] = _Baseline(in_order_of(padded(request.demand, len(offered))))
    if not request.exclude_rated:
        baselines["history"] = _Baseline(baselines["popular"].catalogue, own=True)
    return baselines


def _judged(
    item: tuple[Task, Wanted], ranker: Ranker, baselines: list[_Baseline]
) -> tuple[np.ndarray, list[np.ndarray], int]:
    """For each kind of list, the sums of its figures and the columns that it shows. And the repeats."""
    task, wanted = item
    assert task.rated is not None
    lists = [ranker.best(task), *(each.best(task, ranker.k) for each in baselines)]
    sums = np.array([_sums(each, wanted, ranker.k) for each in lists])
    return sums, [np.unique(each.columns) for each in lists], int(among(wanted.known, task.rated).sum())


def _sums(lists: TopK, wanted: Wanted, k: int) -> tuple[float, float, float, float]:
    """Of the rows' NDCG, recall, precision and average precision."""
    pattern = Pattern(np.append(0, np.cumsum(lists.counts)), lists.columns)
    rows, hit = pattern.rows(), among(pattern, wanted.known)
    places, hits_so_far, relevant = _places(rows)[hit], _places(rows[hit]), wanted.counts[rows[hit]]
    possible = np.minimum(relevant, k)
    ideal = np.cumsum(1 / np.log2(np.arange(possible.max(initial=0)) + 2))[possible - 1]
    shares = 1 / np.log2(places + 1) / ideal, 1 / relevant, hits_so_far / places / possible
    ndcg, recall, average_precision = map(math.fsum, shares)
    return ndcg, recall, len(places) / k, average_precision


def _places(rows: np.ndarray) -> np.ndarray:
    """The place of each element among the equal ones next to it, from 1."""
    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    return np.arange(1, len(rows) + 1) - np.repeat(starts, np.diff(starts, append=len(rows)))
