"""Choose the ridge and the rank by their error on held-out entries.

This file only decides what to try next. It is a pure function of the scores that it is given, so a resumed
job replays it from the scores in its checkpoint.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._solver.determined import oversampling
from .._solver.settings import Settings
from .._store.matrix import Matrix

FIRST_RIDGE = 1.1  # within about 1 % of the best on public rating sets
_LEAST_RIDGE, _MOST_RIDGE = 1e-5, 30.0
_STEP, _LONGEST_STEP = 1.5, 5.0
_FIRST_RANK, _MOST_RANK = 4, 128

# The least relative gains that are worth another ridge, and a higher rank.
_RIDGE_GAIN, _RANK_GAIN = 5e-4, 2e-3
# Errors, against the spread of the values: that of an exact fit to rounded data, and one that is small.
_EXACT, _SMALL = 1e-5, 1e-2

_FEWEST_TO_HOLD_OUT, _MOST_HELD = 100, 2_000_000


class Score(NamedTuple):
    rank: int
    ridge: float
    rmse: float  # on the held-out entries
    train_rmse: float


def held_share(matrix: Matrix, rank: int | None) -> float:
    if matrix.n_entries < _FEWEST_TO_HOLD_OUT:
        return 0.0
    scarce = rank is not None and 1 < oversampling(matrix, rank) < 3  # recovery may hang on every entry
    return min(0.05 if scarce else 0.1, _MOST_HELD / matrix.n_entries)


class Search:
    """``trial(rank, ridge)`` fits and scores a setting, or remembers that it has."""

    def __init__(self, matrix: Matrix, settings: Settings, trial: Callable[[int, float], Score]) -> None:
        self._matrix, self._settings, self._trial = matrix, settings, trial
        self._share, self._spread = held_share(matrix, settings.rank), matrix.values.std
        self._by_rank: dict[int, Score] = {}

    def choose(self) -> tuple[int, float]:
        rank, ridge = self._settings.rank, self._settings.ridge
        if not self._share:  # too few entries to spare any: they are of low rank, or get the usual ridge
            exact = self._exact(rank or 1) if ridge is None else None
            if exact is not None and self._fits(exact):
                return exact.rank, 0.0
            return rank or 1, FIRST_RIDGE if ridge is None else ridge
        best = self._best_rank() if rank is None else self._tuned(rank)
        return best.rank, best.ridge

    def _tuned(self, rank: int) -> Score:
        if self._settings.ridge is not None:
            return self._trial(rank, self._settings.ridge)
        if rank not in self._by_rank:
            known = [score for score in self._by_rank.values() if score.ridge]
            first = min(known, key=lambda score: abs(score.rank - rank)).ridge if known else FIRST_RIDGE
            self._by_rank[rank] = self._best_ridge(rank, max(first, 0.1))
        return self._by_rank[rank]

    def _best_ridge(self, rank: int, first: float) -> Score:
        """Walk down, or else up, in steps that lengthen while they pay well."""
        tried = [self._trial(rank, first)]
        best, exact = tried[0], None
        for direction in (-1, 1):
            step = _STEP
            while _LEAST_RIDGE <= (ridge := _rounded(best.ridge * step**direction)) <= _MOST_RIDGE:
                score = self._trial(rank, ridge)
                tried.append(score)
                pays = score.rmse < (1 - _RIDGE_GAIN) * best.rmse
                if exact is None and self._may_be_exact(best, score, 0.05 if pays else 0.4):
                    exact = self._exact(rank)
                    if exact is not None and (
                        self._fits(exact) or exact.rmse < min(score.rmse, _SMALL * self._spread)
                    ):
                        return self._lowest_exact(exact)
                step = min(step * step, _LONGEST_STEP) if score.rmse < 0.97 * best.rmse else _STEP
                best = min(best, score, key=_error)
                if not pays:
                    break
            if best is not tried[0]:
                break
        while (vertex := _vertex(tried)) is not None:
            tried.append(self._trial(rank, vertex))
        return min(tried if exact is None else [*tried, exact], key=_error)

    def _may_be_exact(self, before: Score, after: Score, level: float) -> bool:
        """On a matrix of exactly low rank, the training error falls in step with the ridge."""
        falls = after.train_rmse < before.train_rmse * math.sqrt(after.ridge / before.ridge)
        overfits = any(s.rank < after.rank and s.rmse < after.rmse for s in self._by_rank.values())
        return (
            after.ridge < before.ridge and falls and not overfits and after.train_rmse < level * self._spread
        )

    def _exact(self, rank: int) -> Score | None:
        """The score without a ridge, where the entries could determine such a fit."""
        determined = oversampling(self._matrix, rank) * (1 - self._share) > 1
        return self._trial(rank, 0.0) if determined and not self._settings.biases else None

    def _fits(self, score: Score) -> bool:
        return score.ridge == 0 and score.train_rmse <= _EXACT * self._spread

    def _lowest_exact(self, score: Score) -> Score:
        """A rank above the true one fits the entries too, but is free to be wrong between them."""
        if self._fits(score) and score.rmse > 10 * _EXACT * self._spread:
            return self._lowest(
                0, score, lambda rank: self._trial(rank, 0.0), lambda lower, _: self._fits(lower)
            )
        return score

    def _lowest(
        self, bad: int, good: Score, score_of: Callable[[int], Score], will_do: Callable[[Score, Score], bool]
    ) -> Score:
        """Bisect between a rank that will not do and one that will."""
        while good.rank - bad > 1:
            middle = (bad + good.rank) // 2
            score = score_of(middle)
            bad, good = (bad, score) if will_do(score, good) else (middle, good)
        return good

    def _best_rank(self) -> Score:
        """Double the rank while that pays, then find the lowest that is as good."""
        most = min(*self._matrix.shape, _MOST_RANK)
        below, best = 0, self._tuned(min(_FIRST_RANK, most))
        while best.rank < most and not self._fits(best):
            higher = self._tuned(min(2 * best.rank, most))
            if not self._clearly_better(higher, best):
                break
            below, best = best.rank, higher
        peak = best
        best = self._lowest(
            below if below < best.rank else 0,
            best,
            self._tuned,
            lambda lower, good: not self._clearly_better(min(peak, good, key=_error), lower),
        )
        while best.rank < most and not self._fits(best):
            higher = self._tuned(best.rank + 1)
            if not self._clearly_better(higher, best):
                break
            best = higher
        return best

    def _clearly_better(self, one: Score, other: Score) -> bool:
        if self._fits(one) or self._fits(other):
            return not self._fits(other)
        return one.rmse < (1 - _RANK_GAIN) * other.rmse


def _error(score: Score) -> float:
    return score.rmse


def _rounded(ridge: float) -> float:
    """To three digits, so that the reported choice can be typed again."""
    return float(f"{ridge:.3g}")


def _vertex(tried: list[Score]) -> float | None:
    """The lowest point of the parabola through the best ridge and its neighbours, if it promises enough."""
    ordered = sorted(tried, key=lambda score: score.ridge)
    at = ordered.index(min(ordered, key=_error))
    if not 0 < at < len(ordered) - 1:
        return None
    around = ordered[at - 1 : at + 2]
    x = np.log([score.ridge / ordered[at].ridge for score in around])
    a, b, _ = np.linalg.solve(np.vander(x), [score.rmse for score in around])
    if not a > 0 or b * b / (4 * a) < _RIDGE_GAIN * ordered[at].rmse or np.abs(x + b / (2 * a)).min() < 0.1:
        return None
    return _rounded(ordered[at].ridge * math.exp(-b / (2 * a)))
