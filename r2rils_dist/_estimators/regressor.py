"""The regressor: from a row id and a column id to the entry."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from .._errors import InputError, warn
from .._model.predict import is_lazy
from .._options import DEFAULTS
from .._readers import read_options
from .._store import Store, as_store
from .completion import FLOATS, Completion, columns_of, lazy_array


@dataclass(eq=False, repr=False, kw_only=True)
class R2RILS(RegressorMixin, Completion):
    """Predicts a matrix's entry from its row id and column id, which are the two columns of ``X``.

    The parameters are those of ``complete``, with ``random_state`` for ``seed``. ``time`` is the name or the
    position of a third column of ``X``, which holds each entry's time. After ``fit``, ``model_`` is the
    ``Model``.
    """

    __module__ = "r2rils_dist"  # the name that a pickle records

    feedback: str = DEFAULTS.feedback
    zero_weight: float | str = DEFAULTS.zero_weight
    neighbors: bool | str = DEFAULTS.neighbors
    time: str | int | None = None
    row_features: Any = None
    col_features: Any = None
    row_feature_columns: Any = None
    col_feature_columns: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.regressor_tags.poor_score = True  # on measurements, which are no ids
        return tags

    def fit(self, X: Any, y: Any, *, sample_weight: Any = None) -> Self:
        """``y`` holds each pair's value, and ``sample_weight`` how much it counts.

        A repeated pair gets the mean of its values and counts as often as it comes. With implicit
        feedback its values are summed.
        """
        if y is None:
            raise InputError(
                "R2RILS requires y to be passed, but the target y is None. Give each pair's value."
            )
        X = self._checked(X, reset=True)
        times = () if self.time is None else (_column(X, self.time),)
        if X.shape[1] > 2 + len(times):
            warn(f"X has {X.shape[1]} columns. The first two are taken as ids, and the rest are ignored.")
        entries, weights = (*_ids(X), _values(y, X), *times), _weights(sample_weight, X)
        implicit = self.feedback == "implicit"

        def read(weights: Any) -> Store:
            options = read_options({"weights": weights, "time": 3 if times else None}, implicit=implicit)
            return as_store(
                entries, duplicates="sum" if implicit else "mean", memory=self.memory, options=options
            )

        store = read(weights)
        if weights is None and not implicit and store._contents.left_out.repeats:
            store = read(entries[2] * 0 + 1)  # only a store with weights remembers how often a pair came
        return self._complete(store)

    def predict(self, X: Any, *, return_std: bool = False) -> Any:
        """An array; lazily, for a Dask collection. ``return_std`` is as in ``Model.predict``."""
        check_is_fitted(self)
        return self.model_.predict(*_ids(self._checked(X, reset=False)), return_std=return_std)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²; with implicit feedback, the NDCG of each row's top 10. Dask collections are not gathered."""
        check_is_fitted(self)
        if self.model_.report.feedback == "implicit":
            X = self._checked(X, reset=False)
            return self.model_.evaluate_ranking((*_ids(X), _values(y, X))).ndcg
        if not (is_lazy(X) and is_lazy(y)) or sample_weight is not None:
            return float(super().score(X, y, sample_weight))
        import dask
        from dask_ml.metrics import mean_squared_error

        truth, predicted = (lazy_array(side).ravel() for side in (y, self.predict(X)))
        error, variance = dask.compute(mean_squared_error(truth, predicted, compute=False), truth.var())
        return float(1 - error / variance if variance else error == 0)

    def _checked(self, X: Any, reset: bool) -> Any:
        """A frame is left as it is: one array for both of its columns would round or respell ids."""
        if not is_lazy(X) and not isinstance(X, pd.DataFrame):
            if isinstance(X, list | tuple) or hasattr(X, "columns"):
                X = np.asarray(X, dtype=object)
            X = check_array(
                X, dtype=None, ensure_min_features=2 if reset else 1, estimator=self, input_name="X"
            )
        if X.ndim != 2 or (reset and X.shape[1] < 2):
            raise InputError("X must have two columns: the row ids and the column ids.")
        validate_data(self, columns_of(X) if is_lazy(X) else X, reset=reset, skip_check_array=True)
        return X


def _ids(X: Any) -> tuple[Any, Any]:
    columns = getattr(X, "iloc", X)
    return columns[:, 0], columns[:, 1]


def _column(X: Any, column: str | int) -> Any:
    """The times, from a column after the ids."""
    names = list(getattr(X, "columns", ()))
    place = names.index(column) if isinstance(column, str) and column in names else column
    if not isinstance(place, Integral) or not 2 <= int(place) < X.shape[1]:
        raise InputError(
            f"time={column!r} is no column of X after the two of ids. Give its name or position."
        )
    return getattr(X, "iloc", X)[:, place]


def _values(y: Any, X: Any) -> Any:
    if is_lazy(X):  # the readers pair the chunks by position
        y = y if is_lazy(y) else np.asarray(y)
        return getattr(y, "iloc", y)[:, 0] if y.shape[1:] == (1,) else y
    y = column_or_1d(check_array(y, ensure_2d=False, dtype=FLOATS, input_name="y"), warn=True)
    check_consistent_length(X, y)
    return y


def _weights(weights: Any, X: Any) -> Any:
    if weights is None or is_lazy(weights):
        return weights
    if isinstance(weights, Real):  # the same for all, which changes nothing
        return None
    weights = check_array(weights, ensure_2d=False, dtype=FLOATS, input_name="sample_weight")
    if weights.ndim != 1 or not (is_lazy(X) or len(weights) == len(X)):
        raise InputError(f"sample_weight has the shape {weights.shape}. Give one weight for each row of X.")
    if not weights.any():
        raise InputError(
            "Every sample weight is zero, which leaves nothing to fit. Give some a positive weight."
        )
    return weights
