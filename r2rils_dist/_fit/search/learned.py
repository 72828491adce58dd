"""A learned prior finds its own penalty. Held-out entries settle only a few questions of yes or no."""

from __future__ import annotations

import math

import numpy as np

from ..._options import Settings
from ..._solver.determined import oversampling
from ..._solver.factors import BIAS_PENALTY
from ..._store.matrix import Matrix
from .exact import ExactTrials
from .ridge import FIRST_RIDGE, MOST_AUTO_RANK, RidgeSearch
from .trials import SCARCE, Candidate, Score, Trier, held_share, least_error

_FIRST_RANK = 15  # costs little more than any lower one
_ROOM = 0.8  # a rank is high enough when the data supports no more than this share of it
_FEWEST_FOR_PATTERN = 50  # lines on each side
# Errors against the spread that the biases leave, on held-out and on training entries; and their ratio.
_PREDICTS, _ROUGHLY_FITS, _NEARLY_FITS, _RUNAWAYS = 0.5, 0.3, 0.1, 4.0
_FEWEST_FOR_RUNAWAYS = 500  # lines on each side; on fewer, exact entries collapse the noise by themselves
# What more components must leave of Algorithm 1's training error. Fitting noise leaves more than this.
_LOWER_ERROR = 0.5
_FAR_BETTER = 1.5  # what it takes to overrule spreads that are far apart
_MANY_ENTRIES = 200_000
_CLEARLY_BETTER = 0.02  # beyond chance: what a plain ridge must gain to replace the learned prior


def worth_a_pattern(matrix: Matrix) -> bool:
    """Whether pattern features are tried."""
    enough = min(matrix.shape) >= _FEWEST_FOR_PATTERN and held_share(matrix, None) > 0
    return enough and matrix.n_entries < math.prod(matrix.shape)


class LearnedSearch:
    """``ways`` says whether to standardise, as ``units.ways_to_try`` does."""

    def __init__(
        self,
        matrix: Matrix,
        settings: Settings,
        trial: Trier,
        ways: tuple[bool, ...],
        given: bool,
        pattern: bool | None,
    ) -> None:
        """``pattern`` is None unless an earlier model has settled whether it helps."""
        self._matrix, self._settings, self._trial, self._ways = matrix, settings, trial, ways
        self._share, self._exact = held_share(matrix, settings.rank), ExactTrials(matrix, settings, trial)
        self._settled = pattern is not None
        pattern = worth_a_pattern(matrix) if pattern is None else pattern
        self._features = ("pattern",) * pattern + ("given",) * given

    def choose(self) -> Candidate:
        rank = self._settings.rank
        if self._settled and rank is not None:
            return Candidate("learned", rank, None, self._features, self._ways[0])
        first = self._first(rank) if rank else self._high_enough()
        if first.exact_rank is None:
            first = self._in_best_units(first)
        if (exact := self._exact_fit(first)) is not None:
            return exact.candidate
        if first.exact_rank is not None:  # it was ended early, so its error says little
            return first.candidate
        best = first if rank else self._trial(self._supported(first))
        if not self._share:
            return best.candidate
        for name in reversed(best.candidate.features):
            others = tuple(feature for feature in best.candidate.features if feature != name)
            best = least_error(best, self._trial(best.candidate._replace(features=others)))
        # Without the pattern, lanes that only it kept alive are soon gone.
        lower = rank is None and "pattern" not in best.candidate.features
        return self._guarded(best, self._supported(best) if lower else best.candidate)

    def _supported(self, score: Score) -> Candidate:
        return score.candidate._replace(rank=max(score.effective_rank or 1, 1))

    def _in_best_units(self, first: Score) -> Score:
        """Even spreads that are far apart may be those of one strong component, under noise that is alike."""
        if not self._share or self._settings.standardize is not None or self._ways == (False,):
            return first
        other = self._trial(first.candidate._replace(standardised=not first.candidate.standardised))
        return other if other.error * (_FAR_BETTER if len(self._ways) == 1 else 1) < first.error else first

    def _first(self, rank: int) -> Score:
        """With all the features that fit in memory: a lane that needs them could not grow later."""
        score = self._trial(Candidate("learned", rank, None, self._features, self._ways[0]))
        if math.isinf(score.rmse) and "pattern" in self._features:
            self._features = self._features[1:]
            return self._first(rank)
        return score

    def _high_enough(self) -> Score:
        most = min(*self._matrix.shape, 2 * MOST_AUTO_RANK - 1)
        score = self._first(min(_FIRST_RANK, most))
        while score.rank < most and (score.effective_rank or 0) > _ROOM * score.rank:
            if score.exact_rank is not None and score.exact_rank <= score.rank:
                break
            growth = 2 if score.effective_rank == score.rank else 1.5
            higher = self._trial(score.candidate._replace(rank=min(int(growth * (score.rank + 1)) - 1, most)))
            if not higher.error < score.error:
                break
            score = higher
        return score

    def _exact_fit(self, first: Score) -> Score | None:
        """Algorithm 1 is tried only once the noise has collapsed."""
        if (
            first.exact_rank is None
            and not self._share
            and self._settings.biases is None
            and not self._settings.standardize
        ):
            # On so few entries the biases take up what would show that the rest is exact.
            first = self._trial(Candidate("learned", first.rank, None, biases=False))
        most, collapsed = self._settings.rank or first.rank, first.exact_rank is not None
        if first.exact_rank is None and self._collapsed_in_part(first):
            first = first._replace(exact_rank=self._settings.rank or first.effective_rank)
        if first.exact_rank is None or first.exact_rank > most:
            return None
        score = self._exact.at(max(first.exact_rank, 1))
        # The weakest components may have lain below the noise at its collapse.
        while score is not None and not self._exact.fits(score) and score.rank < most:
            higher = self._exact.at(most if self._settings.rank else score.rank + 1)
            if higher is None or not higher.train_rmse < _LOWER_ERROR * score.train_rmse:
                break
            score = higher
        if score is None or not self._exact.fits(score):
            return score if collapsed and self._share and self._exact.nearly_fits(score) else None
        return self._exact.lowest(score, first.effective_rank or 1)

    def _collapsed_in_part(self, score: Score) -> bool:
        """From scarce entries a few lines run away, and their errors keep the estimate of the noise up."""
        if not self._share or score.spread is None or not score.rmse < _PREDICTS * score.spread:
            return False
        scarce = oversampling(self._matrix, self._settings.rank or score.effective_rank or 1) < SCARCE
        scarce = scarce and min(self._matrix.shape) >= _FEWEST_FOR_RUNAWAYS
        runaways = (
            score.train_rmse < _NEARLY_FITS * score.spread and score.rmse > _RUNAWAYS * score.train_rmse
        )
        return runaways or (scarce and score.train_rmse < _ROUGHLY_FITS * score.spread)

    def _allowance(self) -> float:
        """By how much the held-out error may exceed the biases' training error without raising a doubt.

        A large fit that finds no component has missed none, and biases from few entries predict worse than
        they fit. That share is estimated as generalised cross-validation does.
        """
        matrix = self._matrix
        if matrix.n_entries < _MANY_ENTRIES:
            return 1.0
        unknowns = sum(float(np.sum(n / (n + BIAS_PENALTY))) for n in (matrix.row_counts, matrix.col_counts))
        return (1 + _CLEARLY_BETTER) / (1 - unknowns / matrix.n_entries)

    def _guarded(self, best: Score, chosen: Candidate) -> Candidate:
        """A fit that seems no better than its biases may have gone wrong, so a plain ridge is tried."""
        if best.spread is None or best.rmse <= best.spread * self._allowance():
            return chosen
        plain = Candidate("ridge", best.rank, FIRST_RIDGE, standardised=best.candidate.standardised)
        chance = 1 / math.sqrt(self._share * self._matrix.n_entries)
        if not self._trial(plain).rmse < best.rmse * (1 - _CLEARLY_BETTER - chance):
            return chosen
        return (
            RidgeSearch(self._matrix, self._settings, self._trial, plain.standardised, exact=False)
            .tuned(best.rank)
            .candidate
        )
