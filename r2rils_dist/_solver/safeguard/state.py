"""The two states of a guarded fit, and their records in a checkpoint; ``docs/recovery.md`` lists the keys."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ..exact.state import ExactState, Iterate, Record, Subspaces, restore_shared, shared_record
from .damped import FIRST_DAMPING
from .headway import Headway
from .variational import Beliefs

_ALGORITHM_ONE = "algorithm-1"  # the phase in the record of a watched state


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
    found: tuple[float, ...] = ()  # the relative error at which each round so far ended


@dataclass(frozen=True)
class Rescuing(ExactState):
    """The safeguard has taken over."""

    headway: Headway
    found: tuple[float, ...]
    round: Round
    paused: Subspaces | None = None  # where Algorithm 1 stood, if it is to have a second turn


def record_of(state: Watched | Rescuing) -> Record:
    record = shared_record(state) | {
        "halved_error": state.headway.error,
        "halved_step": state.headway.step,
        "idle": state.headway.idle,
        "found": list(state.found),
    }
    if isinstance(state, Watched):
        return record | {"phase": _ALGORITHM_ONE, "U": state.subspaces.U, "V": state.subspaces.V}
    phase, age, stalls, beliefs, level, damping = state.round
    record |= {"phase": phase.value, "age": age, "stalls": stalls, "level": level, "damping": damping}
    if state.paused is not None:
        record |= {"U": state.paused.U, "V": state.paused.V}
    if beliefs is not None:
        record |= {
            "means": beliefs.Q,
            "covariances": beliefs.S,
            "variances": beliefs.variances,
            "noise": beliefs.noise,
        }
    return record


def state_of(record: Record) -> Watched | Rescuing:
    if "phase" not in record:
        record = _from_format_1(record)
    shared, found = restore_shared(record), tuple(record["found"])
    headway = Headway(record["halved_error"], record["halved_step"], record["idle"])
    if record["phase"] == _ALGORITHM_ONE:
        return Watched(*shared, Subspaces(record["U"], record["V"]), headway, found)
    beliefs = None
    if "means" in record:
        beliefs = Beliefs(record["means"], record["covariances"], record["variances"], record["noise"])
    at = Round(
        Phase(record["phase"]), record["age"], record["stalls"], beliefs, record["level"], record["damping"]
    )
    paused = Subspaces(record["U"], record["V"]) if "U" in record else None
    return Rescuing(*shared, headway, found, at, paused)


def _from_format_1(old: Record) -> Record:
    """Format 1 nested its values, and kept subspaces of no rows once Algorithm 1 was over."""
    watch, rescue = old["watch"], old["rescue"] or {"phase": _ALGORITHM_ONE, "found": [], "beliefs": None}
    record = (
        old | rescue | {"halved_error": watch["error"], "halved_step": watch["step"], "idle": watch["idle"]}
    )
    if rescue["phase"] == "resumed":
        record["phase"] = _ALGORITHM_ONE
    if beliefs := rescue["beliefs"]:
        record |= {"means": beliefs["Q"], "covariances": beliefs["S"]}
        record |= {"variances": beliefs["variances"], "noise": beliefs["noise"]}
    if not len(old["U"]):
        del record["U"], record["V"]
    return record
