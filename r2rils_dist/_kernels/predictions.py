"""The prediction of given factors for each of a block's entries."""

from __future__ import annotations

import numpy as np
from numba import uintp

from . import layout
from .entries import Entries
from .groups import prefetch_four, products
from .jit import lean_kernel
from .vector import axpy, load, lookahead, mul, prefetch, spread, store, total


def predictions(entries: Entries, R: np.ndarray, C: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """``R[i] · C[j]`` for each entry. ``mask`` has ones in the factors' lanes, and then in the bias lane."""
    out = np.empty(len(entries.values), R.dtype)
    _predictions(entries.indptr, entries.indices, R, C, mask, out, layout.width_of(R))
    return out


@lean_kernel
def _predictions(
    indptr: np.ndarray,
    indices: np.ndarray,
    R: np.ndarray,
    C: np.ndarray,
    mask: np.ndarray,
    out: np.ndarray,
    width: tuple[int, ...],
) -> None:
    W, last, four, ahead = uintp(len(width)), uintp(len(indices) - 1), uintp(4), lookahead(C, width)
    for i in range(len(indptr) - 1):
        row = load(R, uintp(i) * W, width)
        u = axpy(row, load(mask, 0, width), load(mask, W, width))
        bias = total(mul(row, load(mask, W, width)))
        start, stop = uintp(indptr[i]), uintp(indptr[i + 1])
        whole = stop - (stop - start) % four
        for e in range(start, whole, four):
            prefetch_four(C, indices, min(e + ahead, last - uintp(3)), width)
            dots = products(C, indices, e, u)
            store(out, e, axpy(1, dots, spread(bias, dots)))
        for e in range(whole, stop):
            prefetch(C, uintp(indices[min(e + ahead, last)]) * W, width)
            out[e] = bias + total(mul(load(C, uintp(indices[e]) * W, width), u))
