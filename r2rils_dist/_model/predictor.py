"""All of a model but its report and what each row has rated: factors, ids, range and objective."""

from __future__ import annotations

import reprlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._errors import InputError, warn
from .._folders.tall import HELD_BYTES, Tall
from .._ids import Ids
from .._solver.factors import Factors
from .._solver.fitted import FittedObjective
from .._solver.prediction import limits_at, row_limits, values_at
from .._store.matrix import ValueSummary
from .facts import SideFacts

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
    """The low-rank model with its ids, in the user's orientation. ``values`` describes the training values.

    In a large model an array over the rows or columns may be ``Tall``: index it, and never take it whole.
    """

    factors: Factors
    row_ids: Ids
    col_ids: Ids
    values: ValueSummary
    biases: bool
    clip: bool
    objective: FittedObjective
    row_facts: SideFacts
    col_facts: SideFacts
    dead: int = 0  # components of the rank asked for that are all zero, and so are not in ``factors``
    reordered: bool = False  # it was fitted to a wide table whose rows or columns were in another order
    # Two rows: ascending predictions in the solver's unit, and the log of the error bars' factor at each.
    noise_by_size: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_ids), len(self.col_ids)

    @property
    def rank(self) -> int:
        """As asked for. ``factors.rank`` counts the live components."""
        return self.factors.rank + self.dead

    @property
    def implicit(self) -> bool:
        return bool(self.objective.implicit)

    def transposed(self) -> Predictor:
        return replace(
            self,
            factors=self.factors.transposed(),
            row_ids=self.col_ids,
            col_ids=self.row_ids,
            objective=self.objective.transposed(),
            row_facts=self.col_facts,
            col_facts=self.row_facts,
        )

    def for_predicting(self) -> Predictor:
        """Without the large arrays that only folding in needs: what is sent to workers."""
        rows, cols = (replace(side, basis=None) for side in (self.objective.rows, self.objective.cols))
        return replace(
            self,
            objective=replace(self.objective, rows=rows, cols=cols),
            row_facts=replace(self.row_facts, centres=None, guesses=None),
            col_facts=replace(self.col_facts, centres=None, guesses=None),
        )

    def located(self, rows: Any, cols: Any) -> tuple[np.ndarray, np.ndarray, Unknown]:
        """The positions of pairs of ids. A single id on one side is paired with every id on the other."""
        i, j = self.row_ids.positions(rows), self.col_ids.positions(cols)
        if len(i) != len(j) and 1 not in (len(i), len(j)):
            raise InputError(
                f"There are {len(i):,} row ids and {len(j):,} column ids. Give one of each for every pair."
            )
        strangers = int((i < 0).sum()), int((j < 0).sum())  # a single id counts once
        i, j = np.broadcast_arrays(i, j)
        return i, j, Unknown(len(i), *strangers, int(((i < 0) | (j < 0)).sum()))

    def predict(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """At these positions, where -1 is an unknown id."""
        mean = 0.0 if self.implicit else self.values.mean
        predictions = values_at(self.factors, i, j, biases=self.biases, training_mean=mean)
        if self.implicit:
            newcomers = (i < 0) & (j >= 0)
            predictions[newcomers] = self.popularity(j[newcomers])
        if self.clip:
            predictions.clip(*limits_at(self.objective, self.values, i, j), out=predictions)
        return predictions

    def popularity(self, cols: np.ndarray) -> np.ndarray:
        """The share of the rows that have each of these columns."""
        assert self.col_facts.counts is not None
        return np.asarray(self.col_facts.counts[cols] / len(self.row_ids))

    def row_ranges(self, rows: np.ndarray) -> tuple[Any, Any]:
        """What predictions in these rows are clipped to: two numbers, or two arrays if they are standardised.

        The columns' ranges apply as well.
        """
        return row_limits(self.objective, self.values, rows) if self.clip else (-np.inf, np.inf)

    def warn_of(self, unknown: Unknown) -> None:
        warn_if_nearly_all(unknown.rows, unknown.total, "row", self.row_ids)
        warn_if_nearly_all(unknown.cols, unknown.total, "column", self.col_ids)

    @property
    def nbytes(self) -> int:
        """Of what is held, with an allowance for the ids and their index."""
        factors: list[Any] = [self.factors.P, self.factors.Q]
        return sum(HELD_BYTES if isinstance(F, Tall) else F.nbytes for F in factors) + 32 * sum(self.shape)

    @property
    def in_pieces(self) -> bool:
        """Whether a factor is read from elsewhere as it is needed."""
        return any(isinstance(F, Tall) for F in (self.factors.P, self.factors.Q))


def plain_ridge(ridge: float, factors: Factors, values: ValueSummary, biases: bool) -> FittedObjective:
    """The objective of a fit that has left no other."""
    return FittedObjective.of_ridge(
        ridge if values.std else 0, factors.rank, biases, factors.mean, values.std or 1.0
    )


def warn_if_nearly_all(unknown: int, total: int, side: str, known: Ids, even_one: bool = False) -> None:
    """Ids that hardly ever match are more likely swapped or misread than new."""
    if total >= (1 if even_one else _FEWEST_TO_WARN) and unknown >= _NEARLY_ALL * total:
        examples = listed(known.take(np.arange(min(3, len(known)))))
        warn(
            f"{unknown:,} of {total:,} {side} ids are unknown to the model, whose own look like {examples}. "
            "Check that rows and columns are not swapped, and that the ids are written as in the "
            "training data."
        )


def listed(ids: pa.Array) -> str:
    """The first few ids, for a message; ``repr`` keeps control characters out of a terminal."""
    return ", ".join(map(reprlib.repr, ids[:3].to_pylist())) + (", ..." if len(ids) > 3 else "")


def like(ids: pa.Array, known: Ids) -> pa.Array:
    """Canonical ids as text if the model's are text, so that a result has one type whatever was asked."""
    return ids.cast(pa.string()) if known.take([]).type == pa.string() else ids
