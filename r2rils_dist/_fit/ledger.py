"""Everything that a job has done so far. A checkpoint is a ledger on disk."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .._report import Iteration
from .._solver.factors import Factors
from .._solver.method import Result
from .search import Score


class Anchor(NamedTuple):
    """The column side of the best trial at the rank being searched, from which the next fit starts."""

    score: int  # its place in the ledger's scores
    Q: np.ndarray
    col_bias: np.ndarray


class Attempt(NamedTuple):
    """A finished start of the final fit."""

    objective: float
    stop_reason: str


class Leader(NamedTuple):
    """The iterate of the present fit that is best on the validation set."""

    result: Result
    rmse: float
    iteration: int


@dataclass(frozen=True)
class Ledger:
    history: tuple[Iteration, ...] = ()
    scores: tuple[Score, ...] = ()
    anchor: Anchor | None = None
    attempts: tuple[Attempt, ...] = ()
    best: Result | None = None  # of the attempts
    run: dict[str, Any] | None = None  # the state of the fit under way
    leader: Leader | None = None


def fields_of(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def ledger_to_tree(ledger: Ledger) -> dict[str, Any]:
    """As dictionaries, lists, arrays and plain values."""
    return dict(_plain(ledger))


def _plain(value: Any) -> Any:
    if hasattr(value, "__dataclass_fields__"):
        value = fields_of(value)
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def ledger_from_tree(tree: dict[str, Any]) -> Ledger:
    def result(item: dict[str, Any]) -> Result:
        return Result(Factors(**item["factors"]), item["rmse"], item["objective"], tuple(item["warnings"]))

    anchor, best, leader = tree["anchor"], tree["best"], tree["leader"]
    return Ledger(
        history=tuple(Iteration(**step) for step in tree["history"]),
        scores=tuple(Score(**score) for score in tree["scores"]),
        anchor=anchor and Anchor(**anchor),
        attempts=tuple(Attempt(**attempt) for attempt in tree["attempts"]),
        best=best and result(best),
        run=tree["run"],
        leader=leader and Leader(result(leader["result"]), leader["rmse"], leader["iteration"]),
    )
