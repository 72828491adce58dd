"""The two states of a guarded fit, and their records in a checkpoint; ``docs/formats.md`` lists the keys."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..._engine.exact_passes import ColumnBeliefs
from ..exact.state import ExactState, Iterate, StateRecord, Subspaces, restore_shared, shared_record
from .damped import FIRST_DAMPING
from .headway import Headway
from .variational import Beliefs

_ALGORITHM_ONE = "algorithm-1"  # the phase in the record of a watched state
_HEADWAY = ("halved_error", "halved_step", "idle")
_COLUMNS = ("means", "covariances", "col_weights", "col_scales")


class Phase(StrEnum):
    """A round is one of the first two, and then the third."""

    VARIATIONAL = "variational"
    SHRINKING = "shrinking"
    POLISHING = "polishing"
    BETWEEN = "between"  # the next iteration begins a round
    SETTLING = "settling"  # the rounds are over, and the best estimate is polished until it stops


class Round(NamedTuple):
    """How far the present round has come."""

    phase: Phase = Phase.BETWEEN
    age: int = 0  # iterations of this phase
    stalls: int = 0  # of variational Bayes
    beliefs: Beliefs | None = None
    level: float = 0.0  # of the shrinkage
    damping: float = FIRST_DAMPING


@dataclass(frozen=True)
class Watched(Iterate):
    """Algorithm 1 is running, and the safeguard only looks on."""

    headway: Headway


@dataclass(frozen=True)
class Rescuing(ExactState):
    """The safeguard has taken over."""

    headway: Headway
    round: Round = field(default_factory=Round)
    found: tuple[float, ...] = ()  # the relative error at which each round so far ended
    passes: int = 0  # since it took over
    awake: int | None = None  # the components that variational Bayes last found above the noise


def record_of(state: Watched | Rescuing) -> StateRecord:
    record = shared_record(state) | dict(zip(_HEADWAY, state.headway, strict=True))
    if isinstance(state, Watched):
        return record | {"phase": _ALGORITHM_ONE, "U": state.subspaces.U, "V": state.subspaces.V}
    phase, age, stalls, beliefs, level, damping = state.round
    record |= {"found": list(state.found), "passes": state.passes, "awake": state.awake}
    record |= {"phase": phase.value, "age": age, "stalls": stalls, "level": level, "damping": damping}
    if beliefs is not None:
        record |= dict(zip(_COLUMNS, beliefs.columns, strict=True))
        record |= {"row_scales": beliefs.row_scales, "variances": beliefs.variances, "noise": beliefs.noise}
    return record


def state_of(record: StateRecord) -> Watched | Rescuing:
    if "phase" not in record:
        record = _from_format_1(record)
    shared, headway = restore_shared(record), Headway(*(record[key] for key in _HEADWAY))
    if record["phase"] == _ALGORITHM_ONE:
        return Watched(*shared, Subspaces(record["U"], record["V"]), headway)
    beliefs = None
    if "means" in record:
        columns = ColumnBeliefs(*(record[key] for key in _COLUMNS))
        beliefs = Beliefs(columns, record["row_scales"], record["variances"], record["noise"])
    phase = Phase(record["phase"])
    at = Round(phase, record["age"], record["stalls"], beliefs, record["level"], record["damping"])
    return Rescuing(*shared, headway, at, tuple(record["found"]), record["passes"], record["awake"])


def _from_format_1(old: StateRecord) -> StateRecord:
    """Format 1 nested its values, and its variational Bayes neither scaled nor weighted a line."""
    record = old | {
        key: old["watch"][name] for key, name in zip(_HEADWAY, ("error", "step", "idle"), strict=True)
    }
    if not (rescue := old["rescue"]):
        return record | {"phase": _ALGORITHM_ONE}
    record |= rescue | {"passes": 0, "awake": None}
    if rescue["phase"] == "resumed":  # a second turn of Algorithm 1, between two rounds
        record["phase"] = Phase.BETWEEN
    if beliefs := rescue["beliefs"]:
        ones = np.ones(len(old["Q"]))
        record |= dict(zip(_COLUMNS, (beliefs["Q"], beliefs["S"], ones, ones), strict=True))
        record |= {"row_scales": np.ones(len(old["P"])), "variances": beliefs["variances"]}
        record["noise"] = beliefs["noise"]
    return record
