"""From the solver's lanes to factors in the data's unit, and the objective that goes with them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._engine.passes import error_in_own_units
from ..._engine.sizes import PATTERN
from ..factors import Factors
from ..fitted import ColumnUnits, FittedObjective, Side
from ..method import Result
from ..objectives.protocol import Objective
from ..settings import Settings
from .balance import component_sizes
from .features import left_vectors
from .problem import NO_LIMITS, Pair, PenalisedProblem
from .tall import runs_of


class Answers:
    def __init__(self, problem: PenalisedProblem, settings: Settings) -> None:
        self.problem, view, values = problem, problem.view, problem.engine.matrix.values
        clipped = settings.clip and settings.ridge != 0 and view.units is None and not view.implicit
        low, high = ((limit - view.shift) / view.scale for limit in (values.low, values.high))
        self.limits = (low, high) if clipped else NO_LIMITS

    def final(self, Z: Pair, objective: Objective, value: float) -> Result:
        problem = self.problem
        rmse = problem.rmse(Z, self.limits)
        supported = self.supported_rank(Z, objective, rmse)
        if problem.view.units is None:
            rmse *= problem.view.scale
        else:
            rmse = error_in_own_units(problem.engine, Z.rows, Z.cols, problem.error_mask)
        return self.result(Z, objective, rmse, value)._replace(effective_rank=supported)

    def supported_rank(self, Z: Pair, objective: Objective, rmse: float) -> int:
        """``rmse`` is the training error, in the solver's unit."""
        problem, sizes = self.problem, component_sizes(self.problem, Z)
        reach = sum(math.sqrt(side.size / problem.total) for side in problem.masses)
        # The factors have fitted some of the noise: about as much as they have unknowns.
        unknowns = sum(
            side.lines @ np.minimum(side.mass, problem.lanes.used_count) for side in problem.masses
        )
        noise = rmse / math.sqrt(1 - min(unknowns / problem.total, 0.5))
        return objective.supported(sizes, max(noise * reach, 1e-5 * sizes[0]))

    def result(self, Z: Pair, objective: Objective, rmse: float, value: float) -> Result:
        fitted = self._fitted(objective)
        if objective.learns:
            fitted = replace(
                fitted, rows=self._with_lines(0, fitted.rows), cols=self._with_lines(1, fitted.cols)
            )
        P, row_bias = self._side(fitted, Z.rows.gather(), self.problem.mass.rows.gather())
        Q, col_bias = self._side(fitted.transposed(), Z.cols, self.problem.mass.cols)
        factors = Factors(P, Q, row_bias, col_bias, fitted.mean)
        return Result(factors, rmse, value, fitted=fitted, ridge=objective.nominal_ridge)

    def columns(self, C: np.ndarray, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
        return self._side(self._fitted(objective).transposed(), C, self.problem.mass.cols)

    def _fitted(self, objective: Objective) -> FittedObjective:
        view, (*sides, noise) = self.problem.view, objective.fitted()
        for k, gram in enumerate(self.problem.feature_grams if objective.learns else ()):
            # The mean line moves into the other side's biases, if it has any.
            average = gram[0] @ sides[k].coefficients / gram[0, 0] * self.problem.lanes.biased[1 - k]
            sides[k] = replace(sides[k], average=average)
        if (units := view.units) is not None:
            k = int(not units.of_rows)
            relative = ColumnUnits(units.centre - view.shift, units.scale / view.scale, units.low, units.high)
            sides[k] = replace(sides[k], units=relative)
        matrix = self.problem.engine.matrix
        weight_unit = 1.0 if matrix.mean_weight is None else matrix.mean_weight * matrix.weight_unit
        return FittedObjective(
            sides[0],
            sides[1],
            view.shift,
            view.scale,
            noise,
            weight_unit,
            view.implicit,
            objective.unobserved,
            view.graded_from,
        )

    def _with_lines(self, k: int, side: Side) -> Side:
        """A learned prior with its arrays over the lines."""
        problem, gram, basis = self.problem, self.problem.feature_grams[k], None
        assert problem.features is not None
        if problem.pattern is not None:
            basis = problem.pattern.basis
            if k == 0:
                basis = problem.rows.map(
                    left_vectors, PATTERN, problem.features.rows, problem.pattern.whitening
                ).gather()
        mass = (problem.mass.cols if k else problem.mass.rows.gather())[:, 0]
        given = len(gram) - 1 - (PATTERN + 1) * (basis is not None)
        return replace(side, mass=mass, basis=basis, given=given)

    def _side(
        self, fitted: FittedObjective, Z: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A line without entries gets zeros, as an unknown id does."""
        lanes, dtype, units = self.problem.lanes, self._dtype(), fitted.rows.units
        factors, biases = np.empty((len(Z), lanes.rank), dtype), np.empty(len(Z), dtype)
        for run in runs_of(Z):
            own = None if units is None else ColumnUnits(*(array[run] for array in units))
            factors[run], biases[run] = fitted.to_model(lanes.unpadded(Z[run]).astype(dtype, copy=False), own)
        empty = mass[:, 0] == 0
        factors[empty], biases[empty] = 0, 0
        return factors, biases

    def _dtype(self) -> np.dtype:
        """That of the fit, unless the data's unit needs a wider one."""
        view = self.problem.view
        scales, far = np.array([view.scale]), False
        if view.units is not None:
            scales = view.units.scale
            far = bool((np.abs(view.units.centre - view.shift) > 100 * scales).any())
        return view.dtype if 1e-15 < scales.min() <= scales.max() < 1e15 and not far else np.dtype(np.float64)
