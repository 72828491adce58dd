"""A short cut for a SciPy matrix in CSR or CSC form, whose entries are sorted already.

It gives the store that the pipeline would. Whatever needs a decision or a message, such as a repeated pair
or a NaN, is left to the pipeline.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..._ids import Ids
from ..._readers import ReadOptions
from ..assemble import assemble
from ..blocks import Outline, index_type, narrowed, row_starts
from ..contents import Contents
from ..matrix import Block
from ..resources import Resources


def is_compressed(data: Any, options: ReadOptions) -> bool:
    """Whether ``data`` is such a matrix, with no option that changes what its entries mean."""
    if not hasattr(data, "tocoo") or getattr(data, "format", None) not in ("csr", "csc"):
        return False
    return options.weights is None and not options.missing and options.layout == "auto"


def held_as_it_is(matrix: Any, implicit: bool, resources: Resources) -> Contents | None:
    """A store in memory that shares nothing with ``matrix``, or None if this is a case for the pipeline."""
    if not _is_clean(matrix, implicit):
        return None
    m, n = matrix.shape
    transposed = n > m
    matrix = matrix.asformat("csc" if transposed else "csr")
    indptr, values = matrix.indptr.astype(np.int64), matrix.data
    if values.dtype != np.float32:
        values = narrowed(values.astype(np.float64, copy=False))
    outline = Outline(transposed, Ids.range(max(m, n)), Ids.range(min(m, n)), np.diff(indptr), values.dtype)
    starts = row_starts(outline.row_counts)
    cut = partial(_cut, matrix.indices, values, index_type(min(m, n)))
    recipes = [partial(cut, indptr[start : stop + 1]) for start, stop in pairwise(starts.tolist())]
    return assemble(outline, starts, recipes, None, resources.local()).publish()


def _is_clean(matrix: Any, implicit: bool) -> bool:
    """SciPy's own flags are not asked, since they go stale when a user edits the arrays."""
    indptr, indices, values = matrix.indptr, matrix.indices, matrix.data
    lines, length = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    if values.dtype.kind not in "biuf" or values.dtype.itemsize > 8 or len(indptr) != lines + 1:
        return False
    if not 0 == indptr[0] < indptr[-1] == len(indices) == len(values) or (indptr[1:] < indptr[:-1]).any():
        return False
    low, high = values.min(), values.max()
    if not (np.isfinite(low) and np.isfinite(high)) or (implicit and low <= 0):
        return False
    ascends = np.ones(len(indices) + 1, bool)
    np.greater(indices[1:], indices[:-1], out=ascends[1:-1])
    ascends[indptr] = True
    return bool(ascends.all() and indices.min() >= 0 and indices.max() < length)


def _cut(indices: np.ndarray, values: np.ndarray, dtype: np.dtype, indptr: np.ndarray) -> Block:
    span = slice(indptr[0], indptr[-1])
    return Block(indptr - indptr[0], indices[span].astype(dtype), values[span].copy())
