"""scikit-learn estimators. They take Dask collections too, and fit on the current Dask client, if any."""

from __future__ import annotations

from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, RegressorMixin, TransformerMixin
from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from ._errors import InputError
from ._fit.complete import complete
from ._model.impute import column_ranges, impute
from ._model.predict import is_lazy, once
from ._model.predictor import warn
from ._store import as_store

_FLOATS = (np.float64, np.float32)


class _Completion(BaseEstimator):
    def __init__(
        self,
        rank: int | str = 10,
        *,
        ridge: float | str = "auto",
        biases: bool | str = "auto",
        max_iter: int = 300,
        tol: float | str = "auto",
        clip: bool = True,
        memory: int | str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.ridge = ridge
        self.biases = biases
        self.max_iter = max_iter
        self.tol = tol
        self.clip = clip
        self.memory = memory
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _complete(self, data: Any) -> Self:
        # Resampling repeats samples, so a repeated pair is no error here.
        store = as_store(data, duplicates="mean", memory=self.memory)
        options = {
            name: getattr(self, name) for name in ("ridge", "biases", "max_iter", "tol", "clip", "memory")
        }
        rank: Any = self.rank
        seed = self.random_state
        if isinstance(rank, Integral) and int(rank) > min(store.shape):
            rank = min(store.shape)
            warn(
                f"The matrix is {store.shape[0]:,} x {store.shape[1]:,}, so the rank is {rank}, "
                f"not {self.rank}."
            )
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        self.model_ = complete(store, rank, seed=seed, progress=False, **options)
        self.n_iter_ = self.model_.report.iterations
        return self


class R2RILS(RegressorMixin, _Completion):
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

        truth, predicted = (_lazy_array(side).ravel() for side in (y, self.predict(X)))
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
        validate_data(self, _sample(X) if is_lazy(X) else X, reset=reset, skip_check_array=True)
        return X


def _ids(X: Any) -> tuple[Any, Any]:
    columns = getattr(X, "iloc", X)
    return columns[:, 0], columns[:, 1]


def _values(y: Any, X: Any) -> Any:
    if is_lazy(X):  # the readers pair the chunks by position
        y = y if is_lazy(y) else np.asarray(y)
        return getattr(y, "iloc", y)[:, 0] if y.shape[1:] == (1,) else y
    y = column_or_1d(check_array(y, ensure_2d=False, dtype=_FLOATS, input_name="y"), warn=True)
    check_consistent_length(X, y)
    return y


def _sample(X: Any) -> Any:
    """No rows, but the columns of a Dask collection."""
    return X._meta if hasattr(X, "columns") else np.empty((0, X.shape[1]), X.dtype)


def _lazy_array(data: Any) -> Any:
    """A Dask array whose chunks have known sizes."""
    import dask.array as da

    array = data.to_dask_array(lengths=True) if hasattr(data, "to_dask_array") else da.asarray(data)
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


class R2RILSImputer(OneToOneFeatureMixin, TransformerMixin, _Completion):
    """Fills the NaNs of ``X`` from a low-rank model, and leaves the other entries as they are.

    ``fit`` learns the columns. ``transform`` takes any rows, and solves for each from its own entries. The
    parameters are those of ``complete``, with ``random_state`` for ``seed``.
    """

    __module__ = "r2rils_dist"
    _ranges: np.ndarray | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        X = self._checked(X, reset=True)
        store = as_store(_lazy_array(X) if is_lazy(X) else X, memory=self.memory)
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
        meta = _impute_chunk(_sample(X), predictor, ranges)
        if hasattr(X, "map_partitions"):
            return X.map_partitions(_impute_chunk, once(predictor), once(ranges), meta=meta)
        return X.rechunk({1: -1}).map_blocks(
            _impute_chunk, once(predictor), once(ranges), meta=meta, token="r2rils-impute"
        )

    def _checked(self, X: Any, reset: bool) -> Any:
        if is_lazy(X) and X.ndim != 2:
            raise InputError(f"X must have rows and columns, but it has {X.ndim} dimensions. Reshape it.")
        checked = X if is_lazy(X) else _floats(X, estimator=self)
        validate_data(self, _sample(X) if is_lazy(X) else X, reset=reset, skip_check_array=True)
        return checked


def _floats(X: Any, **checks: Any) -> np.ndarray:
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(X.dtype if X.dtype in _FLOATS else np.float64), np.nan)
    return check_array(X, dtype=_FLOATS, ensure_all_finite="allow-nan", input_name="X", **checks)


def _impute_chunk(X: Any, predictor: Any, ranges: Any) -> Any:
    filled = impute(_floats(X, ensure_min_samples=0), predictor, ranges)
    return pd.DataFrame(filled, X.index, X.columns) if isinstance(X, pd.DataFrame) else filled
