"""The default fit of explicit values, under priors that it learns."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.sizes import PATTERN, Needs
from ..._options import Settings
from ..._solver.adaptive_rank import AdaptiveRank, RankRange, first_rank
from ..._solver.method import Method, Result, Start
from ..._solver.penalised.features import add_features, regressions
from ..._solver.penalised.loop import pattern_basis
from ..._solver.penalised.problem import PenalisedProblem
from ..._solver.product_svd import product_svd, sides
from ..._solver.schedule import LearnedSchedule, Schedule
from ..._solver.terms.learned import LearnedPrior
from ..._solver.terms.objective import Objective
from ..._store.matrix import Matrix
from ..diagnostics.units import ways_to_try
from ..ledger import Ledger
from ..search.learned import LearnedSearch, worth_a_pattern
from ..search.trials import Candidate, Trier
from .kind import Scored, SideFeatures
from .penalised import PenalisedKind

_ABOVE_THE_NOISE = 10  # a component's root mean square, against the noise's when it collapsed
_EARLY = 0.65  # a trial ends before its weak components have grown, so they are held against less noise


class LearnedKind(PenalisedKind):
    @classmethod
    def first_candidate(cls, settings: Settings, matrix: Matrix) -> Candidate:
        return Candidate(
            "learned", first_rank(matrix, settings.rank or 1), None, ("pattern",) * worth_a_pattern(matrix)
        )

    @classmethod
    def needs(cls, candidate: Candidate, settings: Settings, matrix: Matrix, features: SideFeatures) -> Needs:
        common, given = 1 + (PATTERN + 1) * ("pattern" in candidate.features), "given" in candidate.features
        rows, cols = (common + (side.width if side and given else 0) for side in features)
        return super().needs(candidate, settings, matrix, features)._replace(features=(rows, cols))

    def choose(self, trial: Trier) -> Candidate:
        standardize, workspace = self.settings.standardize, self.workspace
        ways = ways_to_try(self.survey()) if standardize is None else (standardize,)
        given = any(side is not None and side.width for side in workspace.features)
        return LearnedSearch(self.matrix, self.settings, trial, ways, given, workspace.init.pattern).choose()

    def method(self, candidate: Candidate, ledger: Ledger, trial: bool) -> Method:
        """The trials share the first one's features, of which a later one uses fewer."""
        loaded = candidate.features
        if trial and candidate.biases is None:
            loaded = next((s.candidate.features for s in ledger.scores if math.isfinite(s.rmse)), loaded)

        source, start = ledger.anchored(candidate)
        brief = trial and source is not None and bool(start.learned) and candidate.features != loaded

        def set_up(rank: int) -> tuple[PenalisedProblem, Objective, Schedule]:
            problem = self.problem(candidate._replace(rank=rank, features=loaded), ledger, trial)
            objective, schedule = self.terms(candidate, problem, trial)
            return problem, objective, replace(schedule, brief=brief)

        return AdaptiveRank(
            set_up, self.settings, self._ranks(candidate, ledger), self.workspace.shortfalls.append
        )

    def _ranks(self, candidate: Candidate, ledger: Ledger) -> RankRange:
        """It starts at the rank of the fit that it goes on with, or else at one for the matrix's size."""
        given, record = self.workspace.init.start, ledger.anchored(candidate)[1].learned
        pinned = 0 if given.V is None or given.col_bias is None else given.V.shape[1]
        first = (
            record.get("rank", candidate.rank) if record else first_rank(self.matrix, candidate.rank, pinned)
        )
        return RankRange(first, candidate.rank, pinned)

    def given_start(self, candidate: Candidate) -> Start:
        return self.workspace.init.start

    def add_features(self, problem: PenalisedProblem, candidate: Candidate, ledger: Ledger) -> None:
        given = self.given_features() if "given" in candidate.features else (None, None)
        basis = pattern_basis(ledger.run, ledger.anchor and ledger.anchor.start.learned)
        add_features(problem, "pattern" in candidate.features, basis, given, self.settings.seed)

    def terms(
        self, candidate: Candidate, problem: PenalisedProblem, trial: bool
    ) -> tuple[Objective, LearnedSchedule]:
        used = ("pattern" in candidate.features, "given" in candidate.features)
        prior = LearnedPrior(problem.lanes, problem.masses, regressions(problem, *used))
        schedule = LearnedSchedule(prior, trial, self.settings.tol, self.settings.inner_tol)
        return Objective(self.loss(candidate, problem), prior), schedule

    def continued(self, candidate: Candidate, source: Candidate, start: Start) -> Start:
        return start

    def score(self, candidate: Candidate, method: Any, state: Any, result: Result) -> Scored:
        score, view = super().score(candidate, method, state, result).score, self.engine.view
        prior = state.objective.prior
        supported = method.results.supported_rank(state.Z, state.objective, _EARLY * state.rmse / view.scale)
        score = score._replace(effective_rank=supported, spread=prior.spread * view.scale)
        if not prior.collapsed:
            return Scored(score, method.learned(state))
        scale = view.scale if view.units is None else math.sqrt(np.mean(view.units.scale**2))
        sizes, directions = product_svd(*sides(result.factors, biases=True))
        exact_rank = int(np.count_nonzero(sizes > _ABOVE_THE_NOISE * math.sqrt(prior.noise) * scale))
        return Scored(score._replace(exact_rank=exact_rank), method.learned(state), directions)
