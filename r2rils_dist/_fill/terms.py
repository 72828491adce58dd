"""What the order of the axes may add to the low-rank fill F of a gap.

Each kind of neighbourhood offers corrections of two sorts: the residuals nearby, and F nearby minus F itself.
Together the two make a plain interpolation. It also says how near the known cells are, since a correction's
weight depends on that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .grid import Axis
from .interpolation import interpolated, local_sums, reach_of
from .low_rank import Side, by_gap, low_rank, product
from .tiles import Box, widened, within

# In steps. A halo costs little in a table, and much where it multiplies a map's.
_REACH_IN_TABLE, _REACH_IN_CUBE, _REACH_ACROSS, _REACH_IN_DEPTH = 1024, 32, 32, 2
_WIDTHS_IN_TABLE, _WIDTHS_IN_CUBE = (3.0, 10.0, 64.0), (10.0,)
_WIDTHS_ON_MAP = (1.0, 2.5, 7.0, 20.0)
_FALLBACK = 0.02  # the share of known cells at which an average and the next wider one count alike
_PERIODS = 7  # on each side, over which residuals are averaged


class Terms(NamedTuple):
    """Arrays with a number for each gap."""

    corrections: list[np.ndarray]
    nearness: list[np.ndarray]  # up to 1 where the neighbours say much, and 0 far from any
    roughness: list[np.ndarray]  # the size of the residuals nearby, over the size that is usual in the column
    plain: np.ndarray | None = None  # what interpolation alone would add; NaN where it finds nothing


class Patch:
    """A tile with a halo, its low-rank fill, and the gaps in the tile that are asked about."""

    def __init__(self, values: np.ndarray, core: Box, gaps: np.ndarray, rows: Side, columns: Side) -> None:
        self.core, self.gaps, self.rows, self.columns = core, gaps, rows, columns
        self.low_rank = low_rank(rows, columns, values.dtype)
        self.residuals = np.subtract(values, self.low_rank, order="C")
        if columns.limit is not None:
            self.residuals[np.abs(self.residuals) > columns.limit] = np.nan
        self.here = self.low_rank[core][gaps]

    @property
    def cells(self) -> np.ndarray:
        """The gaps' flat positions in the patch."""
        asked = np.zeros(self.residuals.shape, bool)
        asked[self.core] = self.gaps
        return np.flatnonzero(asked)

    def places(self, axis: int, spaced: bool = False) -> np.ndarray:
        places = (*self.rows.places, *self.columns.places)[axis]
        assert places is not None
        return places[:, int(spaced)]

    def averages(self, axes: Sequence[int], widths: Sequence[float], rough: bool) -> Terms:
        """Local averages from the widest to the narrowest, each of which falls back on the one before.

        The corrections are the steps from one to the next: of the residuals and, on a map, of F. Along time,
        the nearness is how often a residual has the sign of the one before, since only some columns drift.
        """
        residuals, second, on_map = self.residuals, self.low_rank, len(axes) > 1
        if not on_map:
            signs = (residuals > 0).view(np.int8) - (residuals < 0).view(np.int8)
            second = np.zeros_like(residuals)
            second[1:] = signs[1:] * signs[:-1]
        sizes = np.abs(residuals) / np.asarray(self.columns.noise, residuals.dtype) if rough else residuals
        fields, widths = (residuals, second, sizes), sorted(widths, reverse=True)
        places = {axis: self.places(axis, spaced=True) for axis in axes}
        levels = local_sums(fields, places, self.core, self.gaps, widths)
        terms, residual, nearby, ratio = Terms([], [], []), 0.0, self.here, 0.8
        for width, (mass, *sums) in zip(widths, levels, strict=True):
            trust = 1 / (mass + _FALLBACK / (1 if on_map else width))
            terms.corrections.append((sums[0] - mass * residual) * trust)
            residual = residual + terms.corrections[-1]
            if on_map:
                terms.nearness.append(mass * trust)
                terms.corrections.append((sums[1] - mass * nearby) * trust)
                nearby = nearby + terms.corrections[-1]
            elif width == widths[0]:
                terms.nearness.append(sums[1] * trust)
            if rough:
                ratio = ratio + (sums[-1] - mass * ratio) / (mass + 1 / width ** len(axes))
                terms.roughness.append(ratio)
        if not on_map:
            return terms
        return terms._replace(plain=np.where(terms.nearness[0] > 0.5, residual + nearby - self.here, np.nan))


class Neighbourhood(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def halo(self) -> tuple[int, ...]: ...

    def terms(self, patch: Patch, rough: bool) -> Terms:
        """``rough`` asks for the roughness too."""


@dataclass(frozen=True)
class Line:
    """The nearest known cells before and after a gap, along one axis."""

    name: str
    halo: tuple[int, ...]

    def terms(self, patch: Patch, rough: bool) -> Terms:
        axis = int(np.argmax(self.halo))
        fields = patch.residuals, patch.low_rank
        (residual, nearby), distance = interpolated(
            fields, patch.places(axis), axis, patch.cells, max(self.halo)
        )
        corrections = [np.nan_to_num(each, copy=False) for each in (residual.copy(), nearby - patch.here)]
        nearness = [np.exp(distance / -scale) for scale in (3, 24)]
        return Terms(corrections, nearness, [], residual + nearby - patch.here)


@dataclass(frozen=True)
class Time:
    """A line along the rows; averages over more of it, which noisy residuals need; and the row's factors."""

    name: str
    halo: tuple[int, ...]

    def terms(self, patch: Patch, rough: bool) -> Terms:
        line = Line(self.name, self.halo).terms(patch, rough)
        widths = _WIDTHS_IN_TABLE if self.halo[0] == _REACH_IN_TABLE else _WIDTHS_IN_CUBE
        averages = patch.averages([0], widths, rough)
        shifts, ordinary = (np.asarray(x)[patch.core[0]] for x in (patch.rows.shifts, patch.rows.ordinary))
        right, dtype = patch.columns.factors, patch.here.dtype
        moved = [product(shifts[:, k], right, dtype)[patch.gaps] for k in range(shifts.shape[1])]
        nearness = [*line.nearness, *averages.nearness, by_gap(ordinary, patch.gaps, dtype)]
        return Terms(
            line.corrections + averages.corrections + moved, nearness, averages.roughness, line.plain
        )


@dataclass(frozen=True)
class Period:
    """The residuals in a gap's column, whole periods earlier and later."""

    name: str
    halo: tuple[int, ...]
    period: int

    def terms(self, patch: Patch, rough: bool) -> Terms:
        from scipy import sparse

        steps, rows = np.rint(patch.places(0)), np.arange(len(patch.residuals))[patch.core[0], None]
        lags = self.period * np.setdiff1d(np.arange(-_PERIODS, _PERIODS + 1), 0)
        others = np.searchsorted(steps, steps[rows] + lags).clip(max=len(steps) - 1)
        found = (steps[others] == steps[rows] + lags) & (np.abs(others - rows) <= self.halo[0])
        pairs = np.ones(found.sum(), patch.here.dtype), (np.nonzero(found)[0], others[found])
        chosen = sparse.csr_array(pairs, shape=(len(rows), len(steps)))
        residuals = patch.residuals.reshape(len(steps), -1)
        known, gaps = ~np.isnan(residuals), patch.gaps.reshape(len(rows), -1)
        total, count = ((chosen @ each)[gaps] for each in (np.where(known, residuals, 0), known))
        return Terms([total / (count + 1)], [], [])


@dataclass(frozen=True)
class Map:
    """The known cells around a gap in its own row, which two axes make a map."""

    name: str
    halo: tuple[int, ...]

    def terms(self, patch: Patch, rough: bool) -> Terms:
        return patch.averages(np.flatnonzero(self.halo).tolist(), _WIDTHS_ON_MAP, rough)


def neighbourhoods(axes: Sequence[Axis], period: int | None = None) -> list[Neighbourhood]:
    """Of the columns' ordered axes the two longest make a map, and any other is a line."""

    def halo(reach: int, *along: int) -> tuple[int, ...]:
        return tuple(reach * (k in along) for k in range(len(axes)))

    names = [f"axis {axis.name}" if isinstance(axis.name, int) else str(axis.name) for axis in axes]
    across = sorted(
        (k for k in range(1, len(axes)) if axes[k].places is not None), key=lambda k: -axes[k].size
    )
    found: list[Neighbourhood] = []
    if axes[0].places is not None:
        reach = _REACH_IN_CUBE if len(across) > 1 else _REACH_IN_TABLE
        found.append(Time(names[0], halo(reach, 0)))
        if period and period <= reach:
            found.append(
                Period(f"a period of {period} steps", halo(min(_PERIODS * period, reach), 0), period)
            )
    if len(across) == 1:
        return [*found, Line(names[across[0]], halo(_REACH_ACROSS, *across))]
    if across:
        a, b = sorted(across[:2])
        found.append(Map(f"the map of {names[a]} and {names[b]}", halo(reach_of(max(_WIDTHS_ON_MAP)), a, b)))
    return found + [Line(names[k], halo(_REACH_IN_DEPTH, k)) for k in across[2:]]


def terms_of(
    kinds: Sequence[Neighbourhood],
    patches: Sequence[np.ndarray],
    core: Box,
    gaps: np.ndarray,
    sides: tuple[Side, Side],
    rough: bool,
) -> list[Terms]:
    """At the ``gaps`` of the tile that is ``core`` in the sides. Each kind has a patch with its halo."""
    shape, found = (*sides[0].count.shape, *sides[1].count.shape), []
    for kind, values in zip(kinds, patches, strict=True):
        box = widened(core, kind.halo, shape)
        patch = Patch(values, within(core, box), gaps, sides[0].cut(box[:1]), sides[1].cut(box[1:]))
        found.append(kind.terms(patch, rough))
    return found
