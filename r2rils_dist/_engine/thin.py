"""An array over the columns without its rows of zeros, for sending between the client and the workers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import layout

FEWEST_LINES = 2**14  # a shorter array always travels whole
MOST_SHARE = 0.5  # and so does one of which more than this is needed


@dataclass(frozen=True, eq=False)
class Thin:
    """Some rows of an array whose others are zeros. It adds up to the same bits as the whole array would."""

    length: int  # of the whole array
    at: np.ndarray  # the rows' numbers, ascending
    values: np.ndarray

    __array_ufunc__ = None  # so that ``array + thin`` comes to ``__radd__``

    def __add__(self, other: Thin | np.ndarray) -> Thin | np.ndarray:
        if not isinstance(other, Thin):
            return np.asarray(whole(self) + other)
        at = np.union1d(self.at, other.at)
        a, b = (whole(Thin(len(at), np.searchsorted(at, term.at), term.values)) for term in (self, other))
        total = Thin(self.length, at, np.add(a, b, out=a))
        return total if len(at) <= MOST_SHARE * self.length else whole(total)

    __radd__ = __add__


def thinned(term: Any) -> Any:
    """``term``, without its rows of zeros if it is a long array that has many."""
    if not isinstance(term, np.ndarray) or not term.ndim or len(term) < FEWEST_LINES or not term.size:
        return term
    if not term.flags.c_contiguous:
        return term
    rows = term.reshape(len(term), -1)
    if np.mean(rows[::64, 0] != 0) > 0.7:  # a sample shows that too few are zeros
        return term
    at = np.flatnonzero(rows.view(f"u{term.itemsize}").any(axis=1))  # -0.0 counts
    return Thin(len(term), at.astype(np.uint32), term[at]) if len(at) <= MOST_SHARE * len(term) else term


def whole(term: Any) -> Any:
    """The inverse of ``thinned``."""
    if not isinstance(term, Thin):
        return term
    array = layout.zeros((term.length, *term.values.shape[1:]), term.values.dtype)
    array[term.at] = term.values
    return array
