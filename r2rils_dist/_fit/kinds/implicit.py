"""A fit of implicit feedback: Hu, Koren and Volinsky (2008), with the penalty of Rendle et al. (2022)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..._engine.sizes import Needs
from ..._engine.view import View
from ..._options import Settings
from ..._solver.method import Result
from ..._solver.penalised.held_ranking import held_out_ndcg
from ..._solver.penalised.problem import PenalisedProblem
from ..._solver.schedule import ImplicitSchedule, Schedule
from ..._solver.terms.objective import Objective, SquaredLoss
from ..._solver.terms.ridge import ImplicitPrior, all_cells_weight
from ..._store.matrix import Matrix
from ..search.implicit import ImplicitSearch, first_candidate, held_sample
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
        share, rows = held_sample(self.matrix) if trial else (0.0, 1.0)
        view = replace(self.plain_view(needs), implicit=True, held_share=share, held_rows=rows)
        return (
            replace(view, graded_from=self.matrix.values.low, weight_unit=1.0) if candidate.graded else view
        )

    def terms(
        self, candidate: Candidate, problem: PenalisedProblem, trial: bool
    ) -> tuple[Objective, Schedule]:
        assert candidate.zero_weight is not None
        all_cells = all_cells_weight(candidate.zero_weight, problem.masses)
        prior = ImplicitPrior(problem.lanes, problem.masses, candidate.ridge or 0.0, all_cells)
        schedule = ImplicitSchedule(prior, trial, self.settings.tol, zero_weight=candidate.zero_weight)
        return Objective(SquaredLoss(), prior, all_cells), schedule

    def score(self, candidate: Candidate, method: Any, state: Any, result: Result) -> Scored:
        score = super().score(candidate, method, state, result).score
        return Scored(score._replace(ndcg=held_out_ndcg(method.problem, state.Z)))
