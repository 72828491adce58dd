"""Which interactions a search holds out, and how much each of the others weighs."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._engine.view import TimeCut, View
from ..._neighbors.interactions import Interactions, Tasks, totals_of
from ..._store.events import time_cut
from ..._store.matrix import Matrix
from ..._store.resources import Resources

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.solver")

_FEWEST_TO_HOLD_OUT, _HELD_SHARE, _LATEST_SHARE = 500, 0.15, 0.1
# Every column is scored for each row of the sample, so that is bounded by the work of some passes.
_FEWEST_ROWS, _MOST_ROWS, _SCORES_AN_ENTRY = 2_000, 20_000, 200
_ACTIVE_LATELY = 0.3  # a usual share of the rows that have one of the latest entries
_FEWEST_SPANNING = 10  # rows with entries on both sides of the cut; a log of short sessions has none


def held_sample(matrix: Matrix) -> tuple[float, float]:
    """The share of the interactions that is held out, and the share of the user's rows that it comes from."""
    if matrix.n_entries < _FEWEST_TO_HOLD_OUT:
        return 0.0, 1.0
    rows, cols = matrix.shape[::-1] if matrix.transposed else matrix.shape
    sample = min(max(_SCORES_AN_ENTRY * matrix.n_entries / cols, _FEWEST_ROWS), _MOST_ROWS)
    return _HELD_SHARE, min(sample / rows, 1.0)


def implicit_view(view: View, matrix: Matrix, graded: bool) -> View:
    """``view`` for implicit feedback, with nothing held out."""
    view = replace(view, implicit=True, weight_unit=matrix.mean_weight)
    if graded:
        return replace(view, graded_from=matrix.values.low, weight_unit=matrix.mean_weight or 1.0)
    return view


def holding_out(view: View, matrix: Matrix, cut: TimeCut | None) -> View:
    """``view`` for a trial: without the entries after ``cut``, or else without a random sample."""
    share, rows = held_sample(matrix)
    if cut is None:
        return replace(view, held_share=share, held_rows=rows)
    return replace(view, held_share=_LATEST_SHARE, held_rows=min(rows / _ACTIVE_LATELY, 1.0), cut=cut)


def latest_entries(matrix: Matrix, client: Client | None) -> TimeCut | None:
    """The cut before the latest tenth of the events. None if there are no times, or it would test nothing."""
    if matrix.times is None or not held_sample(matrix)[0]:
        return None
    time = time_cut(matrix, _LATEST_SHARE, Resources.of(client or False, None))
    if time is None:
        return None
    events = dict(zip(matrix.row_starts.tolist(), matrix.times.loaders, strict=False))
    cut = TimeCut(time, matrix.times.duplicates, matrix.weight_unit, events)
    view = holding_out(View(np.dtype(np.float32), transposed=matrix.transposed), matrix, cut)
    totals = totals_of(Interactions(matrix, view), [], Tasks(client))
    spanning = np.count_nonzero((totals.row_counts > 0) & (totals.row_tests > 0))
    if spanning >= _FEWEST_SPANNING and 2 * totals.col_counts.sum() >= matrix.n_entries:
        return cut
    log.info("Too few rows or entries span the log's last tenth, so the search holds out a random sample.")
    return None
