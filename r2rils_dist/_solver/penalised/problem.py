"""The entries as one fit with a penalty sees them, and the algebra that treats its two sides alike.

The rows' side is a ``RowFactor``, and is touched only through ``engine.rows``. The columns' side is an array.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._engine.engine import Engine
from ..._engine.passes import squared_error
from ..._engine.rows import RowFactor, Rows
from ..._engine.shard import BlockData
from ..._engine.sizes import Needs
from ..._engine.tree import Sums
from ..._engine.view import View
from ..._engine.work import Pass
from ..._kernels.columns import weighted_squares
from ..lanes import Lanes, Masses, mass_histogram
from ..terms.objective import BothMoments, Moments
from .tall import cross, in_parts, like

NO_LIMITS = (-math.inf, math.inf)


class Pair(NamedTuple):
    """An array for each side."""

    rows: RowFactor
    cols: np.ndarray


class PatternBasis(NamedTuple):
    """The rough SVD behind the pattern features; see ``features.py``."""

    basis: Any  # the right singular vectors V, perhaps on the shelf
    whitening: np.ndarray  # ``B V @ whitening`` are the left ones


class PenalisedProblem:
    def __init__(self, engine: Engine, view: View, lanes: Lanes, needs: Needs) -> None:
        self.engine, self.view = engine, view
        self._set_lanes(lanes, needs)
        self.mass, self.masses = self._census()
        self.total = self.masses[0].total  # the weight of all entries
        # ``features.py`` sets these, for a prior that has centres.
        self.features: Pair | None = None
        self.feature_grams: list[np.ndarray] = []
        self.pattern: PatternBasis | None = None

    @property
    def rows(self) -> Rows:
        """A wider plan may have moved them to the workers."""
        return self.engine.rows

    def with_lanes(self, lanes: Lanes, needs: Needs) -> PenalisedProblem:
        """The same entries and features at another rank, without a pass."""
        problem = copy.copy(self)
        problem._set_lanes(lanes, needs)
        return problem

    def _set_lanes(self, lanes: Lanes, needs: Needs) -> None:
        self.engine.plan_for(self.view, needs)
        self.lanes = lanes
        self.masks = lanes.pad(np.stack([lanes.factors, lanes.bias(0), lanes.bias(1)]))
        self.error_mask = lanes.pad(np.stack([self.masks[0], self.masks[1:].max(axis=0)]))

    def _census(self) -> tuple[Pair, tuple[Masses, Masses]]:
        """The mass of each line."""
        matrix, view = self.engine.matrix, self.view
        if view.held_share or view.weight_unit is not None:
            (histogram, cols), rows = self.rows.sweep(
                Pass("census", _census, (matrix.shape[1],), 1), lasting=True
            )
        else:
            histogram, cols = mass_histogram(matrix.row_counts), matrix.col_counts
            rows = self.rows.place(lambda some: matrix.row_counts[some, None], 1, lasting=True)
        masses = Masses.of(histogram), Masses.of(mass_histogram(cols))
        return Pair(rows, cols.astype(view.dtype)[:, None]), masses

    def map(self, function: Callable[..., Any], *args: Any) -> Pair:
        """``function(out, *args)`` for each side. An argument that is a tuple has a value for each side."""
        out = like(next(arg.cols for arg in args if isinstance(arg, Pair)))
        in_parts(lambda lines: function(out[lines], *_of_columns(args, lines)), out)
        return Pair(self.rows.map(function, self.lanes.width, *_of_rows(args)), out)

    def sum(self, function: Callable[..., Sums], *args: Any) -> tuple[Sums, Sums]:
        """``function(*args)``, summed over each side."""
        return self.rows.sum(function, *_of_rows(args)), _column_sum(function, *args)

    def moments(self, Z: Pair, grams: bool) -> BothMoments:
        rows, cols = self.sum(_moments, Z, self.mass, self.features, grams)
        return Moments(*rows), Moments(*cols)

    def column_moments(self, C: np.ndarray, gram: bool) -> Moments:
        return Moments(*_column_sum(_moments, self.mass._replace(cols=C), self.mass, self.features, gram))

    def column_squares(self, C: np.ndarray) -> Moments:
        """The moments that need no product of matrices."""
        return Moments(*_column_sum(_moments, self.mass._replace(cols=C), self.mass, None, False))

    def row_moments(self, R: RowFactor, gram: bool) -> tuple[Any, ...]:
        """The rows' moments, as the arguments of ``Pass.with_sum``."""
        return _moments_beside, R, self.mass.rows, self.features and self.features.rows, gram

    def pair(self, R: Any, C: np.ndarray) -> Pair:
        """From arrays as a checkpoint gives them back, or from a handle."""
        if not hasattr(R, "array"):
            R = self.rows.place(R.__getitem__, self.lanes.width)
        return Pair(R, self.lanes.pad(C))

    def rmse(self, Z: Pair, limits: tuple[float, float] = NO_LIMITS, held: bool = False) -> float:
        """In the solver's unit, and weighted."""
        total, mass = squared_error(self.engine, Z.rows, Z.cols, self.error_mask, held=held, limits=limits)
        return math.sqrt(total / mass) if mass else math.nan


def _of_rows(args: tuple[Any, ...]) -> list[Any]:
    return [arg[0] if isinstance(arg, tuple) else arg for arg in args]


def _of_columns(args: tuple[Any, ...], lines: slice) -> list[Any]:
    return [
        arg.cols[lines] if isinstance(arg, Pair) else arg[1] if isinstance(arg, tuple) else arg
        for arg in args
    ]


def _column_sum(function: Callable[..., Sums], *args: Any) -> Sums:
    tall = next(arg.cols for arg in args if isinstance(arg, Pair))
    parts = in_parts(lambda lines: function(*_of_columns(args, lines)), tall)
    return tuple(sum(terms) for terms in zip(*parts, strict=True))


def _census(block: BlockData, n: int) -> Sums:
    entries = block.entries
    masses = entries.masses()
    block.out[:, 0] = masses
    cols = block.zeros((n,), float)
    np.add.at(cols, entries.indices, entries.weights.astype(float) if len(entries.weights) else 1.0)
    return mass_histogram(masses), cols


def _moments_beside(out: np.ndarray, *args: Any) -> Sums:
    return _moments(*args)


def _moments(Z: np.ndarray, mass: np.ndarray, features: np.ndarray | None, gram: bool) -> Sums:
    nothing = np.empty((0, 0))
    return (
        *weighted_squares(Z, mass),
        nothing if features is None else cross(features, Z),
        cross(Z, Z) if gram else nothing,
    )
