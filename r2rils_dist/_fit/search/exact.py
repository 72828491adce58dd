"""Trials of Algorithm 1, for a matrix that seems to be exactly of low rank."""

from __future__ import annotations

from collections.abc import Callable

from ..._options import Settings
from ..._solver.determined import oversampling
from ..._store.matrix import Matrix
from .trials import Candidate, Score, Trier, held_share

# Errors, against the spread of the values: that of an exact fit to rounded data, and one that is small.
_EXACT, SMALL_ERROR = 1e-5, 1e-2


def exact_candidate(rank: int) -> Candidate:
    return Candidate("exact", rank, 0.0, biases=False)


def fits_exactly(score: Score, matrix: Matrix) -> bool:
    return score.ridge == 0 and score.train_rmse <= _EXACT * matrix.values.std


class ExactTrials:
    def __init__(self, matrix: Matrix, settings: Settings, trial: Trier) -> None:
        self._matrix, self._trial, self._spread = matrix, trial, matrix.values.std
        self._allowed = not settings.biases and not settings.standardize
        self._share = held_share(matrix, settings.rank)

    def at(self, rank: int) -> Score | None:
        """The score without a ridge, where the entries could determine such a fit."""
        determined = oversampling(self._matrix, rank) * (1 - self._share) > 1
        return self._trial(exact_candidate(rank)) if determined and self._allowed else None

    def fits(self, score: Score | None) -> bool:
        return score is not None and fits_exactly(score, self._matrix)

    def nearly_fits(self, score: Score | None) -> bool:
        """As on an exact matrix that was written with a few digits."""
        return score is not None and score.rmse < min(SMALL_ERROR * self._spread, 3 * score.train_rmse)

    def lowest(self, score: Score, at_least: int = 1) -> Score:
        """A rank above the true one fits the entries too, but is free to be wrong between them."""
        if self.fits(score) and score.rmse > 10 * _EXACT * self._spread:
            return lowest_rank(
                min(at_least, score.rank) - 1,
                score,
                lambda rank: self.at(rank) or score,
                lambda lower, _: self.fits(lower),
            )
        return score


def lowest_rank(
    bad: int, good: Score, score_of: Callable[[int], Score], will_do: Callable[[Score, Score], bool]
) -> Score:
    """Bisect between a rank that will not do and one that will."""
    while good.rank - bad > 1:
        middle = (bad + good.rank) // 2
        score = score_of(middle)
        bad, good = (bad, score) if will_do(score, good) else (middle, good)
    return good
