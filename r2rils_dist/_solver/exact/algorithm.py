"""R2RILS without a ridge: Algorithm 1 of Bauch, Nadler and Zilber, in float64.

The entries are divided by a power of two near their size, so no rule depends on the data's unit. A run that
ceases to make progress is handed to ``safeguard.py``; until then its iterates are the paper's.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._engine import passes
from ..._engine.engine import Engine
from ..._engine.view import View
from ..._engine.work import RowOperand
from ..._kernels.layout import padded_width
from ..._report import StopReason
from ..factors import Factors
from ..method import Result, Start
from ..safeguard.headway import HARD_SOLVE, Watch
from ..safeguard.rounds import BETWEEN, RESUMED, Move, Rescue, Safeguard
from ..safeguard.variational import Beliefs
from ..settings import Settings
from ..svd import leading_eigenvectors
from ..tangent import LowRank, col_norm, low_rank
from .inner import Effort
from .step_one import best_rows, pad, plain_mask, step_one
from .stopping import stopping_rule
from .uniqueness import doubts
from .updates import step_two, weight_at

log = logging.getLogger("r2rils_dist.solver")

_STALLED = 20  # iterations without progress before the safeguard takes over
_RESUMED_PATIENCE = 60  # the same, in Algorithm 1's second turn
_WANDERS = 1.05  # the error against the least so far; below it a run is creeping into a poor minimum


@dataclass(frozen=True)
class ExactState:
    U: np.ndarray
    V: np.ndarray
    P: np.ndarray  # with Q, the last rank-r estimate
    Q: np.ndarray
    best_P: np.ndarray
    best_Q: np.ndarray
    seed: int  # of the safeguard
    rmse: float = math.inf
    best_rmse: float = math.inf
    effort: Effort = field(default_factory=Effort)
    watch: Watch = field(default_factory=Watch)
    rescue: Rescue | None = None  # once the safeguard has taken over
    iteration: int = 0
    stop: str | None = None

    @property
    def last(self) -> LowRank:
        return LowRank(self.P, self.Q)

    @property
    def best(self) -> LowRank:
        return LowRank(self.best_P, self.best_Q)

    def without_subspaces(self) -> ExactState:
        """Once Algorithm 1 is over for good."""
        return replace(self, U=self.U[:0].copy(), V=self.V[:0].copy())


class Exact:
    ridge = 0.0
    patience = _STALLED + 10  # so that the safeguard gets its chance

    def __init__(self, engine: Engine, settings: Settings, rank: int, held_share: float = 0.0) -> None:
        self.engine, self.settings, self.rank = engine, settings, rank
        values = engine.matrix.values
        self.size = math.hypot(values.mean, values.std)
        self.scale = 2.0 ** math.floor(math.log2(self.size))
        engine.prepare(
            View(np.dtype(np.float64), 0.0, self.scale, held_share, settings.seed), rank, exact=True
        )
        size = self.size / self.scale
        self._noise = float(np.finfo(np.float64).eps) * size * math.sqrt(engine.matrix.n_entries)
        self._safeguard = Safeguard(engine, size, settings.inner_tol, self._noise, brief=held_share > 0)

    def start(self, start: Start, rng: np.random.Generator) -> ExactState:
        (m, n), r = self.engine.matrix.shape, self.rank
        if start.random:
            U, V = rng.standard_normal((m, r)), rng.standard_normal((n, r))
        elif start.V is None:
            U, V = self._singular_vectors(rng)
        elif start.U is None:
            V = np.linalg.qr(start.V.astype(np.float64))[0]
            P, V = low_rank(best_rows(self.engine, V), V)
            return ExactState(col_norm(P), V, P, V, P, V, int(rng.integers(2**32)))
        else:
            U, V = start.U, start.V
        U, V = col_norm(U), col_norm(V)
        nothing = np.zeros_like(U)
        return ExactState(U, V, nothing, V, nothing, V, int(rng.integers(2**32)))

    def _singular_vectors(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Of X with zeros for its missing entries, as accurate as the inner solves are asked to be."""
        (m, n), tol = self.engine.matrix.shape, self.settings.inner_tol
        X = passes.WeightedEntries(self.engine, np.zeros(m), np.zeros(n), np.ones(m))
        first = rng.standard_normal((n, min(padded_width(self.rank + 3), n)))
        _, V = leading_eigenvectors(X.gram, first, self.rank, *((1e-2, 12) if tol is None else (tol, 200)))
        return X.times(V), V

    def restore(self, fields: dict[str, Any]) -> ExactState:
        nested: dict[str, Any] = {"effort": Effort(**fields["effort"]), "watch": Watch(**fields["watch"])}
        if rescue := fields["rescue"]:
            beliefs = rescue["beliefs"] and Beliefs(**rescue["beliefs"])
            nested["rescue"] = Rescue(**rescue | {"found": tuple(rescue["found"]), "beliefs": beliefs})
        return ExactState(**(fields | nested))

    def iterate(self, state: ExactState) -> ExactState:
        if state.rescue is not None:
            return self._rescued(state, state.rescue)
        state = self._algorithm_one(state)
        going_on = state.stop in (None, StopReason.DIVERGED)
        if self.settings.safeguard and going_on and state.watch.idle >= _STALLED:
            log.info("No progress after %d iterations: the safeguard takes over.", state.iteration)
            state = replace(state, rescue=Rescue(state.seed), stop=None)
            return state if self._worth_resuming(state) else state.without_subspaces()
        return state

    def _worth_resuming(self, state: ExactState) -> bool:
        """A run that wanders while its solves stay easy, as on a coherent matrix, often arrives in time."""
        easy = not state.effort.factorised and state.effort.steps < HARD_SOLVE
        wanders = state.rmse > _WANDERS * state.best_rmse and math.isfinite(state.watch.idle)
        return easy and wanders and not self._safeguard.brief

    def _algorithm_one(self, state: ExactState) -> ExactState:
        U, V, settings = state.U, state.V, self.settings
        A, B, estimate, effort = step_one(
            self.engine,
            U,
            V,
            state.last,
            state.effort,
            settings.inner_tol,
            self._noise,
            settings.scale_columns,
        )
        U, V = step_two(settings.update, U, V, A, B, estimate, weight_at(state.iteration + 1))
        return self._judged(replace(state, U=U, V=V, effort=effort), estimate)

    def _judged(self, state: ExactState, estimate: LowRank) -> ExactState:
        """The state one iteration on, at this estimate: its error, the stopping test and the best so far."""
        rmse, step = self._rmse(estimate), estimate.distance(state.last)
        error, length = rmse / self.size, float(np.linalg.norm(estimate.P))
        stop = stopping_rule(error, state.rmse / self.size, step / (length or 1.0), self.settings.tol)
        watch = state.watch.after(error, step, state.effort.steps)
        state = replace(state, P=estimate.P, Q=estimate.Q, rmse=rmse, watch=watch, stop=stop)
        if rmse < state.best_rmse:
            state = replace(state, best_P=estimate.P, best_Q=estimate.Q, best_rmse=rmse)
        return replace(state, iteration=state.iteration + 1)

    def _resumed(self, state: ExactState, rescue: Rescue) -> ExactState:
        """Algorithm 1 from the subspaces at which it was taken over."""
        if rescue.phase != RESUMED:
            log.debug("Iteration %d: the safeguard lets Algorithm 1 go on.", state.iteration)
            state = replace(state, P=np.zeros_like(state.U), Q=state.V, rmse=math.inf)
            state = replace(state, effort=Effort(), watch=Watch(), rescue=rescue._replace(phase=RESUMED))
        state = self._algorithm_one(state)
        if state.stop == StopReason.EXACT_FIT or (not state.stop and state.watch.idle < _RESUMED_PATIENCE):
            return state
        return replace(state.without_subspaces(), rescue=rescue._replace(phase=BETWEEN), stop=None)

    def _rescued(self, state: ExactState, rescue: Rescue) -> ExactState:
        if rescue.found and len(state.U):
            return self._resumed(state, rescue)
        at = Move(state.last, rescue, state.effort)
        if rescue.phase == BETWEEN:
            at = self._safeguard.next_round(rescue, state.best, state.effort, state.iteration)
            state = replace(state, rmse=math.inf)
        move = self._safeguard.step(at, state.rmse / self.size)
        watch = state.watch if at.rescue.age else Watch()  # each phase is judged by its own progress
        state = self._judged(replace(state, effort=move.effort, watch=watch), move.estimate)
        rescue, stop = self._safeguard.verdict(move.rescue, state.rmse / self.size, state.watch, state.stop)
        return replace(state, rescue=rescue, stop=stop)

    def _rmse(self, estimate: LowRank, held: bool = False) -> float:
        rows, mask = RowOperand(pad(estimate.P)), plain_mask(self.rank)
        total, count = passes.squared_error(self.engine, rows, pad(estimate.Q), mask, held=held)
        return self.scale * math.sqrt(total / max(count, 1))

    def _factors(self, P: np.ndarray, Q: np.ndarray) -> Factors:
        return Factors.unbiased(P * self.scale, Q)

    def latest(self, state: ExactState) -> Factors:
        return self._factors(state.P, state.Q)

    def result(self, state: ExactState) -> Result:
        return Result(self._factors(state.best_P, state.best_Q), state.best_rmse, state.best_rmse)

    def finish(self, state: ExactState) -> Result:
        found = doubts(self.engine, state.best, state.best_rmse / self.scale, state.effort, state.seed)
        return self.result(state)._replace(warnings=found)

    def held_out_rmse(self, state: ExactState) -> float:
        return self._rmse(state.best, held=True)
