"""Step II without a ridge: the next subspaces, from the present ones and the solution of Step I."""

from __future__ import annotations

import math

import numpy as np

from ..tangent import LowRank, col_norm

# Against oscillation, the present subspace now and then gets this weight.
BETA = 1 + math.sqrt(2)
_WEIGHTED_AFTER, _WEIGHTED_EVERY = 40, 5


def weight_at(iteration: int) -> float:
    return BETA if iteration > _WEIGHTED_AFTER and iteration % _WEIGHTED_EVERY == 0 else 1.0


def average(U: np.ndarray, A: np.ndarray, weight: float) -> np.ndarray:
    """The paper's column-normalised average."""
    return col_norm(weight * U + col_norm(A))


def naive(U: np.ndarray, A: np.ndarray, weight: float) -> np.ndarray:
    """The solution itself, which oscillates."""
    return col_norm(A)


def subspace(U: np.ndarray, A: np.ndarray, weight: float) -> np.ndarray:
    """The subspace half way between the two: the averages of their pairs of principal vectors."""
    U, A = np.linalg.qr(U)[0], np.linalg.qr(A)[0]
    left, _, right = np.linalg.svd(U.T @ A)
    return col_norm(weight * U @ left + A @ right.T)


def projection(estimate: LowRank) -> tuple[np.ndarray, np.ndarray]:
    """The singular vectors of the best rank-r approximation."""
    return col_norm(estimate.P), estimate.Q


def step_two(
    update: str, U: np.ndarray, V: np.ndarray, A: np.ndarray, B: np.ndarray, estimate: LowRank, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    if update == "projection":
        return projection(estimate)
    rule = {"average": average, "subspace": subspace, "naive": naive}[update]
    return rule(U, A, weight), rule(V, B, weight)
