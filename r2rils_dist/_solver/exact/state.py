"""What one iteration of a fit without a ridge hands to the next, and its record in a checkpoint.

``docs/formats.md`` lists the keys of a record.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..tangent import LowRank
from .inner import Effort
from .problem import Estimates

StateRecord = dict[str, Any]


class Subspaces(NamedTuple):
    """The paper's U and V, whose columns have norm 1."""

    U: np.ndarray
    V: np.ndarray

    def contiguous(self) -> Subspaces:
        """In the order in which a checkpoint gives arrays back: the bits of a product depend on it."""
        return Subspaces(np.ascontiguousarray(self.U), np.ascontiguousarray(self.V))


@dataclass(frozen=True)
class ExactState:
    """The part of the state that Algorithm 1 and the safeguard both have."""

    estimates: Estimates
    effort: Effort
    seed: int  # of every random draw after the start

    @property
    def iteration(self) -> int:
        return self.estimates.iteration

    @property
    def rmse(self) -> float:
        return self.estimates.rmse

    @property
    def stop(self) -> str | None:
        return self.estimates.stop


@dataclass(frozen=True)
class Iterate(ExactState):
    """The state of Algorithm 1."""

    subspaces: Subspaces


def shared_record(state: ExactState) -> StateRecord:
    estimates, effort = state.estimates, state.effort
    return {
        "iteration": estimates.iteration,
        "stop": estimates.stop,
        "seed": state.seed,
        "P": estimates.last.P,
        "Q": estimates.last.Q,
        "rmse": estimates.rmse,
        "best_P": estimates.best.P,
        "best_Q": estimates.best.Q,
        "best_rmse": estimates.best_rmse,
        "solve_condition": effort.condition,
        "solve_factorised": effort.factorised,
        "solve_steps": effort.steps,
    }


def restore_shared(record: StateRecord) -> tuple[Estimates, Effort, int]:
    """The fields of an ``ExactState``. Format 1 kept the three values of the solves under one key."""
    last, best = LowRank(record["P"], record["Q"]), LowRank(record["best_P"], record["best_Q"])
    estimates = Estimates(
        last, best, record["rmse"], record["best_rmse"], math.inf, record["iteration"], record["stop"]
    )
    keys = ("condition", "factorised", "steps")
    effort = Effort(*(record["effort"][k] if "effort" in record else record[f"solve_{k}"] for k in keys))
    return estimates, effort, record["seed"]
