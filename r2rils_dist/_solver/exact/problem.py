"""The problem without a ridge, ``min ‖P Qᵀ − X‖`` on the entries, and how its estimates are judged.

The entries are divided by a power of two near their size, so no rule depends on the data's unit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._engine import passes
from ..._engine.engine import Engine
from ..._engine.sizes import Needs
from ..._engine.view import EntryFilter, View
from ..._engine.work import RowOperand
from ..._kernels.residual import plain_mask
from ..._options import Settings
from ..factors import Factors
from ..method import Result
from ..tangent import LowRank
from .step_one import pad
from .stopping import stopping_rule


class Estimates(NamedTuple):
    """The last rank-r estimate and the best one, with their errors on the entries in the data's unit."""

    last: LowRank
    best: LowRank
    rmse: float = math.inf
    best_rmse: float = math.inf
    step: float = math.inf  # the distance of the last estimate from the one before it
    iteration: int = 0
    stop: str | None = None  # the stopping rule that the last estimate meets


class Problem:
    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        rank: int,
        held_share: float,
        keep: EntryFilter | None = None,
        size: float | None = None,
    ) -> None:
        """``size`` is the root mean square of the entries, by default of them all."""
        self.engine, self.settings, self.rank, self.held_share = engine, settings, rank, held_share
        values = engine.matrix.values
        self.size = size or math.hypot(values.mean, values.std)
        self.scale = 2.0 ** math.floor(math.log2(self.size))
        view = View(np.dtype(np.float64), 0.0, self.scale, held_share, settings.seed, keep=keep)
        engine.plan_for(view, Needs.of_algorithm_one(rank))
        self.scaled_size = self.size / self.scale
        # The norm of the entries' rounding errors, which no solve can get below.
        self.rounding = float(np.finfo(float).eps) * self.scaled_size * math.sqrt(engine.matrix.n_entries)

    def judged(self, before: Estimates, estimate: LowRank) -> Estimates:
        """One iteration on, at this estimate: its error, the stopping test, and the best so far."""
        estimate = estimate.contiguous()
        rmse, step = self.rmse(estimate), estimate.distance(before.last)
        length = float(np.linalg.norm(estimate.P)) or 1.0
        stop = stopping_rule(rmse / self.size, before.rmse / self.size, step / length, self.settings.tol)
        best, best_rmse = (estimate, rmse) if rmse < before.best_rmse else (before.best, before.best_rmse)
        return Estimates(estimate, best, rmse, best_rmse, step, before.iteration + 1, stop)

    def rmse(self, estimate: LowRank, held: bool = False) -> float:
        rows, mask = RowOperand(pad(estimate.P)), plain_mask(self.rank)
        total, count = passes.squared_error(self.engine, rows, pad(estimate.Q), mask, held=held)
        return self.scale * math.sqrt(total / max(count, 1))

    def factors(self, estimate: LowRank) -> Factors:
        return Factors.unbiased(estimate.P * self.scale, estimate.Q)

    def result(self, estimates: Estimates) -> Result:
        return Result(self.factors(estimates.best), estimates.best_rmse, estimates.best_rmse)
