"""The entries of some columns of a CSR block, gathered column by column."""

from __future__ import annotations

import numpy as np

from .jit import kernel


@kernel
def scatter_columns(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    top: int,
    first: int,
    cursor: np.ndarray,
    out_rows: np.ndarray,
    out_values: np.ndarray,
) -> None:
    """Append each entry of column ``first + c`` at ``cursor[c]``; its value too, unless there is no room."""
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            c = np.uintp(np.int64(indices[np.uintp(e)]) - first)  # wraps around for the columns before first
            if c < np.uintp(len(cursor)) and cursor[c] < len(out_rows):
                out_rows[cursor[c]] = top + i
                if len(out_values):
                    out_values[cursor[c]] = values[e]
                cursor[c] += 1
