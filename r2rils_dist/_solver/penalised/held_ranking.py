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
from ..._kernels.entries import Entries
from ..._kernels.leaders import keep_best
from .problem import Pair, PenalisedProblem

TOP = 20
_ROWS_AT_A_TIME, _CANDIDATES_AT_A_TIME = 256, 1024


@dataclass(frozen=True, eq=False)
class _Lists:
    """For each of some rows, its best candidates' scores, and whether each is a held-out interaction."""

    scores: np.ndarray
    hits: np.ndarray
    same_rows: bool  # in every block

    def __add__(self, other: _Lists) -> _Lists:
        scores, hits = (
            np.concatenate(pair, int(self.same_rows))
            for pair in ((self.scores, other.scores), (self.hits, other.hits))
        )
        order = np.argsort(-scores, axis=1, kind="stable")[:, :TOP]
        return _Lists(
            np.take_along_axis(scores, order, 1), np.take_along_axis(hits, order, 1), self.same_rows
        )


def held_out_ndcg(problem: PenalisedProblem, Z: Pair) -> float:
    chosen = None
    if problem.view.transposed:
        (counts,), _ = problem.rows.sweep(Pass("count", _held_by_column, (len(Z.cols),)))
        chosen = np.flatnonzero(counts)
    C = Z.cols if chosen is None else Z.cols[chosen]
    (lists, relevant), _ = problem.rows.sweep(Pass("rank", _rank, (Z.rows, C, chosen), all_columns=True))
    relevant = np.array(relevant, np.int64) if chosen is None else counts[chosen]
    gains = 1 / np.log2(np.arange(2, TOP + 2))
    return (
        float(np.mean(lists.hits @ gains / np.cumsum(gains)[np.minimum(relevant, TOP) - 1]))
        if len(relevant)
        else 0.0
    )


def _held_by_column(block: BlockData, n: int) -> Sums:
    assert block.held is not None
    return (np.bincount(block.held.indices, minlength=n),)


def _rank(block: BlockData, R: np.ndarray, C: np.ndarray, chosen: np.ndarray | None) -> Sums:
    assert block.held is not None
    counts = np.diff(block.held.indptr)
    if chosen is None:
        rows = np.flatnonzero(counts)
        queries, candidates = R[rows], C
        seen, held = (_pairs_of_rows(entries, rows) for entries in (block.entries, block.held))
    else:
        queries, candidates = C, R
        seen, held = (_pairs_of_columns(entries, chosen) for entries in (block.entries, block.held))
    scores, places = _best(queries, candidates, *seen)
    keys = np.arange(len(queries))[:, None] * len(candidates) + places
    hits = np.isin(keys, held[0] * len(candidates) + held[1]) & (places >= 0)
    return _Lists(scores, hits, chosen is not None), counts[counts > 0].tolist() if chosen is None else []


def _pairs_of_rows(entries: Entries, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entry of these rows: the row's place among them, and the column."""
    starts, counts = entries.indptr[rows], np.diff(entries.indptr)[rows]
    at = np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return np.repeat(np.arange(len(rows)), counts), entries.indices[at].astype(np.int64)


def _pairs_of_columns(entries: Entries, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    place = np.full(max(entries.indices.max(initial=0), columns.max(initial=0)) + np.int64(1), -1, np.int32)
    place[columns] = np.arange(len(columns))
    at = np.flatnonzero(place[entries.indices] >= 0)
    return place[entries.indices[at]].astype(np.int64), np.searchsorted(entries.indptr, at, "right") - 1


def _best(
    queries: np.ndarray, candidates: np.ndarray, rows: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Leaving out the pairs ``(rows, seen)``."""
    best, places = np.full((len(queries), TOP), -np.inf, queries.dtype), np.full((len(queries), TOP), -1)
    across = -(-len(candidates) // _CANDIDATES_AT_A_TIME)
    tiles = rows // _ROWS_AT_A_TIME * across + seen // _CANDIDATES_AT_A_TIME
    order = np.argsort(tiles, kind="stable")
    tiles, rows, seen = tiles[order], rows[order], seen[order]
    for top in range(0, len(queries), _ROWS_AT_A_TIME):
        some = slice(top, top + _ROWS_AT_A_TIME)
        bounds = np.searchsorted(tiles, top // _ROWS_AT_A_TIME * across + np.arange(across + 1))
        for k, first in enumerate(range(0, len(candidates), _CANDIDATES_AT_A_TIME)):
            scores, barred = (
                queries[some] @ candidates[first : first + _CANDIDATES_AT_A_TIME].T,
                slice(*bounds[k : k + 2]),
            )
            scores[rows[barred] - top, seen[barred] - first] = -np.inf
            keep_best(scores, first, best[some], places[some])
    return best, places
