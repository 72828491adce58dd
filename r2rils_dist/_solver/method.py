"""What a job asks of the two forms of R2RILS: Algorithm 1, and the loop for an objective with a penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._report import StopReason
from .._store.matrix import ValueSummary
from .factors import Factors
from .fitted import FittedObjective


class Start(NamedTuple):
    """Where a fit begins. With no arrays it is the SVD start, or a random one. Large ones may be ``Tall``."""

    random: bool = False
    U: np.ndarray | None = None  # with V, a pair of subspaces
    V: np.ndarray | None = None
    col_bias: np.ndarray | None = None  # with V, the column side of an earlier fit, in the data's unit
    learned: dict[str, Any] | None = None  # a learned prior to go on with, and its columns ``C``

    def at_rank(self, rank: int, seed: int) -> Start:
        """With V's leading columns, or with more: zeros for an earlier fit's, and else random ones."""
        if self.V is None or self.V.shape[1] == rank:
            return self
        shape = len(self.V), max(rank - self.V.shape[1], 0)
        extra = (
            np.random.default_rng(seed).standard_normal(shape) if self.col_bias is None else np.zeros(shape)
        )
        return Start(V=np.hstack([np.asarray(self.V)[:, :rank], extra]), col_bias=self.col_bias)


class State(Protocol):
    """All that an iteration hands to the next: a frozen dataclass of arrays and plain values.

    An iteration never alters the state that it was given, so that an interrupted one loses nothing else.
    """

    @property
    def iteration(self) -> int: ...
    @property
    def rmse(self) -> float: ...  # on the training entries, in the data's unit
    @property
    def stop(self) -> str | None: ...  # a StopReason, once a stopping rule is met


class Result(NamedTuple):
    factors: Factors
    rmse: float
    objective: float  # what restarts are compared by
    warnings: tuple[str, ...] = ()
    fitted: FittedObjective | None = None  # with a penalty
    ridge: float = 0.0
    effective_rank: int | None = None
    values: ValueSummary | None = None  # of the training values without the strays, if it has left any out

    def with_columns(self, change: Callable[[Any], Any]) -> Result:
        """With ``change`` applied to each of its large arrays over the columns."""
        fitted = self.fitted
        if fitted is not None and fitted.cols.basis is not None:
            fitted = replace(fitted, cols=replace(fitted.cols, basis=change(fitted.cols.basis)))
        return self._replace(factors=replace(self.factors, Q=change(self.factors.Q)), fitted=fitted)


class Method(Protocol):
    patience: int  # iterations without a better validation error before the fit ends

    def start(self, start: Start, rng: np.random.Generator) -> Any: ...
    def iterate(self, state: Any) -> Any: ...

    def record(self, state: Any) -> dict[str, Any]:
        """For a checkpoint: arrays, handles on arrays, and plain values."""

    def restore(self, record: dict[str, Any]) -> Any: ...

    def ridge(self, state: Any) -> float:
        """The plain ridge that is nearest to the fit's penalty."""

    def latest(self, state: Any) -> Result:
        """The last iterate, for a validation set. It need not be the answer, since the error may rise."""

    def result(self, state: Any) -> Result:
        """The answer so far, without a pass."""

    def finish(self, state: Any) -> Result: ...
    def held_out_rmse(self, state: Any) -> float: ...


def stop_reason(state: State, max_iter: int) -> StopReason | None:
    if state.stop is not None:
        return StopReason(state.stop)
    return StopReason.MAX_ITER if state.iteration >= max_iter else None
