"""How a side lies in memory: a padded row for each line, with its factors and then its bias."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels import layout

_BINS_AN_OCTAVE, _OCTAVES_BELOW_ONE, _BINS = 32, 16, 32 * 56


class Lanes(NamedTuple):
    rank: int
    biased: tuple[bool, bool]  # the stored rows, and the stored columns
    dtype: np.dtype

    @property
    def used_count(self) -> int:
        return self.rank + any(self.biased)

    @property
    def width(self) -> int:
        return layout.padded_width(self.used_count, self.dtype.itemsize)

    @property
    def factors(self) -> np.ndarray:
        """Ones in the lanes of the factors."""
        return (np.arange(self.width) < self.rank).astype(np.float64)

    def bias(self, side: int) -> np.ndarray:
        """A one in the lane of this side's bias, if it has one."""
        return (np.arange(self.width) == self.rank) * float(self.biased[side])

    def used(self, side: int) -> np.ndarray:
        return self.factors + self.bias(side)

    def pad(self, array: np.ndarray) -> np.ndarray:
        return layout.padded(np.atleast_2d(array), self.width, self.dtype)

    def unpadded(self, array: np.ndarray) -> np.ndarray:
        """``rank + 1`` lanes, as a model has them even without biases."""
        result = np.zeros((*array.shape[:-1], self.rank + 1), array.dtype)
        result[..., : self.used_count] = array[..., : self.used_count]
        return result


class Masses(NamedTuple):
    """A side's lines that have entries, in narrow bins of their mass. Low whole numbers get one each."""

    mass: np.ndarray  # the mean in each bin
    lines: np.ndarray

    @classmethod
    def of(cls, histogram: np.ndarray) -> Masses:
        lines, totals = histogram[:, histogram[0] > 0]
        return cls(totals / lines, lines)

    @property
    def size(self) -> float:
        return float(self.lines.sum())

    @property
    def total(self) -> float:
        return float(self.lines @ self.mass)


def mass_histogram(masses: np.ndarray) -> np.ndarray:
    """Two rows that add up over blocks: the lines in each bin, and their mass."""
    masses = masses[masses > 0]
    bins = np.clip(_BINS_AN_OCTAVE * (np.log2(masses) + _OCTAVES_BELOW_ONE) + 0.5, 0, _BINS - 1).astype(
        np.intp
    )
    return np.stack([np.bincount(bins, minlength=_BINS), np.bincount(bins, masses, _BINS)])
