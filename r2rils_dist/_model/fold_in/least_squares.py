"""Many small penalised least-squares problems, solved directly and in batches.

Problem i has the equations ``roots[e] · V[indices[e]] · z = roots[e] · targets[e]`` for its entries e, and
adds ``Σ_k diagonal[i, k] z_k² − 2 pull[i, k] z_k``. Problems of about the same size are padded to one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

BATCH_NUMBERS = 1 << 18  # in the equations, or the normal matrices, of one batch
_SINGULAR = 1e-13  # an eigenvalue of a normal matrix below this share of the largest is rounding
_TYPICAL = 4.0  # a robust solve's threshold is at first this many geometric means of the problem's residuals
_MOST_ROUNDS, _SETTLED = 60, 1e-4  # of a robust solve; the change of a weight's root at which it has ended


class Equations(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    roots: np.ndarray  # of the entries' weights
    targets: np.ndarray
    V: np.ndarray

    def of(self, problems: np.ndarray) -> Equations:
        """Only the problems that this mask marks."""
        counts = np.diff(self.indptr)
        entries = np.repeat(problems, counts)
        indptr = np.append(0, np.cumsum(counts[problems]))
        return Equations(indptr, self.indices[entries], self.roots[entries], self.targets[entries], self.V)

    def padded(self, problems: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """A and y of these problems' equations ``start`` to ``stop``; zeros where a problem has fewer."""
        entries = self.indptr[problems, None] + np.arange(start, stop)
        real = entries < self.indptr[problems + 1, None]
        entries *= real
        roots = self.roots[entries] * real
        A = self.V[self.indices[entries]]
        A *= roots[..., None]
        return A, (self.targets[entries] * roots)[..., None]


def solutions(equations: Equations, diagonal: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """One row for each problem. Where the penalty is too weak to settle it, the shortest solution."""
    indptr, indices, roots, _, V = equations
    counts, width = np.diff(indptr), V.shape[1]
    sizes = np.square(roots) * np.einsum("jk,jk->j", V, V)[indices]
    traces = np.bincount(np.repeat(np.arange(len(counts)), counts), sizes, len(counts))
    settled = diagonal.min(axis=1) > _SINGULAR * traces
    Z, kinds = np.empty((len(counts), width)), 2 * _rounded_up(counts) + settled
    for kind in np.unique(kinds).tolist():
        (size, definite), alike = divmod(kind, 2), np.flatnonzero(kinds == kind)
        few = definite and size < width
        height = max(1, BATCH_NUMBERS // (width * max(size, 1 if few else width)))
        for some in np.split(alike, range(height, len(alike), height)):
            if few:
                Z[some] = _by_entries(*equations.padded(some, 0, size), diagonal[some], pull[some])
            else:
                Z[some] = _by_lanes(equations, some, size, diagonal[some], pull[some], bool(definite))
    return Z


def robust_solutions(
    equations: Equations, diagonal: np.ndarray, pull: np.ndarray, threshold: float
) -> np.ndarray:
    """The same under the robust loss, by reweighting each equation with ``min(1, threshold² / residual²)``.

    The loss has local minima. So each problem begins with a threshold that suits its own residuals, which
    falls to the true one.
    """
    Z = np.divide(pull, diagonal, out=np.zeros_like(pull), where=diagonal > 0)
    going, reach = np.arange(len(Z)), np.full(len(Z), np.inf)
    before = np.zeros(len(equations.roots))
    for _ in range(_MOST_ROUNDS):
        counts = np.diff(equations.indptr)
        owners = np.repeat(np.arange(len(going)), counts)
        fits = np.einsum("ek,ek->e", equations.V[equations.indices], Z[going][owners])
        errors = np.maximum(np.abs(equations.targets - fits), threshold / 100)
        typical = np.exp(np.bincount(owners, np.log(errors), len(going)) / np.maximum(counts, 1))
        reach = np.maximum(np.minimum(reach / 2, _TYPICAL * typical), threshold)
        roots = np.minimum(reach[owners] / errors, 1)
        changes = np.bincount(owners, np.abs(roots - before) > _SETTLED, len(going))
        unsettled = (changes > 0) | (
            np.bincount(owners, errors > threshold, len(going)) * (reach > threshold) > 0
        )
        if not unsettled.any():
            break
        equations, before = equations.of(unsettled), roots[unsettled[owners]]
        going, reach = going[unsettled], reach[unsettled]
        Z[going] = solutions(equations._replace(roots=equations.roots * before), diagonal[going], pull[going])
    return Z


def _rounded_up(counts: np.ndarray) -> np.ndarray:
    """To three significant bits, so that padding adds at most a quarter."""
    unit = 1 << np.maximum(np.frexp(counts)[1].astype(np.int64) - 3, 0)
    return np.asarray(-(-counts // unit) * unit)


def _by_lanes(
    equations: Equations, some: np.ndarray, size: int, diagonal: np.ndarray, pull: np.ndarray, definite: bool
) -> np.ndarray:
    """The normal equations."""
    width = diagonal.shape[1]
    G, g = diagonal[..., None] * np.eye(width), pull[..., None].copy()
    step = max(width, BATCH_NUMBERS // width)
    for start in range(0, size, step):
        A, y = equations.padded(some, start, min(start + step, size))
        G += A.swapaxes(1, 2) @ A
        g += A.swapaxes(1, 2) @ y
    return (np.linalg.solve(G, g) if definite else np.linalg.pinv(G, _SINGULAR, hermitian=True) @ g)[..., 0]


def _by_entries(A: np.ndarray, y: np.ndarray, diagonal: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """With fewer equations than unknowns, the Woodbury identity leaves the smaller system to solve."""
    alone, root = (pull / diagonal)[..., None], np.sqrt(diagonal)
    residual = y - A @ alone
    A /= root[:, None]
    weights = np.linalg.solve(A @ A.swapaxes(1, 2) + np.eye(A.shape[1]), residual)
    return np.asarray(alone[..., 0] + (A.swapaxes(1, 2) @ weights)[..., 0] / root)
