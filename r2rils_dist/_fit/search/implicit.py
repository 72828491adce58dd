"""Choose the settings of implicit feedback by the NDCG of held-out interactions, one setting at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._solver.settings import Settings
from ..._store.matrix import Matrix
from .ridge import MOST_AUTO_RANK, rounded
from .trials import Candidate, Score, Trier, least_error

FIRST_RIDGE, FIRST_ZERO_WEIGHT = 0.01, 10.0
_STEP = 2.5
_LIMITS = {"ridge": (1e-4, 1.0), "zero_weight": (0.3, 1000.0)}
_GAIN, _RANK_GAIN = 3e-3, 2e-2  # the least relative gains that are worth another step, and twice the rank
_FIRST_RANK = 16
_FEWEST_TO_HOLD_OUT, _HELD_SHARE = 500, 0.15
# Every column is scored for each row of the sample, so that is bounded by the work of some passes.
_FEWEST_ROWS, _MOST_ROWS, _SCORES_AN_ENTRY = 2_000, 20_000, 200


def held_sample(matrix: Matrix) -> tuple[float, float]:
    """The share of the interactions that is held out, and the share of the user's rows that it comes from."""
    if matrix.n_entries < _FEWEST_TO_HOLD_OUT:
        return 0.0, 1.0
    rows, cols = matrix.shape[::-1] if matrix.transposed else matrix.shape
    sample = min(max(_SCORES_AN_ENTRY * matrix.n_entries / cols, _FEWEST_ROWS), _MOST_ROWS)
    return _HELD_SHARE, min(sample / rows, 1.0)


class ImplicitSearch:
    def __init__(self, matrix: Matrix, settings: Settings, trial: Trier) -> None:
        self._matrix, self._settings, self._trial = matrix, settings, trial
        self._counted = matrix.values.low < matrix.values.high

    def choose(self) -> Candidate:
        s, most = self._settings, min(*self._matrix.shape, 2 * MOST_AUTO_RANK)
        first = Candidate(
            s.rank or min(_FIRST_RANK, most),
            s.ridge or FIRST_RIDGE,
            zero_weight=s.zero_weight or FIRST_ZERO_WEIGHT,
            graded=self._counted and s.graded is not False,
        )
        if None not in (s.rank, s.ridge, s.zero_weight) or not held_sample(self._matrix)[0]:
            return first
        best = self._trial(first)
        while s.rank is None and best.rank < most:
            higher = self._trial(best.candidate._replace(rank=min(2 * best.rank, most)))
            if not higher.error < (1 - _RANK_GAIN) * best.error:
                break
            best = higher
        if first.graded and s.graded is None and None in (s.ridge, s.zero_weight):
            best = least_error(best, self._trial(best.candidate._replace(graded=False)))
        chosen: dict[str, Any] = {}
        for name in ("ridge", "zero_weight"):
            if getattr(s, name) is None:
                best, chosen[name] = self._walk(best, name)
        return best.candidate._replace(**chosen)

    def _walk(self, start: Score, name: str) -> tuple[Score, float]:
        """Up, or else down, while that pays. The best score, and the top of a parabola around it."""
        value: Callable[[Score], float] = lambda score: getattr(score.candidate, name)  # noqa: E731
        tried, best, (low, high) = [start], start, _LIMITS[name]
        for step in _STEP, 1 / _STEP:
            while low <= (following := rounded(value(best) * step)) <= high:
                change: dict[str, Any] = {name: following}
                tried.append(self._trial(best.candidate._replace(**change)))
                before, best = best, least_error(best, tried[-1])
                if not best.error < (1 - _GAIN) * before.error:
                    break
            if best is not start:
                break
        tried.sort(key=value)
        at = tried.index(best)
        if not 0 < at < len(tried) - 1:
            return best, value(best)
        around = tried[at - 1 : at + 2]
        a, b, _ = np.linalg.solve(
            np.vander(np.log([value(s) / value(best) for s in around])), [s.ndcg or 0.0 for s in around]
        )
        return best, rounded(value(best) * math.exp(-b / (2 * a))) if a < 0 else value(best)
