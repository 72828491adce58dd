"""Which dimension makes the rows, which dimensions have an order, and how far apart their steps lie."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .containers import Unpacked

_FEWEST_STEPS = 3  # of an axis whose order can tell anything
_EVEN = 0.05  # steps within this share of their median are even, as those of a Gaussian grid are
_SPARSEST_STACK = 8  # cells of the map for each stacked pixel; beyond this, the pixels are scattered stations


class Axis(NamedTuple):
    name: Hashable
    size: int
    places: np.ndarray | None  # rising, in units of the median step; None if the axis has no order


class _Dimension(NamedTuple):
    """One dimension of the input, as the axes that it is sorted or unstacked into."""

    axes: tuple[Axis, ...]
    cells: np.ndarray | None = None  # where each of its elements goes, flat; None if they stay
    labels: pd.Index | None = None  # in the new order

    @property
    def size(self) -> int:
        return math.prod(axis.size for axis in self.axes)


@dataclass(frozen=True)
class Grid:
    """The input with its rows first, ordered axes sorted, and stacked maps unfolded.

    The matrix that is fitted has axis 0 for its rows, and all other axes, flat, for its columns.
    """

    order: tuple[int, ...]  # of the input's dimensions
    row_shape: tuple[int, ...]  # of those that make the rows
    dimensions: tuple[_Dimension, ...]
    chunks: Any  # of the input, if it is lazy

    @classmethod
    def of(cls, data: Unpacked, rows: Any, ordered: Any) -> Grid:
        shape = data.values.shape
        if len(shape) < 2 or 0 in shape:
            raise InputError(
                f"The data has the shape {shape}. fill needs at least two dimensions, such as time and "
                "station, and none of them empty."
            )
        first = [_time_axis(data)] if rows is None else [_find(data, name, "rows") for name in _listed(rows)]
        others = [k for k in range(len(shape)) if k not in first]
        if not (first and others) or len(set(first)) < len(first):
            raise InputError(f"rows must name some of the dimensions {data.dims}, each once, and not all.")
        asked = _asked(data, ordered)
        found = [_dimension(data.dims[k], shape[k], data.indexes[k], asked[k]) for k in range(len(shape))]
        along = found[first[0]]
        if len(first) > 1 or len(along.axes) > 1:  # the steps follow one another, as hours within days do
            size = math.prod(shape[k] for k in first)
            in_order = all(found[k].axes[0].places is not None and found[k].cells is None for k in first)
            places = np.arange(size, dtype=float) if in_order or any(asked[k] for k in first) else None
            along = _Dimension((Axis("rows", size, places),))
        dimensions, chunks = (along, *(found[k] for k in others)), getattr(data.values, "chunks", None)
        return cls((*first, *others), tuple(shape[k] for k in first), dimensions, chunks)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(axis for dimension in self.dimensions for axis in dimension.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def labels(self) -> tuple[pd.Index | None, pd.Index | None]:
        """Those of the matrix's rows and columns, where one dimension gives them."""
        rows, *columns = self.dimensions
        return rows.labels, columns[0].labels if len(columns) == 1 else None

    def arranged(self, array: Any) -> Any:
        """An array of the input's shape, on this grid."""
        array = array.transpose(self.order)
        array = array.reshape(self.dimensions[0].size, *array.shape[len(self.row_shape) :])
        for k, dimension in enumerate(self.dimensions):
            if dimension.cells is not None:
                source = np.full(dimension.size, -1)
                source[dimension.cells] = np.arange(len(dimension.cells))
                array = np.take(array, np.maximum(source, 0), k)
                if (source < 0).any():
                    array = np.where((source < 0).reshape(-1, *[1] * (array.ndim - k - 1)), np.nan, array)
        return array.reshape(self.shape)

    def restored(self, array: Any) -> Any:
        """The inverse of ``arranged``."""
        array = array.reshape([dimension.size for dimension in self.dimensions])
        for k, dimension in enumerate(self.dimensions):
            if dimension.cells is not None:
                array = np.take(array, dimension.cells, k)
        array = array.reshape(*self.row_shape, *array.shape[1:]).transpose(np.argsort(self.order).tolist())
        return array if self.chunks is None else array.rechunk(self.chunks)


def _listed(names: Any) -> Sequence[Any]:
    return list(names) if isinstance(names, list | tuple | set) else [names]


def _find(data: Unpacked, name: Any, option: str) -> int:
    """A dimension by its name, by that of its index or of a level that is stacked in it, or by position."""
    for k, (dim, index) in enumerate(zip(data.dims, data.indexes, strict=True)):
        if isinstance(name, str) and name in (dim, *(() if index is None else index.names)):
            return k
    if isinstance(name, int | np.integer) and not isinstance(name, bool) and abs(name + 0.5) < len(data.dims):
        return int(name) % len(data.dims)
    raise InputError(
        f"{option} names the dimension {name!r}, and the data has {data.dims}. Give one of those."
    )


def _asked(data: Unpacked, ordered: Any) -> list[bool | None]:
    """For each dimension, whether it has an order; None leaves that to its labels."""
    if isinstance(ordered, bool | np.bool_) or (isinstance(ordered, str) and ordered == "auto"):
        return [None if ordered == "auto" else bool(ordered)] * len(data.dims)
    named = {_find(data, name, "ordered") for name in _listed(ordered)}
    return [k in named for k in range(len(data.dims))]


def _time_axis(data: Unpacked) -> int:
    """The first dimension of dates; or else one that is called time; or else the first."""
    dated = [k for k, index in enumerate(data.indexes) if index is not None and _times(index) is not None]
    named = [k for k, dim in enumerate(data.dims) if _is_called_time(dim, data.indexes[k])]
    return next(iter([k for k in dated if k in named] or dated or named), 0)


def _is_called_time(dim: Hashable, index: pd.Index | None) -> bool:
    return "time" in (str(dim).lower(), str(getattr(index, "name", "")).lower())


def _times(index: pd.Index) -> np.ndarray | None:
    """Dates of any calendar, durations, or dates in ISO 8601 text, as seconds. NaN where one is missing."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("date", "datetime") or (
        index.inferred_type == "string" and str(index[0])[4:5] == "-"
    ):
        with suppress(ValueError, TypeError):
            index = pd.to_datetime(index, format="ISO8601", utc=True)
    if index.dtype.kind in "mM" or hasattr(index, "calendar"):
        return np.asarray(pd.TimedeltaIndex(index - index.min()) / pd.Timedelta(seconds=1), float)
    return None


def _dimension(name: Hashable, size: int, index: pd.Index | None, ordered: bool | None) -> _Dimension:
    unordered = _Dimension((Axis(name, size, None),), labels=index)
    if ordered is False or size < _FEWEST_STEPS:
        return unordered
    by_position = _Dimension((Axis(name, size, np.arange(size, dtype=float)),), labels=index)
    if index is None:
        return by_position
    if isinstance(index, pd.MultiIndex):
        return _unstacked(index, ordered) or (by_position if ordered else unordered)
    places = _times(index)
    if places is None and index.dtype.kind in "iuf":
        places = index.to_numpy(float, na_value=np.nan)
        if not (ordered or _is_even(places) or _is_called_time(name, index)):
            return unordered
    if places is None:  # text such as 01/02/2020 has no sure date, and yet its lines are likely in order
        is_time = _is_called_time(name, index) or re.match(r"\d{1,4}[-/.:]\d", str(index[0]))
        return by_position if ordered or is_time else unordered
    if not np.isfinite(places).all() or np.ptp(places) == 0:
        if ordered:
            raise InputError(f"The labels of {name!r} are missing or all alike, so give no order. Mend them.")
        return unordered
    if _is_even(places, 1e-3):
        return by_position
    places = -places if (np.diff(places) <= 0).all() else places
    by_place = np.argsort(places, kind="stable")
    steps = np.diff(places[by_place])
    axis = Axis(name, size, (places[by_place] - places.min()) / np.median(steps[steps > 0]))
    is_sorted = bool((np.diff(by_place) > 0).all())
    return _Dimension((axis,), None if is_sorted else np.argsort(by_place), index[by_place])


def _is_even(places: np.ndarray, tolerance: float = _EVEN) -> bool:
    steps = np.diff(places)
    return bool((np.abs(steps - np.median(steps)) < tolerance * abs(np.median(steps))).all())


def _unstacked(index: pd.MultiIndex, ordered: bool | None) -> _Dimension | None:
    """The map that was stacked into these pixels, if they cover enough of one."""
    if not index.is_unique or any((codes < 0).any() for codes in index.codes):
        return None
    axes, positions = list[Axis](), []
    for k, name in enumerate(index.names):
        codes, level = pd.factorize(index.get_level_values(k))
        # A level's own order is that of the dimension before it was stacked, unless pixels were dropped.
        if level.dtype.kind in "iuf" and not level.is_monotonic_decreasing:
            codes, level = pd.factorize(index.get_level_values(k), sort=True)
        dimension = _dimension(name, len(level), level, ordered)
        axes += dimension.axes
        positions.append(codes if dimension.cells is None else dimension.cells[codes])
    shape = [axis.size for axis in axes]
    if math.prod(shape) > _SPARSEST_STACK * len(index) or all(axis.places is None for axis in axes):
        return None
    cells = np.ravel_multi_index(positions, shape)
    return _Dimension(tuple(axes), None if np.array_equal(cells, np.arange(math.prod(shape))) else cells)
