"""What the two estimators share: the parameters, the fit, and the state in a pickle."""

from __future__ import annotations

from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from .._fit.complete import complete
from .._model.predictor import warn
from .._store import as_store

FLOATS = (np.float64, np.float32)


class Completion(BaseEstimator):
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


def columns_of(X: Any) -> Any:
    """No rows, but the columns of a Dask collection."""
    return X._meta if hasattr(X, "columns") else np.empty((0, X.shape[1]), X.dtype)


def lazy_array(data: Any) -> Any:
    """A Dask array whose chunks have known sizes."""
    import dask.array as da

    array = data.to_dask_array(lengths=True) if hasattr(data, "to_dask_array") else da.asarray(data)
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array
