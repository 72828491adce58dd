"""From the solver's lanes to factors in the data's unit, and the objective that goes with them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._engine.passes import error_in_own_units
from ..._engine.rows import RowFactor, flat, saved_form
from ..._engine.sizes import PATTERN
from ..._folders.tall import HELD_BYTES, Tall
from ..._options import Settings
from ..factors import Factors
from ..fitted import ColumnUnits, FittedObjective, Side
from ..lanes import Lanes
from ..method import Result
from ..terms.objective import Objective
from .balance import component_sizes
from .features import left_vectors
from .problem import NO_LIMITS, Pair, PenalisedProblem
from .residuals import Sampled, sampled_residuals
from .tall import slices_of


class ResultBuilder:
    """Makes a ``Result`` of an iterate. ``limits`` are those of a prediction, in the solver's unit."""

    def __init__(self, problem: PenalisedProblem, settings: Settings) -> None:
        self.problem, view, values = problem, problem.view, problem.engine.matrix.values
        clipped = settings.clip and settings.ridge != 0 and view.units is None and not view.implicit
        low, high = ((limit - view.shift) / view.scale for limit in (values.low, values.high))
        self.limits = (low, high) if clipped else NO_LIMITS
        self._row_units: RowFactor | None = None

    def final(self, Z: Pair, objective: Objective, value: float) -> Result:
        problem = self.problem
        rmse = problem.rmse(Z, self.limits)
        supported = self.supported_rank(Z, objective, rmse)
        if problem.view.units is None:
            rmse *= problem.view.scale
        else:
            rmse = error_in_own_units(problem.engine, Z.rows, Z.cols, problem.error_mask)
        return settled(self.result(Z, objective, rmse, value))._replace(effective_rank=supported)

    def supported_rank(self, Z: Pair, objective: Objective, rmse: float) -> int:
        """``rmse`` is the training error, in the solver's unit."""
        problem, sizes = self.problem, component_sizes(self.problem, Z)
        reach = sum(math.sqrt(side.size / problem.total) for side in problem.masses)
        # The factors have fitted some of the noise: about as much as they have unknowns.
        unknowns = sum(
            side.lines @ np.minimum(side.mass, problem.lanes.used_count) for side in problem.masses
        )
        noise = rmse / math.sqrt(1 - min(unknowns / problem.total, 0.5))
        return objective.prior.supported(sizes, max(noise * reach, 1e-5 * sizes[0]))

    def result(self, Z: Pair, objective: Objective, rmse: float, value: float) -> Result:
        """Where the rows are on their workers, its arrays over them are made only when they are read."""
        fitted = self._fitted(objective)
        P, row_bias = self._rows(fitted, Z.rows)
        Q, col_bias = self._columns(fitted, Z.cols)
        factors = Factors(P, Q, row_bias, col_bias, fitted.mean)
        return Result(factors, rmse, value, fitted=fitted, ridge=objective.prior.ridge)

    def residuals(self, Z: Pair, objective: Objective) -> Sampled:
        """The held-out error, with samples of the residuals."""
        return sampled_residuals(self.problem, Z, objective.prior.fitted(), self.limits)

    def _fitted(self, objective: Objective) -> FittedObjective:
        view, matrix, fitted = self.problem.view, self.problem.engine.matrix, objective.prior.fitted()
        sides = [
            self._with_lines(k, side, fitted.weight_unit) for k, side in enumerate((fitted.rows, fitted.cols))
        ]
        if (units := view.units) is not None:
            k = int(not units.of_rows)
            relative = ColumnUnits(units.centre - view.shift, units.scale / view.scale, units.low, units.high)
            sides[k] = replace(sides[k], units=relative)
        weight_unit = 1.0 if matrix.mean_weight is None else matrix.mean_weight * matrix.weight_unit
        return replace(
            fitted,
            rows=sides[0],
            cols=sides[1],
            shift=view.shift,
            scale=view.scale,
            weight_unit=weight_unit * fitted.weight_unit,
            implicit=view.implicit,
            unobserved=objective.all_cells,
            graded_from=view.graded_from,
            threshold=objective.loss.threshold,
        )

    def _with_lines(self, k: int, side: Side, weight_unit: float) -> Side:
        """With what it needs of each line: the basis of the pattern features, and the mass for error bars."""
        problem, basis, mass = self.problem, None, None
        if side.coefficients is None or problem.features is None:
            return side
        if problem.pattern is not None:
            basis = problem.pattern.basis
            if k == 0:
                args = problem.features.rows, problem.pattern.whitening
                basis = problem.rows.map(left_vectors, PATTERN, *args, dtype=basis.dtype).array()
        if side.information is not None:
            rows = None if k else problem.rows.map(_divided, 1, problem.mass.rows, weight_unit)
            mass = flat(problem.mass.cols / weight_unit if rows is None else rows.array())
        given = len(side.coefficients) - 1 - (PATTERN + 1) * (basis is not None)
        return replace(side, mass=mass, basis=basis, given=given)

    def _rows(self, fitted: FittedObjective, R: RowFactor) -> tuple[Any, Any]:
        problem, dtype, units = self.problem, self._dtype(), fitted.rows.units
        if units is not None and self._row_units is None:
            self._row_units = problem.rows.place(partial(_unit_table, units), 2, dtype=np.float64)
        args = problem.lanes, _without_lines(fitted), R, problem.mass.rows, self._row_units
        factors = problem.rows.map(_factors, problem.lanes.rank, *args, dtype=dtype)
        return factors.array(), flat(problem.rows.map(_biases, 1, *args, dtype=dtype).array())

    def _columns(self, fitted: FittedObjective, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lanes, dtype, units = self.problem.lanes, self._dtype(), fitted.cols.units
        factors, biases = np.empty((len(C), lanes.rank), dtype), np.empty((len(C), 1), dtype)
        table = None if units is None else _unit_table(units, slice(None))
        _to_model(factors, biases, lanes, fitted.transposed(), C, self.problem.mass.cols, table)
        return factors, biases[:, 0]

    def _dtype(self) -> np.dtype:
        """That of the fit, unless the data's unit needs a wider one."""
        view = self.problem.view
        scales, far = np.array([view.scale]), False
        if view.units is not None:
            scales = view.units.scale
            far = bool((np.abs(view.units.centre - view.shift) > 100 * scales).any())
        return view.dtype if 1e-15 < scales.min() <= scales.max() < 1e15 and not far else np.dtype(np.float64)


def settled(result: Result, keep: Callable[[Tall], Tall] = saved_form) -> Result:
    """With no array that needs the workers. Small ones are gathered, and the others pass through ``keep``."""

    def own(array: Any) -> Any:
        if not isinstance(array, Tall):
            return array
        return np.asarray(array) if array.ndim == 1 or array.nbytes <= HELD_BYTES else keep(array)

    f, fitted = result.factors, result.fitted
    if fitted is not None:
        fitted = replace(
            fitted, rows=replace(fitted.rows, mass=own(fitted.rows.mass), basis=own(fitted.rows.basis))
        )
    return result._replace(factors=replace(f, P=own(f.P), row_bias=own(f.row_bias)), fitted=fitted)


def _without_lines(fitted: FittedObjective) -> FittedObjective:
    rows, cols = (replace(side, mass=None, basis=None, units=None) for side in (fitted.rows, fitted.cols))
    return replace(fitted, rows=rows, cols=cols)


def _divided(out: np.ndarray, array: np.ndarray, unit: float) -> None:
    np.divide(array, unit, out=out)


def _unit_table(units: ColumnUnits, lines: slice) -> np.ndarray:
    return np.stack([units.centre[lines], units.scale[lines]], axis=1)


def _factors(out: np.ndarray, *args: Any) -> None:
    _to_model(out, np.empty((len(out), 1), out.dtype), *args)


def _biases(out: np.ndarray, *args: Any) -> None:
    _to_model(None, out, *args)


def _to_model(
    factors: np.ndarray | None,
    biases: np.ndarray,
    lanes: Lanes,
    fitted: FittedObjective,
    Z: np.ndarray,
    mass: np.ndarray,
    units: np.ndarray | None,
) -> None:
    """A line without entries gets zeros, as an unknown id does."""
    for some in slices_of(Z):
        own = None if units is None else ColumnUnits(units[some, 0], units[some, 1], units[:0], units[:0])
        lines, biases[some, 0] = fitted.to_model(
            lanes.unpadded(Z[some]).astype(biases.dtype, copy=False), own
        )
        if factors is not None:
            factors[some] = lines
    for array in (biases,) if factors is None else (biases, factors):
        array[mass[:, 0] == 0] = 0
