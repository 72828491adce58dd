"""Turn P and Q into the pair of least penalty that has the same product.

Both weighted Gram matrices are then one diagonal, so a row's own Gram matrix is near a diagonal too. That is
what makes a rough elimination good.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._engine.tree import Sums
from ..fitted import mass_terms
from ..terms.objective import Objective
from .problem import Pair, PenalisedProblem
from .tall import cross, summed, turn, turned


def balanced(problem: PenalisedProblem, objective: Objective, Z: Pair) -> Pair:
    return problem.map(turn, Z, _turns(problem, objective, Z))


def balanced_with(
    problem: PenalisedProblem, objective: Objective, Z: Pair, other: Pair
) -> tuple[Pair, Callable[[], Pair]]:
    """Balance Z. The function gives ``other`` under the same turns, and overwrites its columns to do so."""
    turns = _turns(problem, objective, Z)
    Z, rows = problem.map(turn, Z, turns), problem.rows.map(turn, problem.lanes.width, other.rows, turns[0])
    cols = other.cols
    return Z, lambda: Pair(rows, turned(cols, turns[1]))


def _turns(problem: PenalisedProblem, objective: Objective, Z: Pair) -> tuple[np.ndarray, ...]:
    """The matrices that balance each side. The penalty must be the same in all the factors' lanes."""
    r, penalties = problem.lanes.rank, objective.prior.penalties()
    terms = tuple(side.table()[:, 0] for side in penalties)
    unit = terms[0].max()
    explains = tuple(None if side.explains is None else side.explains / unit for side in penalties)
    features = problem.features if any(each is not None for each in explains) else None
    sums = problem.sum(_gram, Z, problem.mass, tuple(each / unit for each in terms), features)
    rows, cols = (
        _root(
            (gram if matrix is None else gram - by_features.T @ matrix @ by_features)[:r, :r],
            problem.lanes.dtype,
        )
        for (gram, by_features), matrix in zip(sums, explains, strict=True)
    )
    left, values, right = np.linalg.svd(rows.T @ cols)
    turns = [cols @ right.T / np.sqrt(values), rows @ left / np.sqrt(values)]
    if objective.all_cells:  # a rotation changes no penalty, and this one makes QᵀQ diagonal
        rotation = np.linalg.eigh(turns[1].T @ summed(cross, Z.cols, Z.cols)[:r, :r] @ turns[1])[1][:, ::-1]
        turns = [matrix @ rotation for matrix in turns]
    padded = np.stack([np.eye(problem.lanes.width)] * 2)
    padded[:, :r, :r] = turns
    return tuple(padded)


def component_sizes(problem: PenalisedProblem, Z: Pair) -> np.ndarray:
    """The singular values of ``P Qᵀ``, less what biases could hold, as root mean squares on the entries."""
    r, roots = problem.lanes.rank, []
    for side, (gram, total) in enumerate(problem.sum(_gram_and_total, Z, problem.mass)):
        mean = total[0, :r] / problem.total * problem.lanes.biased[1 - side]
        values, vectors = np.linalg.eigh(gram[:r, :r] / problem.total - np.outer(mean, mean))
        roots.append(vectors * np.sqrt(np.maximum(values, 0)))
    return np.linalg.svd(roots[0].T @ roots[1], compute_uv=False)


def _gram(Z: np.ndarray, mass: np.ndarray, penalty: np.ndarray, features: np.ndarray | None) -> Sums:
    gram = cross(Z, Z, mass_terms(mass[:, 0]) @ penalty.astype(Z.dtype))
    return gram, gram[:0] if features is None else cross(features, Z)


def _gram_and_total(Z: np.ndarray, mass: np.ndarray) -> Sums:
    return cross(Z, Z, mass), cross(mass, Z)


def _root(gram: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A Cholesky factor. Any root keeps the product, so a matrix that is nearly singular may be shifted."""
    shift = 2 * len(gram) * np.finfo(dtype).eps * np.diag(gram) + 1e-12 * np.trace(gram) + 1e-30
    return np.linalg.cholesky(gram + np.diag(shift))
