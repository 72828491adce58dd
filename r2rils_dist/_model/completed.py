"""The completed matrix in other forms."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np

from .._ids import Ids
from .._solver.factors import Factors
from .predictor import Predictor


def with_biases(f: Factors) -> tuple[np.ndarray, np.ndarray]:
    """L and R in float64, such that ``L @ R.T`` is the whole matrix."""
    L = np.column_stack([f.P, f.mean + f.row_bias.astype(np.float64), np.ones(len(f.P))])
    return L, np.column_stack([f.Q, np.ones(len(f.Q)), f.col_bias])


def svd(L: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD of ``L @ R.T``, which is never formed."""
    (U, A), (V, B) = np.linalg.qr(L.astype(np.float64)), np.linalg.qr(R.astype(np.float64))
    X, s, Yt = np.linalg.svd(A @ B.T, full_matrices=False)
    return U @ X, s, Yt @ V.T


def singular_values(f: Factors) -> np.ndarray:
    """Those of ``P @ Q.T``, with no copy of a factor."""

    def triangle(F: np.ndarray) -> np.ndarray:
        T: Any = np.empty((0, f.rank))
        for start in range(0, len(F), 1 << 16):
            T = np.linalg.qr(np.vstack([T, F[start : start + (1 << 16)]]), mode="r")
        return T

    return np.linalg.svd(triangle(f.P) @ triangle(f.Q).T, compute_uv=False)


def dask_array(predictor: Predictor, chunks: Any) -> Any:
    import dask.array as da

    f, token = predictor.factors, uuid.uuid4().hex
    L, R = with_biases(f) if predictor.biases else (f.P, f.Q)
    heights, widths = da.core.normalize_chunks(chunks, (len(L), len(R)), dtype=np.float64)
    left = da.from_array(L, (heights, -1), name=f"r2rils-row-factors-{token}")
    right = da.from_array(R, (widths, -1), name=f"r2rils-column-factors-{token}")
    bounds = (predictor.values.low, predictor.values.high) if predictor.clip else None
    return da.blockwise(
        _tile,
        "ij",
        left,
        "ir",
        right,
        "jr",
        bounds=bounds,
        concatenate=True,
        align_arrays=False,
        name=f"r2rils-completed-{token}",
        meta=np.empty((0, 0)),
    )


def _tile(L: np.ndarray, R: np.ndarray, bounds: tuple[float, float] | None) -> np.ndarray:
    tile = np.matmul(L, R.T, dtype=np.float64)
    return tile if bounds is None else tile.clip(*bounds, out=tile)


def labelled(array: np.ndarray, ids: Ids, side: str) -> Any:
    """A copy of factors as a DataFrame, or of biases as a Series."""
    import pandas as pd

    index = pd.Index(ids.array.to_pandas(), name=side)
    return (
        pd.DataFrame(array, index, copy=True)
        if array.ndim == 2
        else pd.Series(array, index, name="bias", copy=True)
    )
