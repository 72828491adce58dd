"""A learned prior at the narrowest width that holds its live components. The rank is only an upper bound.

A large fit starts narrow, widens while nearly all components are supported, and drops those that are dying.
Each change starts the loop anew from the columns, and depends on the state alone, so a checkpoint resumes
across it.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.plan import TooLittleMemory
from .._kernels.layout import padded_width
from .._options import Settings
from .._store.matrix import Matrix
from .method import Result, Start
from .penalised.loop import Penalised, PenalisedState
from .penalised.problem import PenalisedProblem
from .penalised.seeds import residual_components
from .schedule import InitialEstimates, Schedule
from .terms.learned import LearnedPrior
from .terms.objective import Objective, Prior

log = logging.getLogger("r2rils_dist.solver")

_NARROWEST, _SPARE = 7, 2
# A fit's work is its entries, and so many for each row and column, times the width. It starts as wide as
# costs next to nothing. A small one keeps that width, since another would cost more to compile than it saves.
_SLIGHT_WORK, _ENTRIES_A_LINE = 2e7, 8
# Strengths, as ``LearnedPrior.strengths`` has them. A new component that fits only noise starts below the
# second of these, and then loses some share in each iteration.
_FAR_ABOVE, _CLEAR, _SUPPORTED, _DYING = 0.6, 0.3, 0.15, 0.06
_HOLDS = 0.97  # of its strength in an iteration
_SETTLED = 6  # iterations at a rank, before which no component is dropped
_EMERGING = 1e-3  # the variance that weak components gain in an iteration, against the noise
_WORTH_DROPPING = 0.25  # of the components

_PROGRESS = ("widest", "age", "weakest", "wanted")


class RankRange(NamedTuple):
    first: int  # at which a fit starts
    most: int
    pinned: int = 0  # the leading components that an earlier model gave, which keep their places and axes


def first_rank(matrix: Matrix, most: int, pinned: int = 0) -> int:
    """The rank at which a fit starts. Spare components beside pinned ones show if more are supported."""
    rank = max(_NARROWEST, padded_width(pinned + 1 + _SPARE, 4) - 1)
    while rank < most and _is_slight(matrix, min(2 * rank + 1, most)):
        rank = 2 * rank + 1
    return min(rank, most)


def _is_slight(matrix: Matrix, rank: int) -> bool:
    return (matrix.n_entries + _ENTRIES_A_LINE * sum(matrix.shape)) * padded_width(
        rank + 1, 4
    ) <= _SLIGHT_WORK


@dataclass(frozen=True)
class AdaptiveState(PenalisedState):
    widest: int = 0  # the highest rank so far
    age: int = 0  # the iterations at this rank, with those of the fit that this one goes on from
    weakest: float = math.inf  # the strength that nearly all components have
    wanted: int | None = None  # the rank to widen to


class AdaptiveRank(Penalised):
    """The loop at a rank that follows the data.

    ``set_up(rank)`` plans the memory for a rank, or refuses. ``refused`` is told why the fit stays narrow.
    """

    def __init__(
        self,
        set_up: Callable[[int], tuple[PenalisedProblem, Objective, Schedule]],
        settings: Settings,
        ranks: RankRange,
        refused: Callable[[str], Any],
    ) -> None:
        super().__init__(*set_up(ranks.first), settings)
        self._set_up, self._settings, self._refused = set_up, settings, refused
        self._first, self._most, self._pinned = ranks
        self._former = self.results  # for the rank before the last change
        self._narrows = not _is_slight(self.problem.engine.matrix, ranks.most)

    @property
    def _rank(self) -> int:
        return self.problem.lanes.rank

    def _use(self, rank: int) -> None:
        if rank != self._rank:
            self._begun, self._former = None, self.results
            super().__init__(*self._set_up(rank), self._settings)

    def start(self, start: Start, rng: np.random.Generator) -> AdaptiveState:
        self._use(self._first)
        learned = start.learned or {}
        state = super().start(start if learned else start.at_rank(self._rank, self._settings.seed), rng)
        return AdaptiveState(
            **vars(state), widest=learned.get("widest", self._rank), age=learned.get("age", 0)
        )

    def iterate(self, state: Any) -> AdaptiveState:
        state = self._narrowed(state) if state.wanted is None else self._widened(state)
        if self._narrows:  # the momentum that the earlier iterations earned outlasts a new start
            state = replace(state, streak=state.streak or state.age)
        before, state = state.objective.prior, super().iterate(replace(state, age=state.age + 1))
        prior = state.objective.prior
        if self._narrows and self._is_emerging(before, prior):
            state = replace(state, calm=0, stop=None)
        if (
            not isinstance(prior, LearnedPrior)
            or prior.collapsed
            or not state.widest == self._rank < self._most
        ):
            return state
        weakest = float(np.sort(prior.strengths())[self._rank // 8])
        if weakest < (_SUPPORTED if weakest > _HOLDS * state.weakest else _CLEAR):
            return replace(state, weakest=weakest)
        wanted = (4 if weakest > _FAR_ABOVE else 2) * padded_width(self._rank + 1, 4) - 1
        return replace(state, wanted=min(wanted, self._most), stop=None)

    def _is_emerging(self, before: Prior, after: Prior) -> bool:
        """Whether a weak component still grows, which helps the predictions more than the value shows."""
        if self.schedule.trial or self.schedule.tol is not None:
            return False
        if not (isinstance(before, LearnedPrior) and isinstance(after, LearnedPrior)):
            return False
        weak = before.strengths() < 1
        growth = np.sum(after.strengths()[weak] ** 2 - before.strengths()[weak] ** 2)
        return bool(growth * after.reach**2 > _EMERGING)

    def _widened(self, state: Any) -> AdaptiveState:
        """Seed new components from the residual. All then take a first step together, as in a new fit."""
        old, masks, prior = self.problem.lanes, self.problem.masks, state.objective.prior
        try:
            self._use(state.wanted)
        except TooLittleMemory as refusal:
            self._refused(f"The fit stays at rank {self._rank}, although the data supports more. {refusal}")
            self._most = self._rank
            return replace(state, wanted=None, calm=0)
        log.info("The data supports more components: widening to rank %d.", self._rank)
        rng, C = (
            np.random.default_rng([self._settings.seed, self._rank]),
            self.problem.lanes.pad(state.Z.cols),
        )
        C[:, self._rank : self.problem.lanes.used_count] = state.Z.cols[:, old.rank : old.used_count]
        C[:, old.rank : self._rank] = residual_components(
            self.problem, state.objective.loss, state.Z, masks, self._rank - old.rank, rng
        )
        rows, cols = (side.constant @ old.bias(k) or 1.0 for k, side in enumerate(prior.penalties()))
        opening = self.schedule.opening(InitialEstimates(prior.spread, (rows, cols), False, self._pinned > 0))
        begun = self._begin(C, state.objective._replace(prior=opening))
        return AdaptiveState(**vars(replace(begun, iteration=state.iteration)), widest=self._rank)

    def _narrowed(self, state: AdaptiveState) -> AdaptiveState:
        """Without the dying components, if they are many. Their variances would blur the others."""
        prior, old = state.objective.prior, self.problem.lanes
        if not self._narrows or not isinstance(prior, LearnedPrior) or state.age < _SETTLED:
            return state
        strengths = prior.strengths()
        kept = np.flatnonzero(
            (strengths >= min(_DYING, strengths.max())) | (np.arange(old.rank) < self._pinned)
        )
        if len(kept) > (1 - _WORTH_DROPPING) * old.rank:
            return state
        log.info("The data supports fewer components: narrowing to rank %d.", len(kept))
        self._use(len(kept))
        order = np.r_[kept, old.rank : old.used_count]
        prior = prior.on_lanes(self.problem.lanes, order)
        begun = self._begin(
            self.problem.lanes.pad(state.Z.cols[:, order]), state.objective._replace(prior=prior)
        )
        return AdaptiveState(
            **vars(replace(begun, iteration=state.iteration)), widest=state.widest, age=state.age
        )

    def result(self, state: Any) -> Result:
        """A job that is stopped in the middle of a change asks this of the state before it."""
        results = self.results if state.objective.prior.lanes.rank == self._rank else self._former
        return results.result(state.Z, state.objective, state.rmse, state.value)

    def learned(self, state: Any) -> dict[str, Any]:
        return (
            super().learned(state) | {"rank": self._rank} | {name: getattr(state, name) for name in _PROGRESS}
        )

    def restore(self, record: dict[str, Any]) -> AdaptiveState:
        self._use(record.get("rank", self._most))
        progress = {name: record[name] for name in _PROGRESS if name in record}
        return AdaptiveState(**vars(super().restore(record)), **progress)
