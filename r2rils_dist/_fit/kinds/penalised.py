"""What the kinds with a penalty share: how a candidate becomes a problem, an objective and a schedule."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._engine.sizes import Needs
from ..._engine.view import LineUnits, View
from ..._ids import Ids
from ..._options import Settings
from ..._solver.lanes import Lanes
from ..._solver.method import Method, Result, Start
from ..._solver.penalised.features import GivenFeatures, add_ridge_features
from ..._solver.penalised.loop import Penalised
from ..._solver.penalised.problem import PenalisedProblem
from ..._solver.penalised.start import lifted
from ..._solver.schedule import Schedule
from ..._solver.terms.objective import Loss, Objective, SquaredLoss
from ..._store.matrix import Matrix
from ..diagnostics.survey import Survey
from ..diagnostics.units import units_of, variables
from ..ledger import Ledger
from ..search.noise import judged
from ..search.trials import Candidate, Score, held_share
from .kind import Kind, Scored, SideFeatures, finite

if TYPE_CHECKING:
    from ..._features import Features


class PenalisedKind(Kind):
    @abstractmethod
    def terms(
        self, candidate: Candidate, problem: PenalisedProblem, trial: bool
    ) -> tuple[Objective, Schedule]:
        """What is minimised, and how."""

    @classmethod
    def needs(cls, candidate: Candidate, settings: Settings, matrix: Matrix, features: SideFeatures) -> Needs:
        rows, cols = (1 + (side.width if side else 0) for side in features)
        return Needs(
            candidate.rank,
            features=(2 * rows, 2 * cols) if rows + cols > 2 else (0, 0),
            roots=settings.inner_tol is not None,
            weighted=candidate.graded or matrix.mean_weight is not None,
            tables=sum(side.nbytes for side in features if side is not None),
        )

    def method(self, candidate: Candidate, ledger: Ledger, trial: bool) -> Method:
        problem = self.problem(candidate, ledger, trial)
        return Penalised(problem, *self.terms(candidate, problem, trial), self.settings)

    def loss(self, candidate: Candidate, problem: PenalisedProblem) -> Loss:
        return SquaredLoss()

    def problem(self, candidate: Candidate, ledger: Ledger, trial: bool) -> PenalisedProblem:
        """The entries as the candidate sees them, with its features."""
        needs, problems = self._needs(candidate), self.workspace.problems
        view, biases = self.view(candidate, needs, trial), candidate.has_biases(self.settings)
        # Where each line of one side has a scale, a bias of the other side would have none.
        biased = (biases, biases) if view.units is None else (view.units.of_rows, not view.units.of_rows)
        lanes = Lanes(candidate.rank, biased, view.dtype)
        key = (view, biased, needs.features, candidate.features)
        if key in problems:
            return problems[key].with_lanes(lanes, needs)
        problems.clear()
        problem = PenalisedProblem(self.engine, view, lanes, needs)
        if any(needs.features):
            self.add_features(problem, candidate, ledger)
        problems[key] = problem
        return problem

    def add_features(self, problem: PenalisedProblem, candidate: Candidate, ledger: Ledger) -> None:
        add_ridge_features(problem, self.given_features())

    def given_features(self) -> tuple[GivenFeatures | None, GivenFeatures | None]:
        ids = self.matrix.row_ids, self.matrix.col_ids
        rows, cols = (
            GivenFeatures(side.width, partial(_encoded, side, own)) if side else None
            for side, own in zip(self.workspace.features, ids, strict=True)
        )
        return rows, cols

    def view(self, candidate: Candidate, needs: Needs, trial: bool) -> View:
        """That of explicit values."""
        matrix, settings = self.matrix, self.settings
        units, scale = self._units() if candidate.standardised else (None, matrix.values.std)
        return replace(
            self.plain_view(needs),
            shift=matrix.values.mean if candidate.has_biases(settings) else 0.0,
            scale=scale,
            units=units,
            weight_unit=matrix.mean_weight,
            held_share=held_share(matrix, settings.rank) if trial else 0.0,
        )

    def plain_view(self, needs: Needs) -> View:
        return View(
            np.dtype(f"f{needs.itemsize}"), seed=self.settings.seed, transposed=self.matrix.transposed
        )

    def survey(self) -> Survey:
        """The values by variable. If no pass has been made, the blocks are read as a trial will want them."""
        if self.engine.extra_sum is None and self.engine.plan is None:
            first = Candidate("learned", 1, None)
            needs = self._needs(first)
            self.engine.plan_for(self.view(first, needs, True), needs)
        survey: Survey = self.engine.require_extra_sum()
        return survey if self.settings.standardize else variables(survey)

    def warm_start(self, candidate: Candidate, ledger: Ledger) -> Start | None:
        source, start = ledger.anchored(candidate)
        if source is None:
            return None
        if source.kind == "exact" or source.biases != candidate.biases:
            return Start(V=start.V).at_rank(candidate.rank, self.settings.seed)
        return self.continued(candidate, source, start)

    def continued(self, candidate: Candidate, source: Candidate, start: Start) -> Start:
        """The start that a trial in the same units has left."""
        weaker = source.ridge is None or (candidate.ridge or 0.0) < source.ridge
        start = start.at_rank(candidate.rank, self.settings.seed)
        V = lifted(np.asarray(start.V), candidate.rank) if weaker else start.V
        return Start(V=V, col_bias=start.col_bias)

    def score(self, candidate: Candidate, method: Any, state: Any, result: Result) -> Scored:
        view, rmse, noise = self.engine.view, math.nan, None
        if view.held_share and view.implicit:
            rmse = method.held_out_rmse(state)
        elif view.held_share:
            rmse, noise = judged(candidate, method.residuals(state), view, state.rmse, self.engine.extra_sum)
        rmse = finite(state.rmse if math.isnan(rmse) else rmse)
        return Scored(Score(candidate, rmse, state.rmse, result.ridge, noise=noise))

    def _needs(self, candidate: Candidate) -> Needs:
        needs = self.needs(candidate, self.settings, self.matrix, self.workspace.features)
        return needs._replace(validated=self.workspace.validated)

    def _units(self) -> tuple[LineUnits, float]:
        if self.workspace.units is None:
            self.workspace.units = units_of(self.survey(), self.matrix.values.mean)
        return self.workspace.units


def _encoded(features: Features, ids: Ids, lines: slice) -> np.ndarray:
    return features.encoded(ids.take(np.arange(lines.start, lines.stop)))
