"""Algebra on the estimate of Step I, ``U Bᵀ + A Vᵀ``, which has rank 2r. Nothing here is of size m x n."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np


class LowRank(NamedTuple):
    """``P Qᵀ``, where Q is orthonormal and P holds the left singular vectors times their values."""

    P: np.ndarray
    Q: np.ndarray

    def contiguous(self) -> LowRank:
        """In the order in which a checkpoint gives arrays back: the bits of a product depend on it."""
        return LowRank(np.ascontiguousarray(self.P), np.ascontiguousarray(self.Q))

    def distance(self, other: LowRank) -> float:
        """The Frobenius norm of the difference, without the cancellation of expanding its square."""
        overlap = self.Q.T @ other.Q
        outside = triangle_of(other.Q - self.Q @ overlap)
        return math.hypot(np.linalg.norm(self.P - other.P @ overlap.T), np.linalg.norm(other.P @ outside.T))


def triangle_of(A: np.ndarray) -> np.ndarray:
    """The R of ``A = Q R``."""
    return np.asarray(np.linalg.qr(A, mode="r"))


def low_rank(P: np.ndarray, Q: np.ndarray) -> LowRank:
    Q, triangle = np.linalg.qr(Q)
    left, values, right = np.linalg.svd(P @ triangle.T, full_matrices=False)
    return LowRank(left * values, Q @ right.T)


def col_norm(A: np.ndarray) -> np.ndarray:
    """The paper's ColNorm. A column of zeros stays as it is."""
    norms = np.linalg.norm(A, axis=0)
    return np.asarray(A / np.where(norms > 0, norms, 1))


def best_rank_r(U: np.ndarray, V: np.ndarray, A: np.ndarray, B: np.ndarray) -> LowRank:
    """The best rank-r approximation of ``U Bᵀ + A Vᵀ``, for orthonormal U and V."""
    r = U.shape[1]
    UtA, VtB = U.T @ A, V.T @ B
    (A_basis, A_triangle), (B_basis, B_triangle) = np.linalg.qr(A - U @ UtA), np.linalg.qr(B - V @ VtB)
    core = np.block([[UtA + VtB.T, B_triangle.T], [A_triangle, np.zeros((r, r))]])
    left, values, right = np.linalg.svd(core)
    left, right = left[:, :r] * values[:r], right[:r].T
    return LowRank(U @ left[:r] + A_basis @ left[r:], V @ right[:r] + B_basis @ right[r:])


def least_norm(U: np.ndarray, V: np.ndarray, A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the pairs ``(A + UΛ, B − VΛᵀ)``, which all give one estimate, that of least norm.

    Λ solves the Sylvester equation ``UᵀU Λ + Λ VᵀV = BᵀV − UᵀA``.
    """
    (left_values, left), (right_values, right) = np.linalg.eigh(U.T @ U), np.linalg.eigh(V.T @ V)
    sums = left_values[:, None] + right_values
    rotated = left.T @ (B.T @ V - U.T @ A) @ right
    gauge = (
        left @ np.divide(rotated, sums, out=np.zeros_like(sums), where=sums > 1e-14 * sums.max()) @ right.T
    )
    return A + U @ gauge, B - V @ gauge.T


def least_weighted_norm(
    U: np.ndarray, V: np.ndarray, A: np.ndarray, B: np.ndarray, A_weights: np.ndarray, B_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As ``least_norm``, in the norm ``Σ A_weights · A² + Σ B_weights · B²``."""
    r = U.shape[1]
    normal = np.zeros((r, r, r, r))
    for k in range(r):
        normal[:, k, :, k] += U.T @ (A_weights[:, k, None] * U)
        normal[k, :, k, :] += V.T @ (B_weights[:, k, None] * V)
    gradient = (B_weights * B).T @ V - U.T @ (A_weights * A)
    gauge = np.linalg.lstsq(normal.reshape(r * r, r * r), gradient.ravel())[0].reshape(r, r)
    return A + U @ gauge, B - V @ gauge.T
