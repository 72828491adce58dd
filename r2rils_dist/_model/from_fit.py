"""From what a fit leaves, in stored orientation, to a model."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._folders.tall import Tall
from .._report import Report
from .._runtime.blas import one_blas_thread
from .._solver.factors import Factors
from .._solver.fitted import FittedObjective, Side
from .._store.matrix import Matrix
from .completed import reorders
from .error_bars import spread_of
from .facts import SideFacts
from .lines import arrays_of, with_arrays
from .model import Model
from .predictor import Predictor, plain_ridge
from .rated import Joined, Pieces, Rated
from .side_features import with_fitted_features

if TYPE_CHECKING:
    from .._features import Features
    from .._neighbors import Blend


def fitted_model(
    factors: Factors,
    matrix: Matrix,
    report: Report,
    *,
    biases: bool,
    clip: bool,
    objective: FittedObjective | None = None,
    features: tuple[Features | None, Features | None] = (None, None),
    rank: int | None = None,
    blend: Blend | None = None,
    noise: tuple[np.ndarray, np.ndarray | None] | None = None,
) -> Model:
    """The model of a fit. With no ``objective``, the fit had the plain ridge of the report.

    ``rank`` is the rank that was asked for, where the factors and the objective have only the live
    components, at least one. A ``Tall`` array may stand for any of their arrays over the rows or columns.
    The ``blend`` alone is in the user's orientation.
    ``noise`` holds ``noise_by_size``, and the ``log_noise`` of the user's columns.
    """
    dtype = factors.P.dtype
    P, Q, b, c = (_own(array, dtype) for array in (factors.P, factors.Q, factors.row_bias, factors.col_bias))
    f = Factors(P, Q, b, c, float(factors.mean))
    objective = objective or plain_ridge(report.ridge, f, matrix.values, bool(biases))
    objective = replace(objective, rows=_in_float64(objective.rows), cols=_in_float64(objective.cols))
    of_rows, of_cols = (
        SideFacts(counts.astype(np.uint32)) for counts in (matrix.row_counts, matrix.col_counts)
    )
    predictor = Predictor(
        f,
        matrix.row_ids,
        matrix.col_ids,
        matrix.values,
        bool(biases),
        bool(clip),
        objective,
        of_rows,
        of_cols,
    )
    predictor = replace(predictor, dead=max(0, (rank or 0) - f.rank))
    if noise is not None:
        side = "row_facts" if matrix.transposed else "col_facts"
        columns: Any = {side: replace(getattr(predictor, side), log_noise=noise[1])}
        predictor = replace(predictor, noise_by_size=noise[0], **columns)
    with one_blas_thread():
        for given in features:  # the rows, and then the columns
            predictor = _finished_rows(predictor, given).transposed()
    grown = predictor.shape != matrix.shape
    if matrix.transposed:
        predictor = predictor.transposed()
    rated: Rated = Pieces.of(matrix, blend)
    return Model(predictor, Joined.widened(rated, predictor.shape) if grown else rated, report, _blend=blend)


def knowing_order(model: Model, data: Any) -> Model:
    """The model that was fitted to ``data``, which now knows whether its ids are in another order."""
    if reorders(model._predictor, data):
        model._hold(model._parts._replace(predictor=replace(model._predictor, reordered=True)))
    return model


def _own(array: Any, dtype: Any = None) -> Any:
    """A copy only of views, such as those into the solver's padded arrays."""
    return array if isinstance(array, Tall) else np.ascontiguousarray(array, dtype)


def _in_float64(side: Side) -> Side:
    """As the small arrays come back from a saved model, so that saving changes no result."""
    arrays = {name: getattr(side, name) for name in ("penalty", "coefficients", "information", "average")}
    small: dict[str, Any] = {name: np.asarray(a, np.float64) for name, a in arrays.items() if a is not None}
    return replace(side, **small)


def _finished_rows(predictor: Predictor, features: Features | None) -> Predictor:
    arrays = {name: _own(array) for name, array in arrays_of(predictor).items()}
    if isinstance(arrays.get("mass"), np.ndarray) and arrays["mass"].dtype.kind != "f":
        arrays["mass"] = arrays["mass"].astype(np.float64)  # lines folded in later may have weights
    predictor = with_arrays(predictor, predictor.row_ids, arrays)
    if predictor.objective.noise is not None:
        predictor = replace(predictor, row_facts=replace(predictor.row_facts, spread=spread_of(predictor)))
    return predictor if features is None else with_fitted_features(predictor, features)
