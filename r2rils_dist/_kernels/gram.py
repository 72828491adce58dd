"""Each row's Gram matrix ``G_i = V_iᵀ V_i + Λ_i``, as a root ``T_i`` with ``T_iᵀ T_i = G_i⁻¹``.

``V_i`` holds the rows of V at the columns that row i observes, and the diagonal penalty is
``Λ_i = sqrt(n_i) · root + n_i · linear + constant``, lane by lane, for a row whose weights sum to ``n_i``.
Applying a root takes no triangular solve, and a singular ``G_i`` has a root of its pseudo-inverse in the
same form.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uintp

from . import layout
from .entries import Entries
from .jit import kernel
from .vector import axpy, load, mul, prefetch, store, tile_of, zero

ROOT, LINEAR, CONSTANT = range(3)  # the rows of a penalty

# Their rows of V stay in the first-level cache from tile to tile.
_ENTRIES_AT_A_TIME = 96


class Roots(NamedTuple):
    T: np.ndarray  # rows x lanes x width
    singular: np.ndarray  # one flag a row


def gram_roots(
    entries: Entries,
    V: np.ndarray,
    penalty: np.ndarray,
    lanes: int,
    spent: Roots | None = None,
) -> Roots:
    """The root of each row's Gram matrix. ``penalty`` has the padded rows ROOT, LINEAR and CONSTANT.

    The memory of ``spent`` is used again if it fits: fresh pages cost as much as the arithmetic does.
    """
    indptr, indices, _, weights = entries
    rows, width = entries.rows, V.shape[1]
    fits = spent is not None and len(spent.T) >= rows and spent.T.shape[1:] == (lanes, width)
    T = spent.T[:rows] if spent is not None and fits else layout.empty((rows, lanes, width), V.dtype)
    singular = np.zeros(rows, np.bool_)
    tolerance = 8 * lanes * float(np.finfo(V.dtype).eps)
    scratch = layout.empty((2, width, width), V.dtype)
    _roots(
        indptr,
        indices,
        weights,
        V,
        penalty,
        tolerance,
        scratch[0],
        scratch[1],
        T,
        singular,
        layout.width_of(V),
    )
    flagged = np.flatnonzero(singular)
    for start in range(0, len(flagged), 1024):
        some = flagged[start : start + 1024]
        T[some, :, :lanes] = _pseudo_roots(T[some, :, :lanes], tolerance)
    return Roots(T, singular)


def _pseudo_roots(upper: np.ndarray, tolerance: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(upper, posinf=0, neginf=0), UPLO="U")
    kept = values > tolerance * values[:, -1:]
    weights = kept / np.sqrt(np.where(kept, values, 1))
    return weights[:, :, None] * vectors.transpose(0, 2, 1)


@kernel
def _add_gram(
    indices: np.ndarray, weights: np.ndarray, V: np.ndarray, lanes: int, G: np.ndarray, width: tuple[int, ...]
) -> None:
    """Add ``Σ w v vᵀ`` to the upper triangle of G, in tiles of eight rows that stay in registers."""
    tile = tile_of(V, width)
    W, L = len(width), len(tile)
    for k in range(0, lanes, 8):
        for l in range(k // L * L, lanes, L):
            at = k * W + l
            g0, g1 = load(G, at, tile), load(G, at + W, tile)
            g2, g3 = load(G, at + 2 * W, tile), load(G, at + 3 * W, tile)
            g4, g5 = load(G, at + 4 * W, tile), load(G, at + 5 * W, tile)
            g6, g7 = load(G, at + 6 * W, tile), load(G, at + 7 * W, tile)
            flat = V.reshape(-1)
            for e, j in enumerate(indices):
                v = load(V, uintp(j) * uintp(W) + uintp(l), tile)
                if len(weights):
                    v = mul(weights[uintp(e)], v)
                s = uintp(j) * uintp(W) + uintp(k)
                g0, g1 = axpy(flat[s], v, g0), axpy(flat[s + uintp(1)], v, g1)
                g2, g3 = axpy(flat[s + uintp(2)], v, g2), axpy(flat[s + uintp(3)], v, g3)
                g4, g5 = axpy(flat[s + uintp(4)], v, g4), axpy(flat[s + uintp(5)], v, g5)
                g6, g7 = axpy(flat[s + uintp(6)], v, g6), axpy(flat[s + uintp(7)], v, g7)
            store(G, at, g0)
            store(G, at + W, g1)
            store(G, at + 2 * W, g2)
            store(G, at + 3 * W, g3)
            store(G, at + 4 * W, g4)
            store(G, at + 5 * W, g5)
            store(G, at + 6 * W, g6)
            store(G, at + 7 * W, g7)


@kernel
def _invert(G: np.ndarray, tolerance: float, R: np.ndarray, T: np.ndarray, width: tuple[int, ...]) -> bool:
    """Cholesky ``G = Rᵀ R`` together with ``T = R⁻ᵀ``; false if a pivot vanishes."""
    W = len(width)
    for k in range(len(T)):
        r, t = load(G, k * W, width), zero(G, width)
        pivot = G[k, k]
        for j in range(k):
            c = -R[uintp(j), uintp(k)]
            pivot -= c * c
            r = axpy(c, load(R, j * W, width), r)
            t = axpy(c, load(T, j * W, width), t)
        if not pivot > tolerance * G[k, k]:
            return False
        scale = G.dtype.type(1) / np.sqrt(pivot)
        store(R, k * W, mul(scale, r))
        store(T, k * W, mul(scale, t))
        T[k, k] = scale
    return True


@kernel
def _roots(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    V: np.ndarray,
    penalty: np.ndarray,
    tolerance: float,
    G: np.ndarray,
    R: np.ndarray,
    T: np.ndarray,
    singular: np.ndarray,
    width: tuple[int, ...],
) -> None:
    """Fill T; a row flagged as singular is left holding the upper triangle of its Gram matrix."""
    W, lanes = len(width), T.shape[1]
    free = 0
    for k in range(lanes):
        free += penalty[ROOT, k] == 0 and penalty[LINEAR, k] == 0 and penalty[CONSTANT, k] == 0
    for i in range(len(T)):
        start, stop = indptr[i], indptr[i + 1]
        for k in range(W):
            store(G, k * W, zero(G, width))
        for first in range(start, stop, _ENTRIES_AT_A_TIME):
            last = min(first + _ENTRIES_AT_A_TIME, stop)
            if W > 16:  # several tiles will each want a part of these rows
                for j in indices[first:last]:
                    prefetch(V, uintp(j) * uintp(W), width)
            _add_gram(indices[first:last], weights[first:last], V, lanes, G, width)
        mass = 0.0 if len(weights) else float(stop - start)
        for weight in weights[start:stop]:
            mass += weight
        root = np.sqrt(max(mass, 1.0))
        for k in range(lanes):
            G[k, k] += root * penalty[ROOT, k] + mass * penalty[LINEAR, k] + penalty[CONSTANT, k]
        if stop - start < free or not _invert(G, tolerance, R, T[i], width):
            singular[i] = True
            for k in range(lanes):
                store(T, (i * lanes + k) * W, load(G, k * W, width))
