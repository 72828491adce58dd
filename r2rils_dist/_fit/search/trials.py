"""What a search tries, what it is told, and how many entries are held out for that."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

from ..._options import Settings
from ..._report import Trial
from ..._solver.determined import oversampling
from ..._store.matrix import Matrix
from ..diagnostics.trial_noise import TrialNoise

SCARCE = 3  # an oversampling below which recovery may hang on every entry
_FEWEST_TO_HOLD_OUT, _MOST_HELD = 100, 2_000_000
# Each of these must earn its place: the first costs time and memory, and the second has seen the held-out
# entries in its centres and scales.
_FEATURE_GAIN, _STANDARDISED_GAIN = 3e-4, 0.03
TRIAL_ITERATIONS = 100

KindName = Literal["exact", "ridge", "learned", "implicit"]


class Candidate(NamedTuple):
    """All that sets one fit of a job apart from another."""

    kind: KindName
    rank: int
    ridge: float | None  # a learned prior has none
    features: tuple[str, ...] = ()  # "pattern" and "given"
    standardised: bool = False
    biases: bool | None = None  # None leaves it to the user's option
    zero_weight: float | None = None
    graded: bool = False
    loss: str = "squared"

    def has_biases(self, settings: Settings) -> bool:
        asked = settings.biases if self.biases is None else self.biases
        return self.ridge != 0 and self.kind != "implicit" if asked is None else asked

    def __str__(self) -> str:
        words = [
            f"rank {self.rank}",
            "a learned prior" if self.kind == "learned" else f"ridge {self.ridge:g}",
        ]
        words += [f"{name} features" for name in self.features] + ["standardised columns"] * self.standardised
        words += [f"zero_weight {self.zero_weight:g}"] if self.zero_weight is not None else []
        return ", ".join(
            words + ["counts as weights"] * self.graded + ["a robust loss"] * (self.loss == "robust")
        )


class Score(NamedTuple):
    candidate: Candidate
    rmse: float  # on the held-out entries
    train_rmse: float
    ridge: float  # for a learned prior, the nearest plain one
    ndcg: float | None = None
    effective_rank: int | None = None
    spread: float | None = None  # of what the biases alone leave of the training entries
    exact_rank: int | None = None  # where the noise collapsed: that of the whole estimate, with its biases
    cut_short_at: int | None = None  # the user's max_iter, if that ended the trial
    noise: TrialNoise | None = None

    @property
    def rank(self) -> int:
        return self.candidate.rank

    @property
    def error(self) -> float:
        """What scores are compared by."""
        if self.ndcg is not None:
            return 1 / max(self.ndcg, 1e-12)
        c = self.candidate
        return self.rmse * (1 + _FEATURE_GAIN * len(c.features) + _STANDARDISED_GAIN * c.standardised)

    def as_trial(self) -> Trial:
        c = self.candidate
        prior = "learned" if c.kind == "learned" else "ridge"
        return Trial(
            c.rank,
            self.ridge,
            self.rmse,
            prior,
            c.features,
            c.zero_weight,
            c.graded,
            self.ndcg,
            c.standardised,
            c.loss,
        )


# Fits and scores a candidate, or remembers that it has. One too large for memory has an infinite error.
Trier = Callable[[Candidate], Score]


def least_error(*scores: Score) -> Score:
    return min(scores, key=lambda score: score.error)


def held_share(matrix: Matrix, rank: int | None) -> float:
    if matrix.n_entries < _FEWEST_TO_HOLD_OUT:
        return 0.0
    scarce = rank is not None and 1 < oversampling(matrix, rank) < SCARCE
    return min(0.05 if scarce else 0.1, _MOST_HELD / matrix.n_entries)
