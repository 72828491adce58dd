"""The objective as a fit leaves it: all that a model needs to solve for one more line, or for error bars.

A *line* is a row or a column. In the solver's units it is a vector ``z = (p, b)`` of ``rank + 1`` *lanes*:
its factors and then its bias. With ``(q_j, c_j)`` the lines of the other side, a line of mass n minimises

    Σ_j w_j (t_j − c_j − b − p·q_j)²  +  unobserved · pᵀ QᵀQ p  +  Σ_k (Λ_k(n) z_k² − 2 M_k(n) centre_k z_k)

over its entries j. ``targets`` gives t and w, the mass is ``Σ_j w_j``, and M is Λ without its linear term. A
fit ends with this problem for the user's rows, so solving it for a training row gives its factors back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .factors import BIAS_PENALTY

ROOT, LINEAR, CONSTANT = range(3)  # the rows of a penalty
THRESHOLD_DEVIATIONS = 2.5  # the robust loss's threshold, in standard deviations of the noise


class ColumnUnits(NamedTuple):
    """For each of the user's columns, where they were standardised."""

    centre: np.ndarray  # its mean, less the objective's shift
    scale: np.ndarray  # its spread, against the objective's scale
    low: np.ndarray  # and the range of its training values, in the data's unit
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Side:
    """The prior of the rows, or of the columns. Arrays over the lines follow the model's positions."""

    penalty: np.ndarray  # 3 x lanes: Λ(n) = root · √max(n, 1) + linear · n + constant
    biased: bool  # if not, the bias lane stays zero
    coefficients: np.ndarray | None = None  # centre = ``features(...) @ coefficients``
    # These four come with a learned prior.
    information: np.ndarray | None = None  # by lane: the precision that one unit of mass adds
    average: np.ndarray | None = None  # by lane: the mean line, which the model keeps in its mean and biases
    mass: np.ndarray | None = None  # of each line
    basis: np.ndarray | None = None  # for each line, its term in the other side's pattern features
    given: int = 0  # how many of the last coefficients belong to the user's encoded features
    units: ColumnUnits | None = None

    def penalties(self, mass: np.ndarray) -> np.ndarray:
        """Λ, lines x lanes."""
        return np.asarray(mass_terms(mass) @ self.penalty)

    def pulls(self, mass: np.ndarray) -> np.ndarray:
        """M, lines x lanes."""
        return np.asarray((mass_terms(mass) * [1, 0, 1]) @ self.penalty)


def mass_terms(mass: np.ndarray) -> np.ndarray:
    """What the three rows of a penalty are multiplied by, for each line."""
    return np.stack([np.sqrt(np.maximum(mass, 1)), mass, np.ones_like(mass)], axis=1)


def pattern_features(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """``sums[i]`` is the sum of the other side's ``basis`` over the ``counts[i]`` entries of line i."""
    counts = np.maximum(counts, 1).astype(sums.dtype)[:, None]
    return np.hstack([sums / np.sqrt(counts), np.log(counts)])


def features(lines: int, pattern: np.ndarray | None, given: np.ndarray | None) -> np.ndarray:
    """A constant; the pattern features if the other side has a basis; the user's if ``given`` counts any."""
    return np.hstack([np.ones((lines, 1), np.float32), *(f for f in (pattern, given) if f is not None)])


@dataclass(frozen=True, eq=False)
class FittedObjective:
    rows: Side
    cols: Side
    shift: float  # a target is (value − shift) / scale, but see ``ColumnUnits``
    scale: float
    noise: float | None = None  # a learned prior's variance of a target of weight 1
    weight_unit: float = 1.0  # the mean weight in training
    implicit: bool = False
    unobserved: float = 0.0  # with implicit feedback, the weight of the zero in every cell
    graded_from: float | None = None  # with implicit feedback, the value above which the weight grows
    threshold: float | None = None  # of the robust loss (``terms/robust.py``), which then replaces the square

    @classmethod
    def of_ridge(cls, ridge: float, rank: int, biases: bool, shift: float, scale: float) -> FittedObjective:
        penalty = np.zeros((3, rank + 1))
        penalty[ROOT, :rank], penalty[CONSTANT, rank] = ridge, BIAS_PENALTY
        return cls(Side(penalty, biases), Side(penalty, biases), shift, scale)

    def transposed(self) -> FittedObjective:
        return replace(self, rows=self.cols, cols=self.rows)

    def targets(self, values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """t and w of some entries. Under ``ColumnUnits``, t then loses its centre and its scale."""
        w = np.ones(len(values)) if weights is None else weights / self.weight_unit
        if self.implicit and self.graded_from is not None:
            from .._kernels.entries import graded_weights  # predicting must not load Numba

            w = w * graded_weights(values, self.graded_from)
        elif self.implicit and weights is not None:
            w = w * values  # of a repeated pair, the sum of its events' weights
        return (np.ones(len(values)) if self.implicit else (values - self.shift) / self.scale), w

    def variances(self, mass: np.ndarray) -> np.ndarray:
        """Of the lanes of rows with these masses, in the solver's units. An unknown row has mass 0."""
        assert self.noise is not None
        assert self.rows.information is not None
        precision = mass[:, None] * self.rows.information + self.rows.penalties(mass)
        variances = self.noise / precision
        variances[:, -1] *= self.rows.biased
        return variances

    @property
    def mean(self) -> float:
        """The model's constant term."""
        p, q = self._averages()
        return self.shift + self.scale * float(p[:-1] @ q[:-1] + p[-1] + q[-1])

    def to_model(self, Z: np.ndarray, units: ColumnUnits | None) -> tuple[np.ndarray, np.ndarray]:
        """Rows' lanes as the model's factors and biases. ``units`` are those of just these lines."""
        own, other = (average.astype(Z.dtype) for average in self._averages())
        Z = Z - own
        factors, biases = Z[:, :-1] * math.sqrt(self.scale), (Z[:, -1] + Z[:, :-1] @ other[:-1]) * self.scale
        if units is None:
            return factors, biases
        return factors * units.scale[:, None], biases * units.scale + units.centre

    def from_model(self, factors: np.ndarray, biases: np.ndarray, units: ColumnUnits | None) -> np.ndarray:
        """The inverse of ``to_model``, in float64."""
        own, other = self._averages()
        factors, biases = factors.astype(np.float64), biases.astype(np.float64)
        if units is not None:
            factors, biases = factors / units.scale[:, None], (biases - units.centre) / units.scale
        P = factors / math.sqrt(self.scale)
        return np.column_stack([P, biases / self.scale - P @ other[:-1]]) + own

    def _averages(self) -> tuple[np.ndarray, np.ndarray]:
        p, q = (
            np.zeros(s.penalty.shape[1]) if s.average is None else s.average for s in (self.rows, self.cols)
        )
        return p, q
