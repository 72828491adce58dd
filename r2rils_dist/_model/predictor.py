"""The part of a model that predicts: factors, ids and the range to clip to. This is what workers receive."""

from __future__ import annotations

import inspect
import reprlib
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._errors import DataWarning, InputError
from .._ids import Ids
from .._solver.factors import Factors
from .._solver.fitted import FittedObjective
from .._store.matrix import ValueSummary
from .values import values_at

_NEARLY_ALL = 0.9
_FEWEST_TO_WARN = 3  # one or two unknown ids are newcomers, and no sign of a mistake


class Unknown(NamedTuple):
    """How many of ``total`` pairs have an unknown row, an unknown column, and either of them."""

    total: int = 0
    rows: int = 0
    cols: int = 0
    pairs: int = 0

    def plus(self, other: Unknown) -> Unknown:
        return Unknown(*(a + b for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything is in the user's orientation. ``values`` describes the training values."""

    factors: Factors
    row_ids: Ids
    col_ids: Ids
    values: ValueSummary
    biases: bool
    clip: bool
    objective: FittedObjective | None = None

    def predict(self, rows: Any, cols: Any) -> tuple[np.ndarray, Unknown]:
        """Predictions for pairs of ids. A single id on one side is paired with every id on the other."""
        i, j = self.row_ids.positions(rows), self.col_ids.positions(cols)
        if len(i) != len(j) and 1 not in (len(i), len(j)):
            raise InputError(
                f"There are {len(i):,} row ids and {len(j):,} column ids. Give one of each for every pair."
            )
        strangers = int((i < 0).sum()), int((j < 0).sum())  # a single id counts once
        i, j = np.broadcast_arrays(i, j)
        predictions = values_at(self.factors, i, j, biases=self.biases, training_mean=self.values.mean)
        return self.clipped(predictions), Unknown(len(i), *strangers, int(((i < 0) | (j < 0)).sum()))

    def clipped(self, predictions: np.ndarray) -> np.ndarray:
        return (
            predictions.clip(self.values.low, self.values.high, out=predictions) if self.clip else predictions
        )

    def warn_of(self, unknown: Unknown) -> None:
        warn_if_nearly_all(unknown.rows, unknown.total, "row", self.row_ids)
        warn_if_nearly_all(unknown.cols, unknown.total, "column", self.col_ids)

    @property
    def nbytes(self) -> int:
        """With an allowance for the ids and their index."""
        return self.factors.P.nbytes + self.factors.Q.nbytes + 32 * (len(self.row_ids) + len(self.col_ids))


def warn_if_nearly_all(unknown: int, total: int, side: str, known: Ids) -> None:
    """Ids that hardly ever match are more likely swapped or misread than new."""
    if total >= _FEWEST_TO_WARN and unknown >= _NEARLY_ALL * total:
        examples = listed(known.take(np.arange(min(3, len(known)))))
        warn(
            f"{unknown:,} of {total:,} {side} ids are unknown to the model, whose own look like {examples}. "
            "Check that rows and columns are not swapped, and that the ids are written as in the "
            "training data."
        )


def listed(ids: pa.Array) -> str:
    """The first few ids, for a message; ``repr`` keeps control characters out of a terminal."""
    return ", ".join(map(reprlib.repr, ids[:3].to_pylist())) + (", ..." if len(ids) > 3 else "")


def warn(message: str) -> None:
    """A DataWarning that points at the caller's line, however deep in this package it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("r2rils_dist."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def like(ids: pa.Array, known: Ids) -> pa.Array:
    """Canonical ids as text if the model's are text, so that a result has one type whatever was asked."""
    return ids.cast(pa.string()) if known.take([]).type == pa.string() else ids
