"""The paper's Algorithm 1, which has no penalty, no biases and no weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.sizes import Needs
from ..._options import Settings
from ..._solver.method import Method, Result, Start
from ..._store.matrix import Matrix
from ..ledger import Ledger
from ..search.exact import exact_candidate, fits_exactly
from ..search.ridge import RidgeSearch
from ..search.trials import TRIAL_ITERATIONS, Candidate, Score, Trier, held_share
from .kind import Kind, Scored, SideFeatures, finite

_TRIAL_TOL = 5e-4


class ExactKind(Kind):
    """A search tries it without the weights, which make no difference to an exact fit."""

    same_minimum = 1e-6

    @classmethod
    def first_candidate(cls, settings: Settings, matrix: Matrix) -> Candidate:
        return exact_candidate(settings.rank or 1)

    @classmethod
    def needs(cls, candidate: Candidate, settings: Settings, matrix: Matrix, features: SideFeatures) -> Needs:
        return Needs.of_algorithm_one(candidate.rank)

    def choose(self, trial: Trier) -> Candidate:
        if self.settings.rank is not None:
            return exact_candidate(self.settings.rank)
        return RidgeSearch(self.matrix, self.settings, trial, standardised=False).choose()

    def method(self, candidate: Candidate, ledger: Ledger, trial: bool) -> Method:
        self.workspace.problems.clear()
        settings = self.settings
        if not trial:
            return self.solver(settings, candidate.rank, 0.0)
        settings = replace(settings, tol=_TRIAL_TOL, max_iter=min(settings.max_iter, TRIAL_ITERATIONS))
        return self.solver(settings, candidate.rank, held_share(self.matrix, settings.rank))

    def solver(self, settings: Settings, rank: int, held_share: float) -> Method:
        from ..._solver.safeguard.guarded import exact_method

        return exact_method(self.engine, settings, rank, held_share)

    def warm_start(self, candidate: Candidate, ledger: Ledger) -> Start | None:
        (source, start), directions = ledger.anchored(candidate), ledger.directions
        continues = source is not None and source.kind == "exact"
        if not continues and directions is not None and directions.shape[1] >= candidate.rank:
            return Start(V=np.ascontiguousarray(np.asarray(directions)[:, : candidate.rank]))
        return None if source is None else Start(V=start.V).at_rank(candidate.rank, self.settings.seed)

    def score(self, candidate: Candidate, method: Any, state: Any, result: Result) -> Scored:
        rmse = method.held_out_rmse(state) if self.engine.view.held_share else result.rmse
        return Scored(Score(candidate, finite(rmse), result.rmse, 0.0))

    def leads(self, score: Score, anchor: Score) -> bool:
        """It must earn that from a learned prior.

        A plain ridge need not: on very sparse data, a learned prior that starts from it ends better.
        """
        if anchor.candidate.kind == "learned":
            return anchor.exact_rank is not None or fits_exactly(score, self.matrix)
        return super().leads(score, anchor)
