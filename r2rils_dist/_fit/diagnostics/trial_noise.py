"""What a trial's residuals tell the choice of a loss and the error bars, as its score keeps it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .noise import NoiseProfile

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


def typical_error(errors: np.ndarray) -> float:
    """The standard deviation that the middle half of the errors stands for."""
    quarter = len(errors) // 4
    return float(np.sort(np.abs(errors))[quarter : len(errors) - quarter].mean()) / _MIDDLE_MEAN
