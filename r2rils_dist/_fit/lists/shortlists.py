"""The NDCG of any mix on held-out interactions, in milliseconds.

Each sampled row gets a shortlist: the columns that lead by its factors, by its neighbours, by recent demand
and in its own history. A column that is near the top by none of them hardly leads their sum. So the parts of
the score are worked out once, for the shortlists alone, and a mix only has to rank those.
"""

from __future__ import annotations

from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from ..._kernels.catalogue import Catalogue
from ..._kernels.neighbors import shortlist_dcg
from ..._neighbors import Mix
from ..._neighbors.interactions import Totals
from ..._neighbors.sample import NeighborSums, Pairs, Sample, by_rows, keys_of
from ..._neighbors.terms import Mixer, runs_of
from ..._runtime.control import check_stop
from ..._solver.penalised.held_ranking import DISCOUNTS, TOP

_LEADERS = 60  # from each part; they hold over 99 % of what the best mixes rank in the top 20
_RECENT = Mix(trend=0.75, fresh=0.5, memory=10.0)  # finds the leaders of a mix that relies on times
_PAIRS_AT_A_TIME = 1 << 13


class Shortlists:
    """``sums`` are the sample's, if there is a table. With ``repeats``, its own columns can compete too."""

    def __init__(
        self,
        sample: Sample,
        sums: NeighborSums | None,
        mixer: Mixer,
        totals: Totals,
        factors: tuple[Any, Any],
        repeats: bool,
    ) -> None:
        self._sample, self._sums, self._mixer = sample, sums, mixer
        R, Q = factors[0][sample.rows], factors[1]
        columns = np.sort(np.hstack(self._leaders(R, Q, repeats)), axis=1)
        is_spare = (np.diff(columns, axis=1, prepend=-1) == 0) | (columns < 0)
        keys = keys_of(np.arange(len(R))[:, None], np.maximum(columns, 0))
        known, held = (_places(pairs, keys) for pairs in (sample.known, sample.held))
        # As in an evaluation, a column without training entries cannot be asked for.
        gains = sample.held.weights * (totals.col_counts[sample.held.cols] > 0)
        is_new = _places(sample.known, keys_of(sample.held.rows, sample.held.cols)) < 0
        self._ideals = {False: _ideal(sample.held, gains * is_new), True: _ideal(sample.held, gains)}
        relevance = np.where(is_spare, 0, np.append(gains, np.float32(0))[held])
        self._rows = rows = np.flatnonzero(relevance.any(axis=1))  # the others score 0 under any mix
        # First the columns that are new to the row, then its own.
        group = np.where(is_spare, 2, known >= 0).astype(np.int8)[rows]
        self._lengths = {False: (group == 0).sum(axis=1), True: (group < 2).sum(axis=1)}
        order = np.argsort(group, axis=1, kind="stable")[:, : self._lengths[True].max(initial=1)]
        self._columns, self._known, self._relevance = (
            np.take_along_axis(array[rows], order, 1)
            for array in (np.maximum(columns, 0).astype(np.uint32), known, relevance)
        )
        self._products = _products(R[rows], Q, self._columns)
        self._sums_of, self._own_of = lru_cache(8)(self._sums_at), lru_cache(4)(self._own_at)
        self._ndcg_of = cache(self._ndcg)

    def ndcg(self, mix: Mix, repeats: bool) -> np.ndarray:
        """For each row that has a held-out interaction to find."""
        return self._ndcg_of(mix if mix.near or mix.own else mix._replace(memory=None), repeats)

    def _ndcg(self, mix: Mix, repeats: bool) -> np.ndarray:
        check_stop()
        terms, found = self._mixer.terms(mix), np.empty(len(self._rows))
        sums = self._sums_of(mix.source, mix.memory) if mix.near else self._products  # which then count 0
        own = self._own_of(mix.memory) if mix.own else self._products
        parts = self._lengths[repeats], self._columns, self._products, sums, own, self._relevance
        shortlist_dcg(*parts, terms.factor_gain, terms.offset, terms.gain, terms.own, DISCOUNTS, found)
        ideal, gains = self._ideals[repeats], np.zeros(len(self._sample.rows))
        gains[self._rows] = found
        return np.asarray(gains[ideal > 0] / ideal[ideal > 0])

    def _sums_at(self, source: float, memory: float | None) -> np.ndarray:
        assert self._sums is not None
        return self._sums.at(self._mixer.columns.power(-source), memory, self._rows, self._columns)

    def _own_at(self, memory: float | None) -> np.ndarray:
        return np.sqrt(np.append(self._sample.history(memory), np.float32(0)))[self._known]

    def _leaders(self, R: np.ndarray, Q: Any, repeats: bool) -> list[np.ndarray]:
        """Arrays of columns with a row for each of the sample's, where -1 is none."""
        sample, timed, leaders = self._sample, self._sample.later is not None, []
        for mix in (Mix(), _RECENT)[: 1 + timed]:
            terms = self._mixer.terms(mix)
            leaders.append(_best_products(R, Q, terms.factor_gain, terms.offset, sample.known))
            if self._sums is not None:
                found = self._sums.greatest(terms.source, mix.memory, terms.factor_gain, _LEADERS, new=True)
                leaders.append(np.where(found[1] > 0, found[0].astype(np.int64), -1))
        if timed:
            in_demand = np.argsort(-self._mixer.columns.demand[_RECENT.half_life], kind="stable")[: 2 * TOP]
            leaders.append(np.tile(in_demand, (len(R), 1)))
        if repeats:
            products = _products(R[sample.known.rows], Q, sample.known.cols[:, None])[:, 0]
            for scores, count in (sample.history(100.0), _LEADERS), (products, 2 * TOP):
                leaders.append(_greatest(sample.known, scores, sample.known.cols, count, -1))
        return leaders


def _best_products(R: np.ndarray, Q: Any, gain: np.ndarray, offset: np.ndarray, known: Pairs) -> np.ndarray:
    """Each row's leaders by ``gain_b · p_i·q_b + offset_b``, among the columns that are new to it."""
    R = np.column_stack([R, np.ones(len(R), R.dtype)])
    columns, scores = np.full((len(R), 2 * _LEADERS), -1), np.full((len(R), 2 * _LEADERS), -np.inf)

    def merge(catalogue: Catalogue, first: int, indptr: np.ndarray, barred: np.ndarray, some: slice) -> None:
        """The first half of each row has the leaders so far, and the second takes the catalogue's."""
        top = catalogue.best(R[some], (indptr[some.start : some.stop + 1], barred), _LEADERS)
        found = np.arange(_LEADERS) < top.counts[:, None]
        columns[some, _LEADERS:][found], scores[some, _LEADERS:][found] = top.columns + first, top.scores
        order = np.argsort(-scores[some], axis=1, kind="stable")
        for array, nothing in (columns, -1), (scores, -np.inf):
            array[some] = np.take_along_axis(array[some], order, 1)
            array[some, _LEADERS:] = nothing

    for run in runs_of(Q):
        vectors = np.column_stack([Q[run] * gain[run, None], offset[run]])
        catalogue = Catalogue(vectors, np.argsort(-np.linalg.norm(vectors, axis=1), kind="stable"))
        inside = (known.cols >= run.start) & (known.cols < run.stop)
        barred = np.append(0, np.cumsum(inside))[known.indptr], known.cols[inside] - run.start
        by_rows(partial(merge, catalogue, run.start, *barred), len(R))
    return columns[:, :_LEADERS]


def _products(R: np.ndarray, Q: Any, columns: np.ndarray) -> np.ndarray:
    """``R[i] · Q[columns[i, c]]``."""
    products, flat = np.empty(columns.size, np.float32), columns.ravel()
    for run in runs_of(Q):
        piece, inside = Q[run], np.flatnonzero((flat >= run.start) & (flat < run.stop))
        for at in np.split(inside, range(_PAIRS_AT_A_TIME, len(inside), _PAIRS_AT_A_TIME)):
            products[at] = np.einsum("ij,ij->i", R[at // columns.shape[1]], piece[flat[at] - run.start])
    return products.reshape(columns.shape)


def _places(pairs: Pairs, keys: np.ndarray) -> np.ndarray:
    """Of each key among the pairs, or -1."""
    own = np.append(keys_of(pairs.rows, pairs.cols), np.iinfo(np.int64).max)
    places = np.searchsorted(own, keys).astype(np.int32)
    return np.where(own[places] == keys, places, -1)


def _greatest(pairs: Pairs, scores: np.ndarray, values: np.ndarray, k: int, padding: float) -> np.ndarray:
    """The values of each row's k entries of the highest scores, the best first."""
    order, places = np.lexsort((-scores, pairs.rows)), np.arange(len(scores)) - pairs.indptr[pairs.rows]
    table = np.full((len(pairs.indptr) - 1, k), padding)
    table[pairs.rows[places < k], places[places < k]] = values[order[places < k]]
    return table


def _ideal(held: Pairs, gains: np.ndarray) -> np.ndarray:
    return np.asarray((_greatest(held, gains, gains, TOP, 0.0) * DISCOUNTS).sum(axis=1))
