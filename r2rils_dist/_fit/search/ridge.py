"""Choose a plain ridge and the rank by their error on held-out entries."""

from __future__ import annotations

import math

import numpy as np

from ..._options import Settings
from ..._store.matrix import Matrix
from .exact import SMALL_ERROR, ExactTrials, exact_candidate, lowest_rank
from .trials import Candidate, Score, Trier, held_share

FIRST_RIDGE = 1.1  # within about 1 % of the best on public rating sets
_LEAST_RIDGE, _MOST_RIDGE = 1e-5, 30.0
_STEP, _LONGEST_STEP = 1.5, 5.0
_FIRST_RANK, MOST_AUTO_RANK = 4, 128

# The least relative gains that are worth another ridge, and a higher rank.
_RIDGE_GAIN, _RANK_GAIN = 5e-4, 2e-3


class RidgeSearch:
    """With ``exact``, a ridge of 0 is among the choices."""

    def __init__(
        self, matrix: Matrix, settings: Settings, trial: Trier, standardised: bool, exact: bool = True
    ) -> None:
        self._matrix, self._settings, self._try, self._standardised = matrix, settings, trial, standardised
        self._spread, self._by_rank = matrix.values.std, dict[int, Score]()
        self._exact, self._with_exact = ExactTrials(matrix, settings, trial), exact

    def choose(self) -> Candidate:
        rank, ridge = self._settings.rank, self._settings.ridge
        if not held_share(self._matrix, rank):  # too few entries: of low rank, or they get the usual ridge
            exact = self._exact.at(rank or 1) if ridge is None else None
            if exact is not None and self._exact.fits(exact):
                return exact.candidate
            return self._candidate(rank or 1, FIRST_RIDGE if ridge is None else ridge)
        return (self._best_rank() if rank is None else self.tuned(rank)).candidate

    def _candidate(self, rank: int, ridge: float) -> Candidate:
        if ridge == 0 and not self._settings.biases and self._matrix.mean_weight is None:
            return exact_candidate(rank)
        return Candidate("ridge", rank, ridge, standardised=self._standardised)

    def _trial(self, rank: int, ridge: float) -> Score:
        return self._try(self._candidate(rank, ridge))

    def tuned(self, rank: int) -> Score:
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
            while _LEAST_RIDGE <= (ridge := rounded(best.ridge * step**direction)) <= _MOST_RIDGE:
                score = self._trial(rank, ridge)
                tried.append(score)
                pays = score.rmse < (1 - _RIDGE_GAIN) * best.rmse
                if (
                    exact is None
                    and self._with_exact
                    and self._may_be_exact(best, score, 0.05 if pays else 0.4)
                ):
                    exact = self._exact.at(rank)
                    if exact is not None and (
                        self._exact.fits(exact) or exact.rmse < min(score.rmse, SMALL_ERROR * self._spread)
                    ):
                        return self._exact.lowest(exact)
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

    def _best_rank(self) -> Score:
        """Double the rank while that pays, then find the lowest that is as good."""
        most = min(*self._matrix.shape, MOST_AUTO_RANK)
        below, best = 0, self.tuned(min(_FIRST_RANK, most))
        while best.rank < most and not self._exact.fits(best):
            higher = self.tuned(min(2 * best.rank, most))
            if not self._clearly_better(higher, best):
                break
            below, best = best.rank, higher
        peak = best
        best = lowest_rank(
            below if below < best.rank else 0,
            best,
            self.tuned,
            lambda lower, good: not self._clearly_better(min(peak, good, key=_error), lower),
        )
        while best.rank < most and not self._exact.fits(best):
            higher = self.tuned(best.rank + 1)
            if not self._clearly_better(higher, best):
                break
            best = higher
        return best

    def _clearly_better(self, one: Score, other: Score) -> bool:
        if self._exact.fits(one) or self._exact.fits(other):
            return not self._exact.fits(other)
        return one.rmse < (1 - _RANK_GAIN) * other.rmse


def _error(score: Score) -> float:
    return score.rmse


def rounded(ridge: float) -> float:
    """To three digits, so that the reported choice can be typed again."""
    return float(f"{ridge:.3g}")


def _vertex(tried: list[Score]) -> float | None:
    """The lowest point of the parabola through the best ridge and its neighbours, if it promises enough."""
    ordered = sorted(tried, key=lambda score: score.ridge)
    at = ordered.index(min(ordered, key=_error))
    if not 0 < at < len(ordered) - 1 or any(math.isinf(score.rmse) for score in ordered):
        return None
    around = ordered[at - 1 : at + 2]
    x = np.log([score.ridge / ordered[at].ridge for score in around])
    a, b, _ = np.linalg.solve(np.vander(x), [score.rmse for score in around])
    if not a > 0 or b * b / (4 * a) < _RIDGE_GAIN * ordered[at].rmse or np.abs(x + b / (2 * a)).min() < 0.1:
        return None
    return rounded(ordered[at].ridge * math.exp(-b / (2 * a)))
