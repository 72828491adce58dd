"""The regressor: from a row id and a column id to the entry."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from .._errors import InputError
from .._model.predict import is_lazy
from .._model.predictor import warn
from .completion import FLOATS, Completion, columns_of, lazy_array


class R2RILS(RegressorMixin, Completion):
    """Predicts a matrix's entry from its row id and column id, which are the two columns of ``X``.

    The parameters are those of ``complete``, with ``random_state`` for ``seed``. The values of a repeated
    pair are averaged. After ``fit``, ``model_`` is the ``Model``.
    """

    __module__ = "r2rils_dist"  # the name that a pickle records

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.regressor_tags.poor_score = True  # on measurements, which are no ids
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        if y is None:
            raise InputError(
                "R2RILS requires y to be passed, but the target y is None. Give each pair's value."
            )
        X = self._checked(X, reset=True)
        if X.shape[1] > 2:
            warn(f"X has {X.shape[1]} columns. The first two are taken as ids, and the rest are ignored.")
        return self._complete((*_ids(X), _values(y, X)))

    def predict(self, X: Any) -> Any:
        """An array; lazily, for a Dask collection."""
        check_is_fitted(self)
        return self.model_.predict(*_ids(self._checked(X, reset=False)))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R². Dask collections are scored chunk by chunk."""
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


def _values(y: Any, X: Any) -> Any:
    if is_lazy(X):  # the readers pair the chunks by position
        y = y if is_lazy(y) else np.asarray(y)
        return getattr(y, "iloc", y)[:, 0] if y.shape[1:] == (1,) else y
    y = column_or_1d(check_array(y, ensure_2d=False, dtype=FLOATS, input_name="y"), warn=True)
    check_consistent_length(X, y)
    return y
