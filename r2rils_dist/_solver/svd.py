"""The leading eigenvectors of a Gram matrix that is known only through passes over the entries.

A pass costs the same for one vector as for a padded width of them, so this is a block Krylov method: each
pass adds the residuals of the leading Ritz vectors to the basis, which is cut back when it grows large.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_BLOCKS_KEPT, _BLOCKS_MOST = 2, 5


def leading_eigenvectors(
    gram: Callable[[np.ndarray], np.ndarray], first: np.ndarray, count: int, tol: float, max_passes: int
) -> tuple[np.ndarray, np.ndarray]:
    """``count`` eigenvalues, the largest first, and their vectors. ``first`` is the starting block."""
    n, block = first.shape
    basis = np.linalg.qr(first)[0]
    image = gram(basis)
    for passes in range(1, max_passes + 1):
        values, rotation = np.linalg.eigh(basis.T @ image)
        values, rotation = np.maximum(values[::-1], 0), rotation[:, ::-1]
        vectors = basis @ rotation[:, :block]
        residuals = image @ rotation[:, :block] - vectors * values[:block]
        small = np.linalg.norm(residuals[:, :count], axis=0) <= tol * values[:count] + 1e-14 * values[0]
        if small.all() or basis.shape[1] == n or passes == max_passes:
            break
        if basis.shape[1] >= _BLOCKS_MOST * block:
            kept = rotation[:, : _BLOCKS_KEPT * block]
            basis, image = basis @ kept, image @ kept
        fresh = residuals[:, : n - basis.shape[1]]
        for _ in range(2):
            fresh = np.linalg.qr(fresh - basis @ (basis.T @ fresh))[0]
        if np.abs(basis.T @ fresh).max() > 1e-8:  # residuals that were all rounding error
            fresh = np.linalg.qr(np.hstack([basis, fresh]))[0][:, basis.shape[1] :]
        basis, image = np.hstack([basis, fresh]), np.hstack([image, gram(fresh)])
    return values[:count], vectors[:, :count]
