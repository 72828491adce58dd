"""SciPy's sparse matrices."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..entries import BATCH_ENTRIES
from ..faults import warn
from ..options import ReadOptions
from ..source import Batch, Source
from .arrays import Cells, check_real
from .weights import weights_of_shape


def open_sparse(matrix: Any, name: str, options: ReadOptions, pairs: bool) -> Source:
    """Every stored entry, zeros and repeats too: SciPy's conversions to CSR would sum the repeats."""
    check_real(name, matrix.dtype)
    cells = Cells(name, matrix.shape, options, pairs)
    return stored_entries(cells, matrix, options.weight_values)


def stored_entries(cells: Cells, matrix: Any, weights: Any) -> Source:
    if matrix.format not in ("coo", "csr", "csc"):
        matrix = _without_padding(matrix, cells.name)
    weights = None if weights is None else _weights_of_entries(cells.name, weights, matrix)
    parts = [partial(_read_sparse, cells, matrix, weights, k) for k in range(0, matrix.nnz, BATCH_ENTRIES)]
    return cells.source(list(parts), entries_hint=matrix.nnz)


def _weights_of_entries(name: str, weights: Any, matrix: Any) -> Any:
    """One weight for each stored entry, or a function of rows and columns."""
    if hasattr(weights, "tocoo") and _same_entries(matrix, weights):  # so each repeat keeps its own weight
        weights = weights.data
    if len(weights.shape if hasattr(weights, "shape") else np.shape(weights)) == 1:
        return weights_of_shape(name, weights, (matrix.nnz,))
    return partial(_at, weights_of_shape(name, weights, matrix.shape, sparse=True))


def _same_entries(matrix: Any, other: Any) -> bool:
    if (matrix.format, matrix.shape) != (other.format, other.shape):
        return False
    arrays = ("row", "col") if matrix.format == "coo" else ("indptr", "indices")
    return all(np.array_equal(getattr(matrix, name), getattr(other, name)) for name in arrays)


def _at(weights: Any, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return np.ravel(weights[rows, cols])


def _without_padding(matrix: Any, name: str) -> Any:
    entries = matrix.tocoo(copy=True)
    if matrix.format == "dia" or (matrix.format == "bsr" and matrix.blocksize != (1, 1)):
        entries.eliminate_zeros()
        if entries.nnz < matrix.nnz:
            warn(
                f"{name} is in {matrix.format.upper()} format, which pads with zeros, so its zeros are "
                "read as missing. To keep observed zeros, build it in COO or CSR format."
            )
    return entries


def _read_sparse(cells: Cells, matrix: Any, weights: Any, start: int) -> Iterator[Batch]:
    """One batch of the stored entries, from this one on."""
    stop = min(start + BATCH_ENTRIES, matrix.nnz)
    if matrix.format == "coo":
        rows, cols = matrix.row[start:stop], matrix.col[start:stop]
    else:
        rows, cols = expanded(matrix.indptr, start, stop), matrix.indices[start:stop]
    rows, cols = (cols, rows) if matrix.format == "csc" else (rows, cols)
    weights = weights[start:stop] if isinstance(weights, np.ndarray) else weights
    yield cells.scattered(rows, cols, matrix.data[start:stop], weights)


def expanded(indptr: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The row of each entry from ``start`` to ``stop`` of a CSR matrix."""
    first, last = np.searchsorted(indptr, np.array([start, stop - 1], indptr.dtype), side="right") - 1
    return np.repeat(np.arange(first, last + 1), np.diff(indptr[first : last + 2].clip(start, stop)))
