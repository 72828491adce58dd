"""Weights that are given as an object of the values' shape."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError


def check_shape(name: str, found: tuple, wanted: tuple) -> None:
    if tuple(found) != tuple(wanted):
        raise InputError(
            f"weights has the shape {tuple(found)}, and the values of {name} have the shape {tuple(wanted)}. "
            "Give one weight for each value."
        )


def weights_of_shape(name: str, weights: Any, shape: tuple, *, sparse: bool = False) -> Any:
    """The weights as a NumPy array, or with ``sparse`` as a CSR array if they are sparse."""
    if hasattr(weights, "tocoo"):
        check_shape(name, weights.shape, shape)
        import scipy.sparse

        weights = scipy.sparse.csr_array(weights) if sparse else weights.toarray()
    elif isinstance(weights, pd.DataFrame | pd.Series):
        numeric = all(map(pd.api.types.is_numeric_dtype, pd.DataFrame(weights).dtypes))
        weights = weights.to_numpy(np.float64 if numeric else object, na_value=np.nan)
    elif np.ma.isMaskedArray(weights):
        weights = np.where(np.ma.getmaskarray(weights), np.nan, np.asarray(weights))
    else:
        weights = np.asarray(weights)
    check_shape(name, weights.shape, shape)
    if weights.dtype.kind not in "biufOU":
        raise InputError(f"weights holds values of type {weights.dtype}. Give real numbers, 0 or more.")
    return weights


def in_order_of(name: str, weights: Any, axes: list[pd.Index]) -> Any:
    """Weights with labels of their own, put in the order of the values' labels."""
    if not isinstance(weights, pd.DataFrame | pd.Series) or weights.ndim != len(axes):
        return weights
    for k, (own, wanted) in enumerate(zip(weights.axes, axes, strict=True)):
        if not own.equals(wanted):
            if not (own.is_unique and wanted.isin(own).all()):
                raise InputError(
                    f"weights does not have the {('index', 'columns')[k]} of {name}. "
                    "Give it the same labels, or give a NumPy array in the values' order."
                )
            weights = weights.reindex(wanted, axis=k)
    return weights
