"""From a candidate to the method that fits it: its view of the entries, its objective and its memory."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from .._engine.engine import Engine
from .._engine.sizes import Needs
from .._engine.view import LineUnits, View
from .._ids import Ids
from .._solver.lanes import Lanes
from .._solver.method import Method
from .._solver.penalised.features import GivenFeatures, add_features, regressions
from .._solver.penalised.loop import Penalised
from .._solver.penalised.problem import PenalisedProblem
from .._solver.settings import Settings
from .._solver.terms.implicit import ImplicitObjective
from .._solver.terms.learned import LearnedObjective
from .._solver.terms.protocol import Objective
from .._solver.terms.ridge import RidgeObjective
from .diagnostics.survey import Survey
from .diagnostics.units import units_of, variables
from .needs import SideFeatures, has_biases, is_exact, needs_of
from .search.implicit import held_sample
from .search.trials import Candidate, held_share

if TYPE_CHECKING:
    from .._features import Features

log = logging.getLogger("r2rils_dist.solver")


class Methods:
    """The last problem is kept, since the trials of a search mostly share theirs."""

    def __init__(self, engine: Engine, settings: Settings, features: SideFeatures, validated: bool) -> None:
        self._engine, self._settings, self._features, self._validated = engine, settings, features, validated
        self._last: tuple[tuple[object, ...], PenalisedProblem] | None = None

    @property
    def has_given(self) -> bool:
        return any(side is not None and side.width for side in self._features)

    def survey(self, first: Candidate) -> Survey:
        """If no pass has been made, the blocks are read as the ``first`` trial will want them."""
        if self._engine.extra_sum is None and self._engine.plan is None:
            needs = self._needs(first)
            self._engine.plan_for(self._view(first._replace(standardised=False), needs, True), needs)
        survey: Survey = self._engine.require_extra_sum()
        return survey if self._settings.standardize else variables(survey)

    @cached_property
    def _units(self) -> tuple[LineUnits, float]:
        units, scale = units_of(self.survey(Candidate(1, None)), self._engine.matrix.values.mean)
        return units, scale

    def of(
        self,
        candidate: Candidate,
        settings: Settings,
        trial: bool,
        loaded: tuple[str, ...],
        basis: np.ndarray | None,
    ) -> Method:
        """The problem has the features ``loaded``, of which the candidate may use fewer.

        ``basis`` is that of the pattern features, if an earlier fit has found it.
        """
        engine, matrix = self._engine, self._engine.matrix
        if is_exact(candidate, settings, matrix):
            from .._solver.safeguard.guarded import exact_method

            self._last = None
            return exact_method(
                engine, settings, candidate.rank, held_share(matrix, self._settings.rank) * trial
            )
        problem = self._problem(candidate._replace(features=loaded), trial, basis)
        return Penalised(problem, self._objective(candidate, problem), settings, trial)

    def _problem(self, candidate: Candidate, trial: bool, basis: np.ndarray | None) -> PenalisedProblem:
        engine, matrix, needs = self._engine, self._engine.matrix, self._needs(candidate)
        view, biases = self._view(candidate, needs, trial), has_biases(candidate, self._settings)
        # Where each line of one side has a scale, a bias of the other side would have none.
        biased = (biases, biases) if view.units is None else (view.units.of_rows, not view.units.of_rows)
        lanes = Lanes(candidate.rank, biased, view.dtype)
        key = (view, lanes, needs, candidate.features)
        if self._last is not None and self._last[0] == key:
            engine.plan_for(view, needs)
            return self._last[1]
        self._last = None
        problem = PenalisedProblem(engine, view, lanes, needs)
        if candidate.ridge is None:
            rows, cols = (
                GivenFeatures(side.width, partial(_encoded, side, ids))
                if side and "given" in candidate.features
                else None
                for side, ids in zip(self._features, (matrix.row_ids, matrix.col_ids), strict=True)
            )
            add_features(problem, "pattern" in candidate.features, basis, (rows, cols), self._settings.seed)
        self._last = key, problem
        return problem

    def _needs(self, candidate: Candidate) -> Needs:
        needs = needs_of(candidate, self._settings, self._engine.matrix, self._features)
        return needs._replace(validated=self._validated)

    def _view(self, candidate: Candidate, needs: Needs, trial: bool) -> View:
        matrix, settings = self._engine.matrix, self._settings
        view = View(np.dtype(f"f{needs.itemsize}"), seed=settings.seed, transposed=matrix.transposed)
        if settings.implicit:
            share, rows = held_sample(matrix) if trial else (0.0, 1.0)
            view = replace(view, implicit=True, held_share=share, held_rows=rows)
            return replace(view, graded_from=matrix.values.low, weight_unit=1.0) if candidate.graded else view
        units, scale = self._units if candidate.standardised else (None, matrix.values.std)
        return replace(
            view,
            shift=matrix.values.mean if has_biases(candidate, settings) else 0.0,
            scale=scale,
            units=units,
            weight_unit=matrix.mean_weight,
            held_share=held_share(matrix, settings.rank) if trial else 0.0,
        )

    def _objective(self, candidate: Candidate, problem: PenalisedProblem) -> Objective:
        lanes, masses, ridge = problem.lanes, problem.masses, candidate.ridge
        if ridge is None:
            used = ("pattern" in candidate.features, "given" in candidate.features)
            return LearnedObjective(lanes, masses, regressions(problem, *used))
        if candidate.zero_weight is not None:
            return ImplicitObjective(lanes, masses, ridge, candidate.zero_weight)
        return RidgeObjective(lanes, masses, ridge, ridge)


def _encoded(features: Features, ids: Ids, lines: slice) -> np.ndarray:
    return features.encoded(ids.take(np.arange(lines.start, lines.stop)))
