"""From a ``Mix`` to the arrays of the score in ``blend.py``, and from its settings to a whole ``Blend``.

    rising_b = (lately_b, scaled to the total of all events, + 5) / (ever_b + 5)
    score    = ((factors + own · √h) · n_b^popular + near · neighbours) · rising_b^trend + fresh · demand_b

Each part is scaled so that a typical row's best score from it is that from the factors. So the settings mean
the same on any data, and a later fit can keep them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from .._kernels.catalogue import Catalogue
from .._runtime.control import check_stop
from .._store.matrix import Matrix
from .blend import Blend, BlendSettings, Mix, Terms
from .interactions import Interactions, Tasks, Totals, totals_of
from .sample import NeighborSums, Sample, drawn_rows, sample_of
from .table import Table, neighbor_table

_PRIOR_EVENTS = 5  # keeps a column with few events from seeming to rise or fall
_TYPICAL_ROWS, _TYPICAL_ENTRIES, _TYPICAL_SOURCES = 256, 1 << 14, 1 << 13
_RUN_NUMBERS = 1 << 22  # of the column factors at a time


class Columns:
    """The powers of the columns' popularity and trends."""

    def __init__(self, totals: Totals) -> None:
        masses = np.maximum(totals.col_masses, 1)
        typical = np.average(np.log(masses), weights=masses)
        # Against a typical entry's column. One without entries is left as the factors have it.
        self._log_mass = np.where(totals.col_counts > 0, np.log(masses) - typical, 0).astype(np.float32)
        self._log_rising, self.demand = {}, {}
        for half_life, lately in totals.lately.items():
            scaled = lately * (totals.ever.sum() / lately.sum())
            rising = (scaled + _PRIOR_EVENTS) / (totals.ever + _PRIOR_EVENTS)
            self._log_rising[half_life] = np.log(rising).astype(np.float32)
            self.demand[half_life] = (lately / lately.max()).astype(np.float32)

    def __len__(self) -> int:
        return len(self._log_mass)

    def power(self, of_mass: float, of_rise: float = 0.0, half_life: float = 0.0) -> np.ndarray:
        exponent = np.float32(of_mass) * self._log_mass
        return np.exp(exponent + np.float32(of_rise) * self._log_rising[half_life] if of_rise else exponent)


class Mixer:
    """Makes the terms of any mix. ``sums`` are those of the ``typical`` rows, if there is a table."""

    def __init__(self, columns: Columns, typical: Sample, sums: NeighborSums | None, P: Any, Q: Any) -> None:
        self.columns, self._typical, self._sums = columns, typical, sums
        R, nothing = P[typical.rows], (np.zeros(len(typical.rows) + 1, np.int64), np.empty(0, np.uint32))
        best = [
            Catalogue(Q[run], np.arange(run.stop - run.start)).best(R, nothing, 1).scores
            for run in runs_of(Q)
        ]
        self.unit = _positive(np.max(best, axis=0).mean(dtype=np.float64))
        self._best_sum, self._best_own = cache(self._mean_best_sum), cache(self._mean_best_own)

    def terms(self, mix: Mix) -> Terms:
        columns, nothing = self.columns, np.zeros(len(self.columns), np.float32)
        near = mix.near and mix.near * self.unit / self._best_sum(mix.source, mix.memory)
        return Terms(
            factor_gain=columns.power(mix.popular, mix.trend, mix.half_life),
            offset=np.float32(mix.fresh * self.unit) * columns.demand[mix.half_life]
            if mix.fresh
            else nothing,
            source=columns.power(-mix.source),
            gain=np.float32(near) * columns.power(-mix.rare, mix.trend, mix.half_life),
            own=mix.own and mix.own * self.unit / self._best_own(mix.memory),
        )

    def _mean_best_sum(self, source: float, memory: float | None) -> float:
        assert self._sums is not None
        powers = self.columns.power
        best = self._sums.greatest(powers(-source), memory, powers(0), 1, new=False)[1]
        return _positive(best.mean(dtype=np.float64))

    def _mean_best_own(self, memory: float | None) -> float:
        best = np.zeros(len(self._typical.rows), np.float32)
        np.maximum.at(best, self._typical.known.rows, self._typical.history(memory))
        return _positive(np.sqrt(best).mean(dtype=np.float64))


def _positive(scale: Any) -> float:
    """A part that is nothing for every typical row has no scale to speak of."""
    return float(scale) if scale > 1e-20 else 1.0


def runs_of(Q: Any) -> Iterator[slice]:
    """Slices of the column factors, which may be too large to hold."""
    step = max(1, _RUN_NUMBERS // Q.shape[1])
    for start in range(0, len(Q), step):
        check_stop()
        yield slice(start, min(start + step, len(Q)))


def typical_rows(data: Interactions, totals: Totals, tasks: Tasks) -> Sample:
    """Those that set the scales: few of the shortest, and nearly the same whatever is held out."""
    rows = drawn_rows(np.minimum(totals.row_counts, 20), totals.row_counts, _TYPICAL_ROWS, _TYPICAL_ENTRIES)
    return sample_of(data, rows, _TYPICAL_SOURCES, tasks)


def blend_of(matrix: Matrix, P: Any, Q: Any, settings: BlendSettings, tasks: Tasks) -> Blend:
    """From all of a matrix's interactions. P and Q are the factors of the user's rows and columns."""
    data = Interactions(matrix)
    totals = totals_of(data, sorted({mix.half_life for mix in settings.mixes}), tasks)
    columns, typical = Columns(totals), typical_rows(data, totals, tasks)
    table, sums = Table(None, None), None
    if settings.uses_table:
        table = neighbor_table(data, totals, tasks)
        needed = Table._make(array[typical.sources] for array in table)
        sums = NeighborSums(typical, needed, typical.sources, len(columns))
    mixed = tuple(map(Mixer(columns, typical, sums, P, Q).terms, settings.mixes))
    return Blend(settings, mixed, *table, columns.demand.get(settings.new.half_life), data.weighted)
