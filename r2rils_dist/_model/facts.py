"""What a model knows of its rows, or of its columns, besides their factors and their prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .._features import Encoding


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """The lanes to expect of a line that has features and no entries."""

    encoding: Encoding
    coefficients: np.ndarray  # (1 + encoded features) x lanes, with the constant first
    explained: np.ndarray  # by lane: the variance among lines that the features account for

    def lanes(self, encoded: np.ndarray) -> np.ndarray:
        return np.asarray(self.coefficients[0] + encoded @ self.coefficients[1:])


@dataclass(frozen=True, eq=False)
class SideFacts:
    """Lanes are in the solver's units: see ``_solver/fitted.py``. A model of format 1 has none of these."""

    counts: np.ndarray | None = None  # the entries that each line was solved from
    spread: np.ndarray | None = None  # under a learned prior, by lane: the variance of an unknown line
    feature_map: FeatureMap | None = None
    centres: np.ndarray | None = None  # what each line's features add to the centre of its learned prior
    guesses: np.ndarray | None = None  # the lanes of each line that was first known by its features; else 0
    log_noise: np.ndarray | None = None  # the log of the factor on the error bars in each line
