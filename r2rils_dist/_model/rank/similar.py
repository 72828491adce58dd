"""The columns most like a column: by the cosine between their factors, or by the table of neighbours.

Similar rows are the similar columns of ``predictor.transposed()``.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._kernels.catalogue import Catalogue
from ..._runtime.parallel import ordered_map
from ..._runtime.slices import row_slices
from ..._store.blocks import whole_number
from ..arguments import id_list
from ..pattern import Pattern
from ..predictor import Predictor, listed, warn_if_nearly_all
from .recommend import Ranker, Task, listed_table, score_table
from .scores import GATHERED_COLUMNS, derived, slices_of

if TYPE_CHECKING:
    from ..._neighbors import Blend


class Similar:
    """Iterates over tables of an id, a similar one and their score. With a ``blend``, from its table."""

    def __init__(
        self, predictor: Predictor, blend: Blend | None, side: str, ids: Any, k: int, candidates: Any
    ) -> None:
        predictor, noun = (predictor.transposed(), "row") if side == "rows" else (predictor, "column")
        self._Q, self._blend, self._k = predictor.factors.Q, blend, whole_number("k", k, 1)
        self._ids = known = predictor.col_ids
        asked = known.array if ids is None else id_list("similar", ids, known)
        self._positions = known.positions(asked)
        if (self._positions < 0).any():
            other = 'rows, give side="rows"' if noun == "column" else 'columns, give side="cols"'
            raise InputError(
                f"The model has no {noun} {listed(asked.filter(self._positions < 0))}. "
                f"Ask for {noun}s of the training data; for {other} (--side)."
            )
        self._offered = np.full(len(known), candidates is None)
        if candidates is not None:
            at = known.positions(id_list("candidates", candidates, known))
            warn_if_nearly_all(int((at < 0).sum()), len(at), f"candidate {noun}", known, even_one=True)
            self._offered[at[at >= 0]] = True
        self._names = noun[:3], "similar"
        self.empty = score_table(self._names, known.take([]), known.take([]), np.empty(0))
        self.count = 0

    def __iter__(self) -> Iterator[pa.Table]:
        for table in self._by_cosine() if self._blend is None else self._by_table(self._blend):
            self.count += len(table)
            yield table

    def _by_cosine(self) -> Iterator[pa.Table]:
        """A column whose factors are all zero is like no other."""
        Q, ids = self._Q, self._ids
        norms = np.concatenate([np.linalg.norm(Q[some].astype(np.float64), axis=1) for some in slices_of(Q)])

        def directions(some: slice | np.ndarray) -> np.ndarray:
            return np.asarray(Q[some] / np.where(norms[some] > 0, norms[some], 1)[:, None], Q.dtype)

        def task(some: np.ndarray) -> Task:
            itself = Pattern(np.arange(len(some) + 1), some)
            return Task(ids.take(some), directions(some), np.zeros(len(some)), [itself])

        catalogue = Catalogue(derived(Q, directions, Q.shape[1]), np.flatnonzero(self._offered & (norms > 0)))
        ranker, asked = Ranker(catalogue, self._k), self._positions[norms[self._positions] > 0]
        tasks = (task(asked[some]) for some in row_slices(len(asked), ranker.task_rows))
        return ordered_map(listed_table, tasks, None, label="similar", shared=(ranker, ids, self._names))

    def _by_table(self, blend: Blend) -> Iterator[pa.Table]:
        """A column that came after the fit has no neighbours."""
        assert blend.neighbors is not None
        assert blend.similarities is not None
        asked = self._positions[self._positions < len(blend.neighbors)]
        for some in row_slices(len(asked), GATHERED_COLUMNS):
            neighbors, similarities = blend.neighbors[asked[some]], blend.similarities[asked[some]]
            kept = (similarities > 0) & self._offered[neighbors]
            kept &= np.cumsum(kept, axis=1) <= self._k
            sides = np.repeat(asked[some], kept.sum(axis=1)), neighbors[kept]
            ids, others = (self._ids.take(side) for side in sides)
            yield score_table(self._names, ids, others, similarities[kept].astype(np.float64))
