"""What a trial's residuals tell the choice of a loss and the error bars, as its score keeps it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .long_tail import has_a_long_tail
from .noise import HEAVY, NoiseProfile, noise_profile, tail_share
from .strays import beyond_a_gap

if TYPE_CHECKING:
    from ..._engine.view import View
    from ..._solver.penalised.residuals import Sampled
    from ..search.trials import Candidate
    from .survey import Survey

_CAP = 5.0  # in standard deviations: the most that a held-out error counts under the robust loss
_MIDDLE_MEAN = 0.6936  # of |z| between its quartiles, for a standard normal z


class TrialNoise(NamedTuple):
    tail: float  # see ``tail_share``
    profile: NoiseProfile | None = None
    # Where two losses may be compared: the sample's held-out errors and their scales, in the data's unit.
    errors: np.ndarray | None = None
    scales: np.ndarray | None = None

    def record(self) -> dict[str, Any]:
        """For a checkpoint. The small arrays are lists, which spares it a file for each."""
        profile = self.profile and [np.asarray(part).tolist() for part in self.profile]
        return self._asdict() | {"profile": profile}

    @classmethod
    def restored(cls, record: dict[str, Any]) -> TrialNoise:
        if (profile := record["profile"]) is not None:
            sizes, by_size, columns, by_column, by_scale = profile
            arrays = np.array(sizes), np.array(by_size), np.array(columns, np.intp), np.array(by_column)
            profile = NoiseProfile(*arrays, by_scale)
        return cls(**record | {"profile": profile})


def judged(
    candidate: Candidate, sampled: Sampled, view: View, train_rmse: float, survey: Survey | None
) -> tuple[float, TrialNoise]:
    """A trial's held-out error, and what else its residuals tell. Both errors are in the data's unit."""
    held, units, robust = sampled.held, view.units, candidate.loss == "robust"
    scales, log_scales, profile = np.full(len(held.rows), view.scale), None, None
    errors = held.residuals * view.scale
    if units is not None:
        lines = held.rows if units.of_rows else held.cols
        scales = units.scale[lines]
        predictions = units.centre[lines] + scales * held.predictions
        errors = scales * held.residuals + predictions - predictions.clip(units.low[lines], units.high[lines])
        log_scales = np.log(scales / view.scale) if units.of_rows == view.transposed else None
    if candidate.kind == "learned":
        columns = held.rows if view.transposed else held.cols
        profile = noise_profile(held, columns, log_scales, without_strays=robust)
    if robust:
        return view.scale * _capped_rmse(held.residuals), TrialNoise(0.0, profile, errors, scales)
    tail = max(tail_share(held, sampled.held_rmse), tail_share(sampled.training, train_rmse / view.scale))
    if survey is not None and beyond_a_gap(survey) and not has_a_long_tail(survey):
        tail = 1.0  # a factor that is spent on such a value leaves it no residual
    return view.scale * sampled.held_rmse, TrialNoise(tail, profile, errors if tail >= HEAVY else None)


def typical_error(errors: np.ndarray) -> float:
    """The standard deviation that the middle half of the errors stands for."""
    quarter = len(errors) // 4
    return float(np.sort(np.abs(errors))[quarter : len(errors) - quarter].mean()) / _MIDDLE_MEAN


def _capped_rmse(errors: np.ndarray) -> float:
    """An RMSE that strays among the errors cannot sway. They all count alike, as ``_CAP`` typical errors."""
    if not len(errors):
        return math.nan
    return math.sqrt(np.mean(np.square(np.minimum(np.abs(errors), _CAP * typical_error(errors)))))
