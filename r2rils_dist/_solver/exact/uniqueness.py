"""Whether a fit that matches its entries says anything of the others.

Counting entries (``determined.py``) finds only the plainest cases. The test here is that of rigidity theory
(Singer and Cucuringu, 2010): the answer is locally unique if every change of it along the rank-r matrices
shows on the observed entries. So take a random change, and let LSQR remove all of it that shows.
"""

from __future__ import annotations

import math

import numpy as np

from ..._engine.engine import Engine
from ..._engine.exact_passes import loose_rows, mean_squares
from ..._engine.passes import observed_sums
from ..._kernels.residual import plain_mask
from ..determined import pattern_warnings
from ..tangent import LowRank, col_norm, low_rank
from .inner import Effort, InnerSolver
from .step_one import operator_at, pad
from .stopping import ROUNDING

SMALL_ERROR = 0.05  # against the spread of the values; a user will not take a larger one for a recovery
_TOO_LARGE = 30.0  # the estimate's root mean square, against that of the entries

# Each unknown of the random change is standard normal, and so is its part along any one free direction.
_VANISHED = 0.02
_HIDDEN = 1e-5  # how much of a change shows, against what random sampling would show of it
_HIDDEN_IN_A_ROW = 1e-7  # among many rows with just r entries, one is nearly singular by chance
_PROBES, _PROBE_TOL = 5, 1e-3


def uniqueness_warnings(
    engine: Engine, fit: LowRank, rmse: float, effort: Effort | None, seed: int
) -> tuple[str, ...]:
    """At most one warning. ``fit`` and ``rmse`` are in the engine's unit.

    With no ``effort``, the one test that needs solves is left out.
    """
    matrix, rank = engine.matrix, fit.Q.shape[1]
    cells, unit = math.prod(matrix.shape), engine.view.scale
    if matrix.n_entries == cells:
        return ()
    size = math.hypot(matrix.values.mean, matrix.values.std) / unit
    is_close, magnified = rmse <= SMALL_ERROR * matrix.values.std / unit, 0
    if is_close and rmse > ROUNDING * size:
        rows = magnified_rows(engine, fit, size)
        if magnified := int(np.count_nonzero(rows)):  # they would pass for the faults below
            fit = low_rank(fit.P * ~rows[:, None], fit.Q)
    ratio = float(np.linalg.norm(fit.P)) / math.sqrt(cells) / size
    if ratio > _TOO_LARGE:
        return (
            f"The completed matrix is {ratio:,.0f} times the size of the observed entries, so the data "
            "cannot determine it: the training error says nothing of the rest. Lower the rank, or use a "
            "ridge.",
        )
    if not is_close:
        return ()
    if (supported := supported_rank(engine, fit, max(rmse, ROUNDING * size))) < rank:
        return (
            f"The entries support only {supported} of the {rank} components, so the data cannot determine "
            f"the rest: they hardly show on the entries. Lower the rank to {max(supported, 1)}, or use a "
            "ridge.",
        )
    if magnified:
        lines = ("column" if matrix.transposed else "row") + "s" * (magnified > 1)
        return (
            f"Noise is magnified in {magnified:,} {lines} with barely enough entries, where predictions are "
            f"over {_TOO_LARGE:g} times the size of the entries. The data cannot determine such a line "
            "without a ridge. Fit again from this model (init=, --init), with no biases and "
            f"ridge={(rmse / size) ** 2:.0e}.",
        )
    counted = pattern_warnings(matrix, rank, 0.0)  # these tell the user already
    if effort and not counted and has_free_direction(engine, fit, effort, np.random.default_rng(seed)):
        return (
            "The training error is small, but the data cannot determine the answer: other matrices of rank "
            f"{rank} fit the entries as well, and differ between them. Lower the rank, use a ridge, or add "
            "entries that link rows and columns more widely.",
        )
    return ()


def supported_rank(engine: Engine, fit: LowRank, rmse: float) -> int:
    """The components that show on the entries: more than one fitted to noise, and not only between them."""
    (m, n), entries, rank = engine.matrix.shape, engine.matrix.n_entries, fit.Q.shape[1]
    row_sums, _ = observed_sums(engine, pad(fit.P**2), pad(fit.Q**2), plain_mask(rank))
    observed = np.sqrt(np.sum(fit.P**2 * row_sums[:, :rank], axis=0) / entries)  # each one's root mean square
    overall = np.linalg.norm(fit.P, axis=0) / math.sqrt(m * n)
    of_noise = rmse * (math.sqrt(m / entries) + math.sqrt(n / entries))
    return int(np.count_nonzero((observed > 3 * of_noise) & (observed * _TOO_LARGE > overall)))


def magnified_rows(engine: Engine, fit: LowRank, size: float) -> np.ndarray:
    """Marks those with few entries whose completion dwarfs both their own entries and the usual one."""
    n, rank = fit.Q.shape
    sizes = np.linalg.norm(fit.P, axis=1) / math.sqrt(n) / _TOO_LARGE
    large = (sizes > size) & (engine.matrix.row_counts < 2 * rank)
    if large.any():
        large &= sizes**2 > mean_squares(engine, np.ones(n))[0]
    return np.asarray(large)


def has_free_direction(engine: Engine, fit: LowRank, effort: Effort, rng: np.random.Generator) -> bool:
    """True only on evidence: a row that its entries do not fix, or a change that they do not show."""
    V, density = fit.Q, engine.matrix.n_entries / math.prod(engine.matrix.shape)
    solver = InnerSolver(operator_at(engine, col_norm(fit.P), V), effort)
    if loose_rows(solver.operator, 1 / (density * _HIDDEN_IN_A_ROW**2)):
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
