"""A fit of implicit feedback: Hu, Koren and Volinsky (2008), with the penalty of Rendle et al. (2022)."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..._engine.sizes import Needs
from ..._engine.view import TimeCut, View
from ..._neighbors import Blend
from ..._options import Settings
from ..._solver.method import Result
from ..._solver.penalised.features import ridge_centres
from ..._solver.penalised.held_ranking import held_out_ndcg
from ..._solver.penalised.problem import PenalisedProblem
from ..._solver.schedule import ImplicitSchedule, Schedule
from ..._solver.terms.objective import Objective, SquaredLoss
from ..._solver.terms.ridge import ImplicitPrior, all_cells_weight
from ..._store.matrix import Matrix
from ..ledger import Ledger
from ..lists import Choice, choose_blend, make_blend, unsearched_blend
from ..lists.holdout import holding_out, implicit_view, latest_entries
from ..search.implicit import ImplicitSearch, first_candidate
from ..search.trials import Candidate, Trier
from .kind import Scored
from .penalised import PenalisedKind


class ImplicitKind(PenalisedKind):
    @classmethod
    def first_candidate(cls, settings: Settings, matrix: Matrix) -> Candidate:
        return first_candidate(settings, matrix)

    def choose(self, trial: Trier) -> Candidate:
        return ImplicitSearch(self.matrix, self.settings, trial).choose()

    def view(self, candidate: Candidate, needs: Needs, trial: bool) -> View:
        view = implicit_view(self.plain_view(needs), self.matrix, candidate.graded)
        return holding_out(view, self.matrix, self._cut) if trial else view

    @cached_property
    def _cut(self) -> TimeCut | None:
        return latest_entries(self.matrix, self.engine.client)

    def terms(
        self, candidate: Candidate, problem: PenalisedProblem, trial: bool
    ) -> tuple[Objective, Schedule]:
        assert candidate.zero_weight is not None
        all_cells = all_cells_weight(candidate.zero_weight, problem.masses)
        prior = ImplicitPrior(
            problem.lanes, problem.masses, candidate.ridge or 0.0, all_cells, centres=ridge_centres(problem)
        )
        schedule = ImplicitSchedule(prior, trial, self.settings.tol, zero_weight=candidate.zero_weight)
        return Objective(SquaredLoss(), prior, all_cells), schedule

    def score(self, candidate: Candidate, method: Any, state: Any, result: Result) -> Scored:
        score = super().score(candidate, method, state, result).score
        weighted = self.matrix.mean_weight is not None
        return Scored(score._replace(ndcg=held_out_ndcg(method.problem, state.Z, weighted)))

    def choose_lists(self, candidate: Candidate, ledger: Ledger) -> Choice:
        neighbors = self.settings.neighbors
        if ledger.anchor is None or (neighbors is False and self.matrix.times is None):
            return unsearched_blend(self.matrix, neighbors, self.workspace.init.model)
        # Only the best trial's columns were kept. One pass gives its rows back.
        best = ledger.scores[ledger.anchor.score].candidate
        method, start = self.method(best, ledger, trial=True), self.warm_start(best, ledger)
        assert start is not None
        factors = method.result(method.start(start, np.random.default_rng(self.settings.seed))).factors
        return choose_blend(self.engine, self.engine.view, factors, neighbors)

    def blend(self, result: Result, ledger: Ledger) -> Blend | None:
        return None if ledger.lists is None else make_blend(self.engine, result.factors, ledger.lists)
