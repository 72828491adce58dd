"""Choose the settings of implicit feedback by the NDCG of held-out interactions, one setting at a time.

A line of the mean mass has a penalty in proportion to ``ridge · (1 + zero_weight)``, and that matters most.
So the ridge is settled first, and then follows the other setting so as to keep this product.
"""

from __future__ import annotations

from ..._options import Settings
from ..._store.matrix import Matrix
from ..lists.holdout import held_sample
from .ridge import MOST_AUTO_RANK, rounded
from .trials import Candidate, Score, Trier, least_error

FIRST_RIDGE, FIRST_ZERO_WEIGHT = 0.01, 15.0
_STEPS = {"ridge": 1.7, "zero_weight": 2.5}
_LIMITS = {"ridge": (1e-4, 1.0), "zero_weight": (0.3, 1000.0)}
# The least relative gains that are worth another step, and twice the rank. A later trial gains a little just
# by going on from an earlier one.
_GAIN, _RANK_GAIN = 1e-2, 2e-2
_FIRST_RANK = 16


def first_candidate(settings: Settings, matrix: Matrix) -> Candidate:
    zero_weight = settings.zero_weight or FIRST_ZERO_WEIGHT
    graded = matrix.mean_weight is None if settings.graded is None else settings.graded
    return Candidate(
        "implicit",
        settings.rank or min(_FIRST_RANK, *matrix.shape),
        settings.ridge or rounded(FIRST_RIDGE * (1 + FIRST_ZERO_WEIGHT) / (1 + zero_weight)),
        zero_weight=zero_weight,
        graded=matrix.values.low < matrix.values.high and graded,
    )


class ImplicitSearch:
    def __init__(self, matrix: Matrix, settings: Settings, trial: Trier) -> None:
        self._matrix, self._settings, self._trial = matrix, settings, trial

    def choose(self) -> Candidate:
        s, most = self._settings, min(*self._matrix.shape, 2 * MOST_AUTO_RANK)
        first = first_candidate(s, self._matrix)
        if None not in (s.rank, s.ridge, s.zero_weight) or not held_sample(self._matrix)[0]:
            return first
        best = self._trial(first)
        while s.rank is None and best.rank < most:
            higher = self._trial(best.candidate._replace(rank=min(2 * best.rank, most)))
            if not higher.error < (1 - _RANK_GAIN) * best.error:
                break
            best = higher
        values = self._matrix.values
        if values.low < values.high and s.graded is None and None in (s.ridge, s.zero_weight):
            best = least_error(best, self._trial(best.candidate._replace(graded=not first.graded)))
        chosen = best.candidate
        for name in ("ridge", "zero_weight"):
            if getattr(s, name) is None:
                best, factor = self._walk(best, name)
                chosen = self._moved(
                    chosen, name, getattr(best.candidate, name) / getattr(chosen, name) * factor
                )
        return chosen

    def _moved(self, candidate: Candidate, name: str, factor: float) -> Candidate:
        ridge, weight = candidate.ridge or 0.0, candidate.zero_weight or 0.0
        if name == "ridge":
            return candidate._replace(ridge=rounded(ridge * factor))
        if self._settings.ridge is None:
            ridge = rounded(ridge * (1 + weight) / (1 + weight * factor))
        return candidate._replace(ridge=ridge, zero_weight=rounded(weight * factor))

    def _walk(self, start: Score, name: str) -> tuple[Score, float]:
        """Up, or else down, while that pays. The best score, and the factor to a parabola's top."""
        tried, at, (low, high) = {0: start}, 0, _LIMITS[name]
        for direction in 1, -1:
            while low <= getattr(start.candidate, name) * _STEPS[name] ** (at + direction) <= high:
                before = tried[at]
                tried[at + direction] = score = self._trial(
                    self._moved(start.candidate, name, _STEPS[name] ** (at + direction))
                )
                if not score.error < (1 - _GAIN) * before.error:
                    break
                at += direction
            if at:
                break
        if at - 1 not in tried or at + 1 not in tried:
            return tried[at], 1.0
        below, top, above = (tried[at + k].ndcg or 0.0 for k in (-1, 0, 1))
        bend = 2 * top - below - above
        return tried[at], _STEPS[name] ** min(
            max((above - below) / (2 * bend), -0.5), 0.5
        ) if bend > 0 else 1.0
