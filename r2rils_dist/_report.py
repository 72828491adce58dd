"""What a fit tells about itself."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any


class StopReason(StrEnum):
    """Why a fit ended. Each member equals its text."""

    EXACT_FIT = "exact_fit"  # the observed entries are matched to rounding
    SMALL_STEP = "small_step"  # the estimate no longer moves
    SMALL_CHANGE = "small_change"  # the error, or the penalised objective, no longer changes
    VALIDATION = "validation"  # the validation error no longer falls
    MAX_ITER = "max_iter"
    DIVERGED = "diverged"
    CALLBACK = "callback"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"

    @property
    def converged(self) -> bool:
        return self in (self.EXACT_FIT, self.SMALL_STEP, self.SMALL_CHANGE, self.VALIDATION)

    @property
    def resumable(self) -> bool:
        return self in (self.TIME_LIMIT, self.INTERRUPTED)


@dataclass(frozen=True)
class Iteration:
    """One Step I and one Step II: an entry of the history, and the argument of a callback.

    ``iteration``, ``passes`` and ``seconds`` count from the start of the job. ``stage`` is ``"search"``
    while the ridge or the rank is being chosen, and ``"fit"`` afterwards.
    """

    iteration: int
    stage: str
    rank: int
    ridge: float
    train_rmse: float
    validation_rmse: float | None
    passes: int
    seconds: float


@dataclass(frozen=True)
class Trial:
    """One setting tried by ``ridge="auto"`` or ``rank="auto"``, with its error on held-out entries."""

    rank: int
    ridge: float
    rmse: float
    prior: str = "ridge"
    features: tuple[str, ...] = ()  # what a learned prior was told of each line: "pattern" and "given"
    zero_weight: float | None = None  # this and the next two: with implicit feedback
    graded: bool = False  # whether a higher count gave an interaction more weight
    ndcg: float | None = None


@dataclass(frozen=True)
class Report:
    """The outcome of a fit. ``iterations`` and ``passes`` include the search and all restarts."""

    train_rmse: float
    iterations: int
    passes: int
    stop_reason: StopReason
    resumed_from: int | None
    rank: int
    ridge: float
    seconds: float
    history: tuple[Iteration, ...] = ()
    trials: tuple[Trial, ...] = ()
    warnings: tuple[str, ...] = ()
    prior: str = "ridge"  # or "learned"
    feedback: str = "explicit"  # or "implicit"
    zero_weight: float | None = None  # with implicit feedback
    noise: float | None = None  # a learned prior's standard deviation of an entry around its prediction
    effective_rank: int | None = None  # the components that the data supports

    @property
    def converged(self) -> bool:
        return self.stop_reason.converged

    def __repr__(self) -> str:
        return (
            f"Report(rank={self.rank}, ridge={self.ridge:.3g}, train_rmse={self.train_rmse:.6g}, "
            f"iterations={self.iterations}, passes={self.passes}, stop_reason='{self.stop_reason}')"
        )


def report_to_json(report: Report) -> dict[str, Any]:
    return asdict(report) | {"stop_reason": str(report.stop_reason)}


def report_from_json(fields: dict[str, Any]) -> Report:
    nested: dict[str, Any] = {
        "stop_reason": StopReason(fields["stop_reason"]),
        "history": tuple(Iteration(**step) for step in fields["history"]),
        "trials": tuple(
            Trial(**trial | {"features": tuple(trial.get("features", ()))}) for trial in fields["trials"]
        ),
        "warnings": tuple(fields["warnings"]),
    }
    return Report(**(fields | nested))
