"""What a fit tells about itself."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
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
    STALLED = "stalled"  # no way on was found, and the error is not that of a minimum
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
    """One fit that was scored on held-out entries.

    Attributes
    ----------
    rank, ridge, prior
        As in ``Report``.
    rmse
        The error on the held-out entries.
    features
        What a learned prior was told of each row and column: ``"pattern"``, ``"given"``, both or neither.
    zero_weight, graded, ndcg
        With implicit feedback: the setting, whether a higher count gave an interaction more weight, and the
        NDCG@20 of the held-out interactions.
    standardized
        Whether each column had its own centre and scale. ``rmse`` is then in the unit of a typical column.
    loss
        ``"squared"`` or ``"robust"``.
    """

    rank: int
    ridge: float
    rmse: float
    prior: str = "ridge"
    features: tuple[str, ...] = ()
    zero_weight: float | None = None
    graded: bool = False
    ndcg: float | None = None
    standardized: bool = False
    loss: str = "squared"


@dataclass(frozen=True)
class BlendTrial:
    """A list made of these ``parts``, and its NDCG@20 on held-out interactions.

    ``repeats`` says whether a row could be offered what it has had.
    """

    parts: str
    ndcg: float
    chosen: bool
    repeats: bool = False


@dataclass(frozen=True)
class Report:
    """The outcome of a fit.

    Attributes
    ----------
    train_rmse
        The error on the training entries, weighted if they are.
    iterations, passes, seconds
        The work, with the trials and all restarts. A pass reads every entry once.
    stop_reason
        Why the fit ended.
    resumed_from
        The iteration at which a checkpoint was taken up, or None.
    rank, ridge
        As given or chosen. Under a learned prior, ``ridge`` is the plain ridge nearest in strength.
    history, trials, warnings
        Every iteration, every fit that was scored on held-out entries, and the text of every warning.
    prior
        ``"learned"`` or ``"ridge"``.
    feedback, zero_weight
        ``"explicit"`` or ``"implicit"``, and for the second the weight of the unobserved cells.
    noise
        Under a learned prior, the standard deviation of an entry around the true matrix: in the data's
        unit, or in that of each column's spread where they were standardised.
    effective_rank
        How many components the data supports. None for a fit that was cut short.
    loss
        ``"squared"`` or ``"robust"``.
    neighbors, blend, blend_trials
        Whether the lists use item neighbors; the settings by which those and the times are added to the
        factors' scores; and the lists that were scored on held-out interactions.
    """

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
    prior: str = "ridge"
    feedback: str = "explicit"
    zero_weight: float | None = None
    noise: float | None = None
    effective_rank: int | None = None
    loss: str = "squared"
    neighbors: bool = False
    blend: dict[str, Any] | None = field(default=None, hash=False)
    blend_trials: tuple[BlendTrial, ...] = ()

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
        "blend_trials": tuple(BlendTrial(**trial) for trial in fields.get("blend_trials", ())),
        "warnings": tuple(fields["warnings"]),
    }
    return Report(**(fields | nested))
