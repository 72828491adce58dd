"""The kinds of fit under the robust loss. Strays set none of their centres, scales and ranges."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._engine.sizes import Needs
from ..._engine.view import LineUnits, View
from ..._options import Settings
from ..._solver.method import Method, Result
from ..._solver.penalised.problem import PenalisedProblem
from ..._solver.penalised.residuals import ranges_without_strays
from ..._solver.terms.objective import Loss
from ..._solver.terms.robust import RobustLoss
from ..._store.matrix import Matrix
from ..diagnostics.bulk import Bulk, bulk_survey
from ..diagnostics.long_tail import has_far_values
from ..diagnostics.survey import Survey
from ..diagnostics.units import units_of, variables
from ..search.loss import robust_wins
from ..search.trials import Candidate, KindName, Score
from .exact import ExactKind
from .kind import Kind, Scored, SideFeatures, Workspace
from .learned import LearnedKind
from .penalised import PenalisedKind
from .ridge import RidgeKind

log = logging.getLogger("r2rils_dist.solver")


class _Values:
    """The surveys of the values with and without the strays, each made once for all robust kinds."""

    def __init__(self, workspace: Workspace) -> None:
        self._plain = LearnedKind(workspace)

    @cached_property
    def whole(self) -> Survey:
        self._plain.survey()
        return self._plain.engine.require_extra_sum()  # type: ignore[no-any-return]

    @cached_property
    def bulk(self) -> Bulk:
        return bulk_survey(self._plain.engine, self.whole)


class _Robust(Kind):
    def __init__(self, workspace: Workspace, values: _Values) -> None:
        super().__init__(workspace)
        self._values, self.matrix = values, replace(self.matrix, values=values.bulk.values)

    def leads(self, score: Score, anchor: Score) -> bool:
        if anchor.candidate.loss == "robust":
            return super().leads(score, anchor)
        return anchor.noise is None or anchor.noise.errors is None or robust_wins(score, anchor)


class _RobustPenalised(_Robust, PenalisedKind):
    @classmethod
    def needs(cls, candidate: Candidate, settings: Settings, matrix: Matrix, features: SideFeatures) -> Needs:
        """A block's working values take as much memory as its weights would."""
        return super().needs(candidate, settings, matrix, features)._replace(weighted=True)

    def loss(self, candidate: Candidate, problem: PenalisedProblem) -> Loss:
        view, bulk = problem.view, self._values.bulk
        mean = 0.0 if view.units else (self.matrix.values.mean - view.shift) / view.scale
        return RobustLoss.opening(mean, bulk.reach(candidate.standardised), bulk.piled)

    def survey(self) -> Survey:
        survey = self._values.bulk.survey
        return survey if self.settings.standardize else variables(survey)

    @cached_property
    def _own_units(self) -> tuple[LineUnits, float]:
        """With the ranges of all values, which ``finish`` narrows."""
        (units, scale), whole = units_of(self.survey(), self.matrix.values.mean), self._values.whole
        low, high = (whole if whole.of_rows == units.of_rows else whole.across or whole).ranges()
        return replace(units, low=low, high=high), scale

    def _units(self) -> tuple[LineUnits, float]:
        return self._own_units

    def score(self, candidate: Candidate, method: Any, state: Any, result: Result) -> Scored:
        scored = super().score(candidate, method, state, result)
        spread, noise = scored.score.spread, scored.score.noise
        if noise is not None and self._values.bulk.piled and not has_far_values(self._values.whole):
            noise = noise._replace(errors=None)  # it cannot win: beside a pile, all values are a heavy tail
        # The start's spread counts the clipped strays, and against it the noise would seem to have collapsed.
        spread = spread and min(spread, self.engine.view.scale)
        return scored._replace(score=scored.score._replace(spread=spread, noise=noise))

    def finish(self, method: Any, state: Any) -> Result:
        result, view = super().finish(method, state), self.engine.view
        ranges = ranges_without_strays(method.problem, state.Z, state.objective.loss.threshold)
        log.info("The robust loss took weight from %.1f %% of the entries.", 100 * ranges.lost)
        supported = method.results.supported_rank(state.Z, state.objective, state.rmse / view.scale)
        if not math.isfinite(result.rmse):  # a stray's square overflows in float32
            result = result._replace(rmse=state.rmse)
        return self._narrowed(result, view, ranges.low, ranges.high)._replace(effective_rank=supported)

    def _narrowed(self, result: Result, view: View, low: np.ndarray, high: np.ndarray) -> Result:
        """With these ranges to clip to, which are in the solver's unit."""
        values, units, fitted = self.matrix.values, view.units, result.fitted
        assert fitted is not None
        whole = units or LineUnits(False, *(np.array([x]) for x in (view.shift, view.scale, *values[2:])))
        filled = low <= high
        if not filled.any():
            return result._replace(values=values)
        low, high = (
            np.where(filled, _snapped(whole.centre + whole.scale * np.where(filled, x, 0), whole), old)
            for x, old in ((low, whole.low), (high, whole.high))
        )
        if units is not None:
            name = "rows" if units.of_rows else "cols"
            side = getattr(fitted, name)
            sides: Any = {name: replace(side, units=side.units._replace(low=low, high=high))}
            fitted = replace(fitted, **sides)
        values = values._replace(low=float(low[filled].min()), high=float(high[filled].max()))
        return result._replace(fitted=fitted, values=values)


def _snapped(limits: np.ndarray, whole: LineUnits) -> np.ndarray:
    """Within the range of all values, and at its end where only the solver's rounding sets them apart."""
    rounding = 1e-6 * (np.abs(limits - whole.centre) + whole.scale)
    return np.where(
        limits < whole.low + rounding, whole.low, np.where(limits > whole.high - rounding, whole.high, limits)
    )


class _RobustLearned(_RobustPenalised, LearnedKind):
    pass


class _RobustRidge(_RobustPenalised, RidgeKind):
    pass


class _RobustExact(_Robust, ExactKind):
    def solver(self, settings: Settings, rank: int, held_share: float) -> Method:
        from ..._solver.trimmed import Trimmed

        return Trimmed(self.engine, settings, rank, held_share, math.hypot(*self.matrix.values[:2]))

    def finish(self, method: Any, state: Any) -> Result:
        share = 100 * state.strays.number / self.matrix.n_entries
        log.info("The robust loss took all weight from %.1f %% of the entries.", share)
        return super().finish(method, state)._replace(values=self.matrix.values)


def robust_kinds(workspace: Workspace) -> dict[KindName, Kind]:
    """This surveys the values, in two passes or three."""
    values = _Values(workspace)
    return {
        "exact": _RobustExact(workspace, values),
        "ridge": _RobustRidge(workspace, values),
        "learned": _RobustLearned(workspace, values),
    }
