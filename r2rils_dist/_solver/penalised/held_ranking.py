"""The NDCG of the held-out interactions, for those of the user's rows that have any.

The user's rows may be the stored columns. Each block then ranks its own share of the candidates, and the
blocks' best are merged.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._engine.shard import BlockData
from ..._engine.tree import Sums
from ..._engine.work import Pass
from ..._kernels.catalogue import Catalogue
from ..._kernels.entries import Entries
from ..._store.blocks import offsets
from .problem import Pair, PenalisedProblem

TOP = 20
DISCOUNTS = 1 / np.log2(np.arange(2, TOP + 2))


@dataclass(frozen=True, eq=False)
class _Lists:
    """For each of some rows, ``TOP`` scores in descending order, and the gain of each."""

    scores: np.ndarray
    gains: np.ndarray
    same_rows: bool  # in every block

    @classmethod
    def of(cls, rows: np.ndarray, scores: np.ndarray, gains: np.ndarray, n: int, same_rows: bool) -> _Lists:
        """From items that are sorted by their row, of n, and then by descending score."""
        lists = cls(np.full((n, TOP), -np.inf, scores.dtype), np.zeros((n, TOP), np.float32), same_rows)
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)
        first = places < TOP
        lists.scores[rows[first], places[first]] = scores[first]
        lists.gains[rows[first], places[first]] = gains[first]
        return lists

    def __add__(self, other: _Lists) -> _Lists:
        scores, gains = (
            np.concatenate(pair, int(self.same_rows))
            for pair in ((self.scores, other.scores), (self.gains, other.gains))
        )
        order = np.argsort(-scores, axis=1, kind="stable")[:, :TOP]
        return _Lists(
            np.take_along_axis(scores, order, 1), np.take_along_axis(gains, order, 1), self.same_rows
        )


def held_out_ndcg(problem: PenalisedProblem, Z: Pair, weighted: bool = False) -> float:
    """If ``weighted``, an interaction's gain is its weight."""
    chosen = None
    if problem.view.transposed:
        (counts,), _ = problem.rows.sweep(Pass("count", _held_by_column, (len(Z.cols),)))
        chosen = np.flatnonzero(counts)
    C = Z.cols if chosen is None else Z.cols[chosen]
    work = Pass("rank", _rank, (Z.rows, C, chosen, weighted), all_columns=True)
    found, ideal = (lists.gains @ DISCOUNTS for lists in problem.rows.sweep(work)[0])
    return float(np.mean(found / ideal)) if len(ideal) else 0.0


def _held_by_column(block: BlockData, n: int) -> Sums:
    assert block.held is not None
    return (np.bincount(block.held.indices, minlength=n),)


def _rank(block: BlockData, R: np.ndarray, C: np.ndarray, chosen: np.ndarray | None, weighted: bool) -> Sums:
    """The lists by the factors, and the best that there could be."""
    assert block.held is not None
    if chosen is None:
        rows = np.flatnonzero(np.diff(block.held.indptr))
        queries, candidates = R[rows], C
        seen, held = (_pairs_of_rows(entries, rows) for entries in (block.entries, block.held))
    else:
        queries, candidates = C, R
        seen, held = (_pairs_of_columns(entries, chosen) for entries in (block.entries, block.held))
    n, size, same_rows = len(queries), len(candidates), chosen is not None
    order = np.argsort(-np.einsum("ij,ij->i", candidates, candidates), kind="stable")
    barred = offsets(np.bincount(seen[0], minlength=n)), seen[1]
    top = Catalogue(candidates, order).best(queries, barred, TOP)
    gains = block.held.weights[held[2]] if weighted else np.ones(len(held[2]), np.float32)
    owners, keys = np.repeat(np.arange(n), top.counts), np.append(held[0] * size + held[1], n * size)
    asked = owners * size + top.columns
    at = np.searchsorted(keys, asked)
    hits, best = np.append(gains, 0)[at] * (keys[at] == asked), np.lexsort((-gains, held[0]))
    return (
        _Lists.of(owners, top.scores, hits, n, same_rows),
        _Lists.of(held[0], gains[best], gains[best], n, same_rows),
    )


def _pairs_of_rows(entries: Entries, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry of these rows: the row's place among them, the column, and the entry's own place."""
    starts, counts = entries.indptr[rows], np.diff(entries.indptr)[rows]
    at = np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return np.repeat(np.arange(len(rows)), counts), entries.indices[at].astype(np.int64), at


def _pairs_of_columns(entries: Entries, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for some columns, column after column."""
    place = np.full(max(entries.indices.max(initial=0), columns.max(initial=0)) + np.int64(1), -1, np.int32)
    place[columns] = np.arange(len(columns))
    places = place[entries.indices]
    at = np.flatnonzero(places >= 0)
    rows, order = np.searchsorted(entries.indptr, at, "right") - 1, np.argsort(places[at], kind="stable")
    return places[at[order]].astype(np.int64), rows[order], at[order]
