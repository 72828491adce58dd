"""A fit of explicit values under one ridge."""

from __future__ import annotations

import math

from ..._engine.sizes import Needs
from ..._options import Settings
from ..._solver.penalised.features import ridge_centres
from ..._solver.penalised.problem import PenalisedProblem
from ..._solver.schedule import STRONG_RIDGE, RidgeSchedule, Schedule
from ..._solver.terms.objective import Objective
from ..._solver.terms.ridge import RidgePrior
from ..._store.matrix import Matrix
from ..search.ridge import FIRST_RIDGE, RidgeSearch
from ..search.trials import Candidate, Trier
from .kind import SideFeatures
from .penalised import PenalisedKind

# Below this ridge, measured against the size of the entries, float32 cannot resolve the penalty.
_FLOAT32_RIDGE = 2e-3


class RidgeKind(PenalisedKind):
    @classmethod
    def first_candidate(cls, settings: Settings, matrix: Matrix) -> Candidate:
        ridge = FIRST_RIDGE if settings.ridge is None else settings.ridge
        return Candidate("ridge", settings.rank or 1, ridge, standardised=bool(settings.standardize))

    @classmethod
    def needs(cls, candidate: Candidate, settings: Settings, matrix: Matrix, features: SideFeatures) -> Needs:
        needs, ridge, values = (
            super().needs(candidate, settings, matrix, features),
            candidate.ridge,
            matrix.values,
        )
        if ridge is None or ridge >= STRONG_RIDGE:
            return needs
        size = (
            1.0 if candidate.has_biases(settings) else math.hypot(values.mean, values.std) / (values.std or 1)
        )
        return needs._replace(itemsize=8 if ridge < _FLOAT32_RIDGE * size else 4, roots=True)

    def choose(self, trial: Trier) -> Candidate:
        settings = self.settings
        if settings.rank is not None and settings.ridge is not None:
            return self.first_candidate(settings, self.matrix)
        return RidgeSearch(self.matrix, settings, trial, bool(settings.standardize)).choose()

    def terms(
        self, candidate: Candidate, problem: PenalisedProblem, trial: bool
    ) -> tuple[Objective, Schedule]:
        prior = RidgePrior(
            problem.lanes, problem.masses, candidate.ridge or 0.0, centres=ridge_centres(problem)
        )
        schedule = RidgeSchedule(prior, trial, self.settings.tol, self.settings.inner_tol)
        return Objective(self.loss(candidate, problem), prior), schedule
