"""What a job asks of a kind of fit, and what the kinds share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._engine.engine import Engine
from ..._engine.sizes import Needs
from ..._engine.view import LineUnits
from ..._options import Settings
from ..._solver.method import Method, Result, Start
from ..._store.matrix import Matrix
from ..given_start import Init
from ..ledger import Ledger
from ..search.trials import Candidate, Score, Trier

if TYPE_CHECKING:
    from ..._features import Features

SideFeatures = tuple["Features | None", "Features | None"]  # of the stored rows, and of the stored columns

_WORST = float(np.finfo(float).max)


@dataclass
class Workspace:
    """What all the fits of one job work on."""

    engine: Engine
    settings: Settings
    init: Init
    features: SideFeatures = (None, None)
    validated: bool = False  # whether each iterate is scored on a validation set
    # The last problem under its key, since the trials of a search mostly share theirs.
    problems: dict[Any, Any] = field(default_factory=dict)
    units: tuple[LineUnits, float] | None = None  # of standardised columns, once they are known
    shortfalls: list[str] = field(default_factory=list)  # what was left undone for lack of memory


class Scored(NamedTuple):
    """What a finished trial tells the search, and hands to the next fit."""

    score: Score
    learned: dict[str, Any] | None = None  # as in ``Start``
    directions: np.ndarray | None = None  # as in ``Ledger``


class Kind(ABC):
    same_minimum = 1e-4  # two starts whose objectives agree this closely have found one minimum

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.engine, self.settings = workspace, workspace.engine, workspace.settings
        self.matrix = workspace.engine.matrix

    @classmethod
    @abstractmethod
    def first_candidate(cls, settings: Settings, matrix: Matrix) -> Candidate:
        """The first fit of a job that is given nothing but these settings."""

    @classmethod
    @abstractmethod
    def needs(cls, candidate: Candidate, settings: Settings, matrix: Matrix, features: SideFeatures) -> Needs:
        """What a fit asks of the memory plan."""

    @abstractmethod
    def choose(self, trial: Trier) -> Candidate:
        """Search for what the user has left open."""

    @abstractmethod
    def method(self, candidate: Candidate, ledger: Ledger, trial: bool) -> Method:
        """Plan the memory, and set up the solver. A ``trial`` leaves the held-out entries out."""

    @abstractmethod
    def warm_start(self, candidate: Candidate, ledger: Ledger) -> Start | None:
        """What a fit takes over from the trials before it, if anything."""

    @abstractmethod
    def score(self, candidate: Candidate, method: Any, state: Any, result: Result) -> Scored:
        """Score a finished trial on the held-out entries."""

    def given_start(self, candidate: Candidate) -> Start:
        """The user's ``init``, for a fit that takes nothing over."""
        return self.workspace.init.at(candidate.rank)

    def choose_lists(self, candidate: Candidate, ledger: Ledger) -> dict[str, Any] | None:
        """After the search: the settings of what the lists add to the factors, as plain values."""
        return None

    def blend(self, result: Result, ledger: Ledger) -> Any:
        """After the final fit: what the lists add to the factors, under those settings."""
        return None

    def finish(self, method: Any, state: Any) -> Result:
        """The result of a final fit that has ended."""
        result: Result = method.finish(state)
        return result

    def leads(self, score: Score, anchor: Score) -> bool:
        """Whether the next fit starts from this trial in place of the anchor."""
        return anchor.rank != score.rank or score.error < anchor.error


def finite(rmse: float) -> float:
    """An infinite error would mean that the trial was left out."""
    return rmse if math.isfinite(rmse) else _WORST
