"""Choose a blend's settings on held-out interactions, one at a time and with no further fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._neighbors import BlendSettings, Mix
from ..._neighbors.interactions import Interactions, Tasks, Totals, totals_of
from ..._neighbors.sample import NeighborSums, drawn_rows, sample_of
from ..._neighbors.table import neighbor_table
from ..._neighbors.terms import Columns, Mixer, typical_rows
from ..._report import BlendTrial
from .shortlists import Shortlists

Grid = Mapping[str, Sequence[Any]]
Scores = Callable[[Mix], np.ndarray]  # the NDCG of each row

_NEIGHBORS: Grid = {
    "near": (0.12, 0.25, 0.5, 1.0, 1.4, 2.0, 2.8, 4.0, 8.0),
    "source": (0.6, 0.9, 1.1),
    "rare": (-0.15, 0.0, 0.1, 0.2),
    "popular": (-0.15, 0.0, 0.15, 0.3),
}
_TIME: Grid = {
    "trend": (0.0, 0.25, 0.5, 1.0),
    "fresh": (0.0, 0.1, 0.3, 1.0, 3.0),
    "half_life": (0.01, 0.03, 0.1),
}
_MEMORY: Grid = {"memory": (None, 100.0, 20.0, 4.0)}
_REPEATS: Grid = {"own": (0.0, 0.5, 1.0, 2.0, 4.0)}
# Where the search starts, and what stands without one. Few rows may span a cut in time, too few to move it.
USUAL_NEAR, USUAL_TIME, USUAL_OWN = 1.0, Mix(trend=0.5, fresh=0.3), 1.0

_ROUNDS = 2
_STEP = 1.0  # in standard errors: what a change of one setting must gain
# Neighbours are judged by the best of many mixes, against a trial's rough factors. Both flatter them,
# so they must gain more standard errors, and fewer only if the gain is a large share.
_SURE, _LIKELY, _LARGE_GAIN = 2.5, 1.5, 0.05
_MOST_ROWS, _MOST_ENTRIES, _MOST_SOURCES = 5_000, 1 << 19, 1 << 16


def search_blend(
    data: Interactions, P: Any, Q: Any, neighbors: bool | None, repeats: bool, tasks: Tasks
) -> tuple[BlendSettings, list[BlendTrial]] | None:
    """P and Q were fitted without what ``data`` holds out. None if no row has entries on both sides."""
    totals = totals_of(data, _TIME["half_life"], tasks)
    counts = totals.row_counts + totals.row_tests
    rows = drawn_rows((totals.row_counts > 0) & (totals.row_tests > 0), counts, _MOST_ROWS, _MOST_ENTRIES)
    if not len(rows):
        return None
    sample, typical = sample_of(data, rows, _MOST_SOURCES, tasks), typical_rows(data, totals, tasks)
    columns, sums, typical_sums = Columns(totals), None, None
    if neighbors is not False:
        sources = np.union1d(sample.sources, typical.sources)
        table = neighbor_table(data, totals, tasks._replace(table_bytes=1 << 62), sources)
        sums, typical_sums = (NeighborSums(some, table, sources, len(columns)) for some in (sample, typical))
    lists = Shortlists(sample, sums, Mixer(columns, typical, typical_sums, P, Q), totals, (P, Q), repeats)
    start = USUAL_TIME if data.timed and _demand_moves(totals, columns) else Mix()
    mixes, trials = [], []
    for again in (False, True)[: 1 + repeats]:
        first = start._replace(own=USUAL_OWN * again)
        mix, tried = _search_mix(partial(lists.ndcg, repeats=again), first, data.timed, neighbors, again)
        mixes.append(mix)
        trials += tried
    return BlendSettings(*mixes), trials


def _demand_moves(totals: Totals, columns: Columns) -> bool:
    """Whether the trends make the latest entries' columns more likely. All rows tell, not only a sample."""
    old, half_lives = totals.ever > 0, _TIME["half_life"]

    def likelihood(trend: float, half_life: float = 0.0) -> float:
        rates = (totals.ever * columns.power(0, trend, half_life))[old]
        return float((totals.col_tests[old] * np.log(rates / rates.sum())).sum())

    return max(likelihood(USUAL_TIME.trend, half_life) for half_life in half_lives) > likelihood(0)


def _search_mix(
    scores: Scores, start: Mix, timed: bool, neighbors: bool | None, repeats: bool
) -> tuple[Mix, list[BlendTrial]]:
    """The best mix without neighbours, then the best with them; and the one that is chosen."""
    grid = {**_REPEATS, **_MEMORY, **_TIME} if repeats else dict(_TIME) if timed else {}
    best = _climb(scores, start, grid)
    tried = {"factors": Mix()} | ({"factors + time": best} if timed else {})
    chosen = list(tried)[-1]
    if neighbors is not False:
        mix = _best_value(scores, best._replace(near=USUAL_NEAR), "near", _NEIGHBORS["near"], 0.0)
        name = "factors + neighbors" + " + time" * timed
        if neighbors or _gains(scores(mix), scores(best), -_STEP):  # else no other setting will save them
            mix = _climb(scores, mix, {**(_MEMORY if timed else {}), **_NEIGHBORS, **grid})
        tried[name] = mix
        after, before = scores(mix), scores(best)
        errors = _LIKELY if after.sum() > (1 + _LARGE_GAIN) * before.sum() else _SURE
        chosen = name if neighbors or _gains(after, before, errors) else chosen
    trials = [
        BlendTrial(parts, float(scores(mix).mean()), parts == chosen, repeats)
        for parts, mix in tried.items()
        if len(scores(mix))
    ]
    return tried[chosen], trials


def _climb(scores: Scores, mix: Mix, grid: Grid) -> Mix:
    for name in _ROUNDS * list(grid):
        mix = _best_value(scores, mix, name, grid[name], _STEP)
    return mix


def _best_value(scores: Scores, mix: Mix, name: str, values: Sequence[Any], errors: float) -> Mix:
    """The best of the changes to one setting that gain more than so many of their standard errors."""
    changes = (mix._replace(**{name: value}) for value in values)
    better = [change for change in changes if _gains(scores(change), scores(mix), errors)]
    return max(better, key=lambda change: scores(change).mean(), default=mix)


def _gains(after: np.ndarray, before: np.ndarray, errors: float) -> bool:
    gain = after - before
    return len(gain) > 1 and bool(gain.mean() > errors * gain.std(ddof=1) / np.sqrt(len(gain)))
