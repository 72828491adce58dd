"""The imputer: from a table with NaNs to a full one."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from .._errors import InputError
from .._model.fold_in.impute import column_ranges, impute
from .._model.predict import is_lazy, once
from .._store import as_store
from .completion import FLOATS, Completion, columns_of, lazy_array


class R2RILSImputer(OneToOneFeatureMixin, TransformerMixin, Completion):
    """Fills the NaNs of ``X`` from a low-rank model, and leaves the other entries as they are.

    ``fit`` learns the columns. ``transform`` takes any rows, and solves for each from its own entries. The
    parameters are those of ``complete``, with ``random_state`` for ``seed``. Columns may have different
    units, and unless ``ridge`` is a number, each one's fills stay within the range of its training values.
    """

    __module__ = "r2rils_dist"
    _ranges: np.ndarray | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns of ``X``. ``y`` is ignored."""
        X = self._checked(X, reset=True)
        store = as_store(lazy_array(X) if is_lazy(X) else X, memory=self.memory)
        # With a ridge given, the fills are the model's predictions, whatever range those keep to.
        self._ranges = column_ranges(store._matrix) if self.ridge == "auto" else None
        return self._complete(store)

    def transform(self, X: Any) -> Any:
        """An array; for a Dask collection, a lazy one of the same kind."""
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        predictor, ranges = self.model_._predictor, self._ranges
        if not is_lazy(X):
            return impute(X, predictor, ranges)
        meta = _impute_chunk(columns_of(X), predictor, ranges)
        if hasattr(X, "map_partitions"):
            return X.map_partitions(_impute_chunk, once(predictor), once(ranges), meta=meta)
        return X.rechunk({1: -1}).map_blocks(
            _impute_chunk, once(predictor), once(ranges), meta=meta, token="r2rils-impute"
        )

    def _checked(self, X: Any, reset: bool) -> Any:
        if is_lazy(X) and X.ndim != 2:
            raise InputError(f"X must have rows and columns, but it has {X.ndim} dimensions. Reshape it.")
        checked = X if is_lazy(X) else _floats(X, estimator=self)
        validate_data(self, columns_of(X) if is_lazy(X) else X, reset=reset, skip_check_array=True)
        return checked


def _floats(X: Any, **checks: Any) -> np.ndarray:
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(X.dtype if X.dtype in FLOATS else np.float64), np.nan)
    return check_array(X, dtype=FLOATS, ensure_all_finite="allow-nan", input_name="X", **checks)


def _impute_chunk(X: Any, predictor: Any, ranges: Any) -> Any:
    filled = impute(_floats(X, ensure_min_samples=0), predictor, ranges)
    return pd.DataFrame(filled, X.index, X.columns) if isinstance(X, pd.DataFrame) else filled
