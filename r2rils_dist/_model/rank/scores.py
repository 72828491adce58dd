"""What columns are ranked by: the factors' product, and on top of it a blend's neighbours and trends.

A row's vector ``(p, 1, 0)`` meets a column's ``(gain · q, offset, fallback)``. The offset is the column's
bias, or what the blend adds for being in demand. With implicit feedback, a row of which nothing is known is
``(0, 0, 1)``, and so ranks by the fallback: the column's demand now, or else its popularity.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._folders.tall import Tall
from ..._kernels.catalogue import Catalogue, SparseTerm
from ..._runtime.slices import row_slices
from ..lines import average_factors
from ..pattern import Pattern
from ..predictor import Predictor

if TYPE_CHECKING:
    from ..._neighbors import Blend

_SLICE_NUMBERS = 1 << 18  # of the column factors at a time
GATHERED_COLUMNS = 1 << 14  # the most whose neighbours are read at once from a table that is not held


def slices_of(Q: np.ndarray) -> list[slice]:
    return list(row_slices(len(Q), max(1, _SLICE_NUMBERS // Q.shape[1])))


def derived(Q: np.ndarray, at: Callable[[slice], np.ndarray], width: int) -> Tall:
    """An array with a row for each column, made a slice at a time: the catalogue is its only whole copy."""
    slices = slices_of(Q)
    starts = np.array([*(some.start for some in slices), len(Q)])
    return Tall(starts, [partial(at, some) for some in slices], (width,), Q.dtype)


def padded(array: np.ndarray, length: int, fill: float = 0) -> np.ndarray:
    """A blend knows the columns of the fit. Those that came later get ``fill``."""
    return np.pad(np.asarray(array), (0, length - len(array)), constant_values=fill)


def catalogue_of(
    predictor: Predictor, blend: Blend | None, repeats: bool, offered: np.ndarray | None = None
) -> Catalogue:
    """The vectors of all columns, or of those in the mask ``offered``."""
    f, n = predictor.factors, predictor.shape[1]
    Q, gains = f.Q, np.ones(n, f.Q.dtype)
    extras = [predictor.popularity(np.arange(n)) if predictor.implicit else np.asarray(f.col_bias)]
    if blend is not None:
        terms = blend.terms(repeats)
        gains = padded(terms.factor_gain, n, 1)
        extras = [padded(terms.offset, n), extras[0] if blend.demand is None else padded(blend.demand, n)]
    spread = np.abs(f.P[:1000] if predictor.in_pieces else f.P[:: len(f.P) // 1000 + 1]).mean(axis=0)
    reach = np.concatenate([np.linalg.norm(Q[some] * spread, axis=1) for some in slices_of(Q)])
    order = np.argsort(-(extras[0].astype(Q.dtype) + 2 * gains * reach), kind="stable")

    def vectors(some: slice) -> np.ndarray:
        return np.column_stack([Q[some] * gains[some, None], *(extra[some] for extra in extras)])

    columns = order if offered is None else order[offered[order]]
    return Catalogue(derived(Q, vectors, f.rank + len(extras)), columns)


def row_vectors(
    predictor: Predictor, rows: np.ndarray, history: Pattern | None
) -> tuple[np.ndarray, np.ndarray]:
    """The vectors that meet a catalogue's, and what to add to the products. Position -1 is unknown.

    ``history`` is given where there is a blend.
    """
    f, new = predictor.factors, rows < 0
    P, extras = f.P[rows], [np.ones(len(rows), bool)]
    if predictor.implicit:
        P[new] = 0
        blank = ~P.any(axis=1)
        if history is not None:
            blank &= np.diff(history.indptr) == 0
        extras = [blank] if history is None else [~blank, blank]
    elif new.any():  # without biases to rank by, a newcomer is taken for the average row
        P[new] = 0 if predictor.biases else average_factors(predictor)
    return np.column_stack([P, *extras]), f.mean + np.where(new, 0, f.row_bias[rows]).astype(np.float64)


@dataclass(frozen=True, eq=False)
class HistoryScores:
    """Makes the part of some rows' scores that comes from their own columns: neighbours, and repeats."""

    repeats: bool
    source: np.ndarray
    gains: np.ndarray
    own: np.ndarray | None
    neighbors: Any  # an array, a ``Tall`` one, or None
    similarities: Any

    @classmethod
    def of(cls, blend: Blend, repeats: bool, columns: int) -> HistoryScores:
        terms = blend.terms(repeats)
        table = (blend.neighbors, blend.similarities) if terms.gain.any() else (None, None)
        own = terms.own * padded(terms.factor_gain, columns, 1) if terms.own else None
        return cls(repeats, padded(terms.source, columns), padded(terms.gain, columns), own, *table)

    @property
    def table_bytes(self) -> int:
        return 0 if self.neighbors is None else self.neighbors.nbytes + self.similarities.nbytes

    @property
    def in_pieces(self) -> bool:
        return isinstance(self.neighbors, Tall) or isinstance(self.similarities, Tall)

    def held(self) -> HistoryScores:
        """With the whole table in memory."""
        return replace(self, neighbors=np.asarray(self.neighbors), similarities=np.asarray(self.similarities))

    def term(self, history: Pattern, gather: bool) -> SparseTerm:
        """With ``gather`` it holds the rows of the table that it needs. Else ``completed`` adds the table."""
        indptr, columns, h = history.indptr, history.indices, history.weights(self.repeats)
        term = SparseTerm(
            direct=None if self.own is None else (indptr, columns, self.own[columns] * np.sqrt(h))
        )
        if self.neighbors is None:
            return term
        weights = h * self.source[columns]
        sources = np.minimum(columns.astype(np.uint32, copy=False), len(self.neighbors) - 1)
        if not gather:
            return term._replace(history=(indptr, sources, weights))
        if len(indptr) == 2 and len(sources) > GATHERED_COLUMNS:
            return self._of_long_row(term, sources, weights)
        distinct, where = np.unique(sources, return_inverse=True)
        distinct = distinct.astype(np.int64)
        table = self.neighbors[distinct], self.similarities[distinct]
        return SparseTerm((indptr, where, weights), *table, direct=term.direct)

    def _of_long_row(self, term: SparseTerm, sources: np.ndarray, weights: np.ndarray) -> SparseTerm:
        scores = np.zeros(len(self.gains))
        for some in row_slices(len(sources), GATHERED_COLUMNS):
            at = sources[some].astype(np.int64)
            products = weights[some, None] * self.similarities[at]
            scores += np.bincount(self.neighbors[at].ravel(), products.ravel(), len(scores))
        scores *= self.gains
        if term.direct is not None:
            scores[term.direct[1]] += term.direct[2]
        return SparseTerm(direct=(np.array([0, len(scores)]), np.arange(len(scores)), scores))

    def for_workers(self, gather: bool) -> SparseTerm:
        """What all rows' terms share."""
        if gather:
            return SparseTerm(gains=self.gains)
        return SparseTerm(neighbors=self.neighbors, similarities=self.similarities, gains=self.gains)


def completed(term: SparseTerm, shared: SparseTerm) -> SparseTerm:
    """Some rows' term together with what all share."""
    return SparseTerm._make(common if own is None else own for own, common in zip(term, shared, strict=True))
