"""What the two estimators share: the parameters, the fit, and the state in a pickle."""

from __future__ import annotations

import inspect
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from .._fit import defaults
from .._fit.complete import complete
from .._model.predictor import warn
from .._store import Store

FLOATS = (np.float64, np.float32)


class Completion(BaseEstimator):
    """Every parameter but ``rank`` and ``random_state`` goes to ``complete`` under its own name."""

    def __init__(
        self,
        rank: int | str = 10,
        *,
        ridge: float | str = defaults.RIDGE,
        prior: str = defaults.PRIOR,
        standardize: bool | str = defaults.STANDARDIZE,
        biases: bool | str = defaults.BIASES,
        max_iter: int = defaults.MAX_ITER,
        tol: float | str = defaults.TOL,
        clip: bool = defaults.CLIP,
        memory: int | str | None = None,
        random_state: Any = defaults.SEED,
    ) -> None:
        self.rank = rank
        self.ridge = ridge
        self.prior = prior
        self.standardize = standardize
        self.biases = biases
        self.max_iter = max_iter
        self.tol = tol
        self.clip = clip
        self.memory = memory
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that is younger than the pickle has its default."""
        parameters = inspect.signature(type(self)).parameters.values()
        super().__setstate__({p.name: p.default for p in parameters if p.default is not p.empty} | state)

    def _complete(self, store: Store) -> Self:
        options = self.get_params(deep=False)
        rank, seed = options.pop("rank"), options.pop("random_state")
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
