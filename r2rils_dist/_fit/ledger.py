"""Everything that a job has done so far. A checkpoint is a ledger on disk; ``schema.py`` says how."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._report import Iteration, StopReason
from .._solver.method import Result, Start
from .search.trials import Candidate, Score


class Anchor(NamedTuple):
    """The column side of the best trial at the rank being searched, from which the next fit starts."""

    score: int  # its place in the ledger's scores
    start: Start

    def with_columns(self, change: Callable[[Any], Any]) -> Anchor:
        """With ``change`` applied to each of its large arrays over the columns."""
        learned = self.start.learned
        learned = learned and learned | {
            key: change(learned[key]) for key in ("C", "basis") if key in learned
        }
        return self._replace(start=self.start._replace(V=change(self.start.V), learned=learned))


class Attempt(NamedTuple):
    """A finished start of the final fit."""

    objective: float
    stop_reason: str
    iterations: int | None = None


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
    directions: np.ndarray | None = None  # for Algorithm 1, the strongest first, once the noise has collapsed
    lists: dict[str, Any] | None = None  # what ``Kind.choose_lists`` has chosen
    attempts: tuple[Attempt, ...] = ()
    best: Result | None = None  # of the attempts
    run: dict[str, Any] | None = None  # the record of the fit under way
    leader: Leader | None = None

    def anchored(self, candidate: Candidate) -> tuple[Candidate | None, Start]:
        """The anchor's candidate and its start, if it has this one's rank, units and loss."""
        if self.anchor is not None:
            source = self.scores[self.anchor.score].candidate
            if all(
                getattr(source, name) == getattr(candidate, name) for name in ("rank", "standardised", "loss")
            ):
                return source, self.anchor.start
        return None, Start()

    def under(self, max_iter: int) -> Ledger:
        """Without the finished fits that a lower limit cut short, and all that was built on them."""
        if any(score.cut_short_at is not None and score.cut_short_at < max_iter for score in self.scores):
            return Ledger(self.history)
        if any(
            a.stop_reason == StopReason.MAX_ITER and (a.iterations or max_iter) < max_iter
            for a in self.attempts
        ):
            return replace(self, attempts=(), best=None, run=None, leader=None)
        return self
