"""What the two estimators share: the parameters, the fit, and the state in a pickle."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from .._errors import warn
from .._fit.complete import complete
from .._options import DEFAULTS
from .._store import Store

FLOATS = (np.float64, np.float32)


@dataclass(eq=False, repr=False)
class Completion(BaseEstimator):
    """Every parameter but ``rank`` and ``random_state`` goes to ``complete`` under its own name.

    A parameter that is younger than a pickle has its default, which is an attribute of the class.
    """

    rank: int | str = 10
    _: KW_ONLY
    ridge: float | str = DEFAULTS.ridge
    prior: str = DEFAULTS.prior
    standardize: bool | str = DEFAULTS.standardize
    biases: bool | str = DEFAULTS.biases
    loss: str = DEFAULTS.loss
    max_iter: int = DEFAULTS.max_iter
    tol: float | str = DEFAULTS.tol
    clip: bool = DEFAULTS.clip
    memory: int | str | None = None
    random_state: Any = DEFAULTS.seed

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _complete(self, store: Store) -> Self:
        options = self.get_params(deep=False)
        rank, seed = options.pop("rank"), options.pop("random_state")
        options.pop("time", None)  # the store has the times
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
