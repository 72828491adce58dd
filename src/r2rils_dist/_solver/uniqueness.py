"""Whether a fit that matches its entries says anything of the others.

Counting entries (``determined.py``) finds only the plainest cases. The test here is that of rigidity theory
(Singer and Cucuringu, 2010): the answer is locally unique if every change of it along the rank-r matrices
shows on the observed entries. So take a random change, and let LSQR remove all of it that shows.
"""

from __future__ import annotations

import math

import numpy as np

from .._engine.engine import Engine
from .._engine.exact_passes import loose_rows
from .inner import Effort, InnerSolver
from .step_one import operator_at, pad
from .tangent import LowRank, col_norm

SMALL_ERROR = 0.05  # against the spread of the values; a user will not take a larger one for a recovery
_TOO_LARGE = 30.0  # the estimate's root mean square, against that of the entries

# Each unknown of the random change is standard normal, and so is its part along any one free direction.
_VANISHED = 0.02
_HIDDEN = 1e-5  # how much of a change shows, against what random sampling would show of it
_PROBES, _PROBE_TOL = 5, 1e-3


def doubts(engine: Engine, fit: LowRank, rmse: float, effort: Effort, seed: int) -> tuple[str, ...]:
    """Warnings for a fit whose entries pass the counts. ``fit`` and ``rmse`` are in the engine's unit."""
    matrix, rank = engine.matrix, fit.Q.shape[1]
    cells, unit = math.prod(matrix.shape), engine.view.scale
    if matrix.n_entries == cells:
        return ()
    components = np.linalg.norm(fit.P, axis=0) / math.sqrt(cells)  # each one's root mean square
    ratio = float(np.linalg.norm(components)) * unit / math.hypot(matrix.values.mean, matrix.values.std)
    if ratio > _TOO_LARGE:
        return (
            f"The completed matrix is {ratio:.3g} times the size of the observed entries, so the data cannot "
            "determine it: the training error says nothing of the rest. Lower the rank, or use a ridge.",
        )
    if rmse * unit > SMALL_ERROR * matrix.values.std:
        return ()
    needed = int(np.count_nonzero(components > max(0.1 * rmse, 1e-11 * components[0])))
    if needed < rank:
        return (
            f"Rank {needed} fits the entries as well as rank {rank}, so the data cannot determine the other "
            f"components, which are negligible in this answer. Lower the rank to {needed}.",
        )
    if has_free_direction(engine, fit, effort, np.random.default_rng(seed)):
        return (
            f"The training error is small, but the data cannot determine the answer: other matrices of rank "
            f"{rank} fit the entries as well, and differ between them. Lower the rank, use a ridge, or add "
            "entries that link rows and columns more widely.",
        )
    return ()


def has_free_direction(engine: Engine, fit: LowRank, effort: Effort, rng: np.random.Generator) -> bool:
    """True only on evidence: a row that its entries do not fix, or a change that they do not show."""
    V, density = fit.Q, engine.matrix.n_entries / math.prod(engine.matrix.shape)
    solver = InnerSolver(operator_at(engine, col_norm(fit.P), V), effort)
    if loose_rows(solver.operator, 1 / (density * _HIDDEN**2) * 1e2):
        return True
    change = pad(rng.standard_normal(V.shape))
    for _ in range(_PROBES):
        change = solver.invisible_part(change, _PROBE_TOL)
        change[:, : V.shape[1]] -= V @ (V.T @ change[:, : V.shape[1]])  # a change of basis changes nothing
        size = float(np.linalg.norm(change))
        if size < _VANISHED:
            return False
        if solver.operator.apply(0, change).norm2 < density * (_HIDDEN * size) ** 2:
            return True
    return False
