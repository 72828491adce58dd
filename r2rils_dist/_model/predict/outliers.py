"""The entries that lie far from a model's predictions, found batch by batch."""

from __future__ import annotations

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import InputError, warn
from ..._readers.source import Source
from ..._runtime.control import check_stop
from ..._solver.fitted import THRESHOLD_DEVIATIONS
from ..._store.blocks import whole_number
from ..error_bars import standard_deviations
from ..lines import typical_units
from ..predictor import Predictor, Unknown

if TYPE_CHECKING:
    import pandas as pd

MOST_LISTED = 1_000_000
_ROUNDING = 1e-10  # of an exact fit, against the spread of the values
_FOUND = np.dtype([("i", "i8"), ("j", "i8"), ("value", "f8"), ("prediction", "f8"), ("distance", "f8")])


def outliers(
    predictor: Predictor, train_rmse: float, source: Source, threshold: Any, limit: Any
) -> pd.DataFrame:
    """See ``Model.outliers``. No more than twice the ``limit`` and one batch are held at a time."""
    import pandas as pd

    if predictor.implicit:
        raise InputError(
            "A model of implicit feedback predicts no values, so no entry is an outlier. Fit the values with "
            'feedback="explicit".'
        )
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 <= float(threshold) < math.inf:
        raise InputError(
            f"threshold must be a number of standard deviations, such as 4, not {threshold!r:.60}."
        )
    limit = whole_number("limit", limit, 1)
    held, count, unknown, bad_lines = [np.empty(0, _FOUND)], 0, Unknown(), 0
    for batch in (batch for part in source.parts for batch in part()):
        check_stop()
        i, j, new = predictor.located(batch.rows, batch.cols)
        known = (i >= 0) & (j >= 0)
        held.append(_far(predictor, train_rmse, i[known], j[known], batch.values[known], float(threshold)))
        count, unknown, bad_lines = count + len(held[-1]), unknown.plus(new), bad_lines + batch.bad_lines
        if sum(map(len, held)) > 2 * limit:
            held = [_furthest(held, limit)]
    found = _furthest(held, limit)
    if bad_lines:
        warn(f"Skipped {bad_lines:,} bad lines of {source.name}.")
    predictor.warn_of(unknown)
    if count > limit == MOST_LISTED:
        warn(f"Only the furthest {limit:,} of {count:,} outliers are listed. Raise limit, or threshold.")
    rows, cols = predictor.row_ids.take(found["i"]), predictor.col_ids.take(found["j"])
    ids = {"row": rows.to_pandas(), "col": cols.to_pandas()}
    return pd.DataFrame(ids | {"value": found["value"], "prediction": found["prediction"]})


def _far(
    predictor: Predictor,
    train_rmse: float,
    i: np.ndarray,
    j: np.ndarray,
    values: np.ndarray,
    threshold: float,
) -> np.ndarray:
    predictions = predictor.predict(i, j)
    distances = np.abs(values - predictions) / _noise(predictor, train_rmse, i, j)
    far = distances > threshold
    return np.rec.fromarrays([each[far] for each in (i, j, values, predictions, distances)], _FOUND)


def _furthest(parts: list[np.ndarray], limit: int) -> np.ndarray:
    found = np.concatenate(parts)
    return found[np.argsort(-found["distance"], kind="stable")[:limit]]


def _noise(predictor: Predictor, train_rmse: float, i: np.ndarray, j: np.ndarray) -> np.ndarray | float:
    """Each entry's error bar; in a model without those, the typical error of its fit."""
    objective = predictor.objective
    if objective.noise is not None:
        return standard_deviations(predictor, i, j)
    scales, typical = 1.0, 1.0
    for side, lines in (predictor, i), (predictor.transposed(), j):
        if side.objective.rows.units is not None:
            scales, typical = side.objective.rows.units.scale[lines], typical_units(side)[1]
    if objective.threshold is not None:
        train_rmse = objective.threshold / THRESHOLD_DEVIATIONS * objective.scale * typical
    least = _ROUNDING * (predictor.values.std or abs(predictor.values.mean) or 1.0)
    return max(train_rmse, least) / typical * scales
