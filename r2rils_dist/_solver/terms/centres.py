"""The centres of a prior: a ridge regression of a side's lanes on its lines' features.

The features stay as they were made, and all here is algebra on their Gram matrix. The first is a constant,
which is zero for a line without entries.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .objective import Penalty

_CONSTANT, _LOG_COUNT = 10.0, 2.0  # scales that leave these two nearly free of the penalty
# Under a given ridge the centres pay this share of the lines' penalty. If they were free, one side could grow
# along its features and the other shrink, until the ridge held nothing back.
_CENTRES_SHARE = 0.05


class CentreRegression(NamedTuple):
    gram: np.ndarray  # Fᵀ F
    penalty: np.ndarray  # of the coefficients, against the prior variance of a lane
    inverse: np.ndarray  # of the sum of the two, with zeros for the features that are left out
    pattern: int  # how many features after the constant are the pattern's; the last is the log of the count

    @classmethod
    def of(cls, gram: np.ndarray, pattern: int, with_pattern: bool, with_given: bool) -> CentreRegression:
        lines, count = max(gram[0, 0], 1), len(gram)
        means = gram[0] / lines
        variances = np.maximum(np.diag(gram) / lines - means**2, 0)
        scales = np.ones(count)
        scales[0] = _CONSTANT
        if pattern:
            scales[1:pattern] = 1 / (
                np.sqrt(variances[1:pattern].mean()) + 1e-6 * np.abs(means[1:pattern]).max() + 1e-30
            )
            scales[pattern] = _LOG_COUNT
        # From coefficients of these features to those of the centred and scaled ones.
        standard = np.diag(1 / scales)
        standard[0, 1:] = means[1:] / _CONSTANT
        strengths = np.full(count, float(1 + pattern))
        strengths[1 + pattern :] = count - 1 - pattern
        penalty = standard.T @ (strengths[:, None] * standard)
        used = np.flatnonzero([True, *[with_pattern] * pattern, *[with_given] * (count - 1 - pattern)])
        inverse = np.zeros_like(gram)
        inverse[np.ix_(used, used)] = np.linalg.inv((gram + penalty)[np.ix_(used, used)])
        return cls(gram, penalty, inverse, pattern)

    def adopted(self, theirs: np.ndarray, pattern: int) -> tuple[np.ndarray, np.ndarray]:
        """Another regression's coefficients for this one, and by lane the squares that it cannot explain."""
        W, given = np.zeros((len(self.gram), theirs.shape[1])), theirs[1 + pattern :]
        W[0] = theirs[0]
        if pattern == self.pattern:
            W[1 : 1 + pattern] = theirs[1 : 1 + pattern]
        if len(given) == len(W) - 1 - self.pattern:
            W[1 + self.pattern :] = given
        if not W[np.diag(self.inverse) == 0].any():
            return W, np.zeros(W.shape[1])
        kept = self.coefficients(self.gram @ W)
        return kept, np.sum((W - kept) * (self.gram @ (W - kept)), axis=0)

    def coefficients(self, by_features: np.ndarray) -> np.ndarray:
        return np.asarray(self.inverse @ by_features)

    def scatter(self, squares: np.ndarray, by_features: np.ndarray, W: np.ndarray) -> np.ndarray:
        """By lane: ``Σ (z − centre)²`` and the coefficients' penalty, from ``Σ z²`` and ``Fᵀ Z``."""
        return np.maximum(squares + np.sum(W * ((self.gram + self.penalty) @ W - 2 * by_features), axis=0), 0)


class RidgeCentres(NamedTuple):
    """One side's centres under a given ridge. They serve the penalty's root and constant terms.

    The side's features stand twice, side by side: as they are, and times the root of each line's mass.
    """

    quadratics: tuple[np.ndarray, np.ndarray]  # in the coefficients, for the constant term and for the root
    inverses: tuple[np.ndarray, np.ndarray]
    coefficients: np.ndarray

    @classmethod
    def of(cls, gram: np.ndarray, width: int) -> RidgeCentres:
        """From the Gram matrix of the features as they stand; the centres begin at zero."""
        count, quadratics = len(gram) // 2, []
        for own in gram[:count, :count], gram[:count, count:]:
            typical = own[0, 0] / gram[0, 0]
            penalty = typical * CentreRegression.of(own / typical, 0, False, True).penalty
            quadratics.append((1 + _CENTRES_SHARE) * own + penalty)
        plain, rooted = quadratics
        return cls((plain, rooted), (np.linalg.inv(plain), np.linalg.inv(rooted)), np.zeros((count, width)))

    def fitted_to(self, penalty: Penalty, by_features: np.ndarray) -> RidgeCentres:
        """A lane has one of the two terms, and never both."""
        plain, rooted = (
            inverse @ part for inverse, part in zip(self.inverses, np.split(by_features, 2), strict=True)
        )
        return self._replace(coefficients=np.where(penalty.root > 0, rooted, plain))

    def centred(self, penalty: Penalty) -> Penalty:
        W, (plain, rooted) = self.coefficients, self.inverses
        nothing = np.zeros_like(plain)
        explains = np.block([[penalty.constant[0] * plain, nothing], [nothing, penalty.root[0] * rooted]])
        return penalty._replace(pull=np.vstack([penalty.constant * W, penalty.root * W]), explains=explains)

    def saving(self, penalty: Penalty, by_features: np.ndarray) -> float:
        """By how much the centres lower the lines' penalty."""
        W, terms = self.coefficients, (penalty.constant, penalty.root)
        return sum(
            float(np.sum(term * W * (2 * part - quadratic @ W)))
            for term, part, quadratic in zip(terms, np.split(by_features, 2), self.quadratics, strict=True)
        )
