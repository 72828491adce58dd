"""Which interactions a search holds out, and how much each of the others weighs."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

from ..._engine.view import TimeCut, View
from ..._neighbors.interactions import has_times
from ..._store.events import time_cut
from ..._store.matrix import Matrix

_FEWEST_TO_HOLD_OUT, _HELD_SHARE, _LATEST_SHARE = 500, 0.15, 0.1
# Every column is scored for each row of the sample, so that is bounded by the work of some passes.
_FEWEST_ROWS, _MOST_ROWS, _SCORES_AN_ENTRY = 2_000, 20_000, 200
_ACTIVE_LATELY = 0.3  # a usual share of the rows that have one of the latest entries

_cuts: WeakKeyDictionary[Matrix, TimeCut | None] = WeakKeyDictionary()  # finding one reads all times


def held_sample(matrix: Matrix) -> tuple[float, float]:
    """The share of the interactions that is held out, and the share of the user's rows that it comes from."""
    if matrix.n_entries < _FEWEST_TO_HOLD_OUT:
        return 0.0, 1.0
    rows, cols = matrix.shape[::-1] if matrix.transposed else matrix.shape
    sample = min(max(_SCORES_AN_ENTRY * matrix.n_entries / cols, _FEWEST_ROWS), _MOST_ROWS)
    return _HELD_SHARE, min(sample / rows, 1.0)


def implicit_view(view: View, matrix: Matrix, graded: bool, trial: bool) -> View:
    """``view`` for implicit feedback. A ``trial`` holds out the latest entries, or without times a sample."""
    view = replace(view, implicit=True, weight_unit=matrix.mean_weight)
    if graded:
        view = replace(view, graded_from=matrix.values.low, weight_unit=matrix.mean_weight or 1.0)
    share, rows = held_sample(matrix) if trial else (0.0, 1.0)
    if share and (cut := _latest(matrix)) is not None:
        return replace(view, held_share=_LATEST_SHARE, held_rows=min(rows / _ACTIVE_LATELY, 1.0), cut=cut)
    return replace(view, held_share=share, held_rows=rows)


def _latest(matrix: Matrix) -> TimeCut | None:
    if matrix.times is None or not has_times(matrix):
        return None
    if matrix not in _cuts:
        time = time_cut(matrix, _LATEST_SHARE)
        events = dict(zip(matrix.row_starts.tolist(), matrix.times.loaders, strict=False))
        rule = matrix.times.duplicates, matrix.weight_unit
        _cuts[matrix] = None if time is None else TimeCut(time, *rule, events)
    return _cuts[matrix]
