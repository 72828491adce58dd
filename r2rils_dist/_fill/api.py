"""``fill`` and ``Model.fill``: from the user's array, through one or two fits, back to that array."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .._ids import canonical, one_spelling
from .._model import Model
from .._model.arguments import flag
from .._model.rated import column_counts
from .._readers import read_options
from .._report import Report
from .._runtime.parallel import resolve_client
from .containers import Unpacked, unpack
from .filler import Filler, Scores
from .fitting import Fitting, folded
from .grid import Grid
from .low_rank import Side, sides_of
from .matrix import Matrix
from .tiles import Pieces, is_lazy, map_tiles

log = logging.getLogger("r2rils_dist.fill")

_MOST_LABELLED = 1 << 24  # cells; beyond this, labels are too slow as ids unless an option needs them
_BY_LABEL = ("row_features", "col_features", "validation")

Names = Hashable | Sequence[Hashable]


class Filled(NamedTuple):
    values: Any
    std: Any = None
    gaps: int = 0  # that were filled
    report: Report | None = None  # None if there was nothing to fill
    scores: Scores | None = None


def fill(
    data: Any,
    rank: int | Literal["auto"],
    *,
    ordered: bool | Names = "auto",
    rows: Names | None = None,
    return_std: bool = False,
    **options: Any,
) -> Any:
    """Return ``data`` with its gaps filled by a low-rank fit, and by the order of time and space.

    The result has the type, labels, order, attributes and known values of ``data``, and is lazy if that is.
    A column with no value at all, such as land, stays missing. See ``docs/fill.md``.

    Parameters
    ----------
    data
        A NumPy, masked or Dask array, a wide data frame or an xarray ``DataArray``, with NaN in the gaps.
    rank
        As for ``complete``.
    ordered
        The dimensions whose order may count, or ``False`` for none. ``"auto"`` takes dates, evenly rising or
        falling coordinates, and dimensions without labels. Held-out gaps decide how much each counts.
    rows
        The dimension, or several, that makes the matrix's rows; all others make its columns. By default it
        is time, or else the first.
    return_std
        Return a pair: the filled data, and like it the standard deviation of each cell, 0 where it is known.
    **options
        Those of ``complete``. ``weights`` may be anything that broadcasts to the data.
    """
    result = filled(data, rank, ordered, rows, flag("return_std", return_std), options)
    return (result.values, result.std) if return_std else result.values


def filled(data: Any, rank: Any, ordered: Any, rows: Any, bars: bool, options: dict[str, Any]) -> Filled:
    """What ``fill`` does, with all that the command prints."""
    options = dict(options)
    if options.get("feedback") == "implicit":
        raise InputError(
            'feedback="implicit" ranks columns and fills in no values. Use complete and recommend.'
        )
    unpacked = _without_markers(unpack(data), options.pop("missing", None))
    grid, client = Grid.of(unpacked, rows, ordered), resolve_client(options.get("client"))
    arrays = [grid.arranged(each) for each in _weighted(unpacked, options.pop("weights", None))]
    by_label = isinstance(options.get("init"), Model) or any(options.get(k) is not None for k in _BY_LABEL)
    ids = _ids(grid) if by_label or arrays[0].size <= _MOST_LABELLED else (None, None)
    matrix = Matrix(Pieces(arrays, client), ids)
    moments = matrix.moments()
    known, columns = int(moments[0].count.sum()), np.count_nonzero(moments[1].count)
    if known == 0:
        raise InputError("The data has no known value. Give data with at least one.")
    gaps = matrix.shape[0] * columns - known
    if gaps == 0:
        log.warning("There is no gap to fill. If a number marks the gaps, name it with missing= (--missing).")
        std = unpacked.labelled(unpacked.values * 0) if bars else None
        return Filled(unpacked.filled(unpacked.values.copy()), std)
    log.info(
        "Filling %s gaps among %s rows and %s columns.", *(f"{k:,}" for k in (gaps, grid.shape[0], columns))
    )

    fitting = Fitting(matrix, grid.axes, moments, options, bars)
    model, sides, filler, scores = (
        fitting.tried(rank) if bars or ordered is not False else fitting.plain(rank)
    )
    layers = _layers(arrays[0], sides, filler, grid)
    if len(arrays) > 1:  # a value of no weight is known all the same
        given = ~np.isnan(unpacked.values)
        layers = [np.where(given, old, new) for old, new in zip((unpacked.values, 0), layers, strict=False)]
    std = unpacked.labelled(layers[1]) if bars else None
    return Filled(unpacked.filled(layers[0]), std, int(gaps), model.report, scores)


def fill_by_model(model: Model, data: Any, rows: Any) -> Any:
    """``Model.fill``. Rows and columns that are new to the model are folded in."""
    if model.report.feedback == "implicit":
        raise InputError("A model of implicit feedback ranks columns and fills in no values. Use recommend.")
    unpacked = unpack(data)
    grid = Grid.of(unpacked, 0 if rows is None and unpacked.values.ndim == 2 else rows, False)
    values = grid.arranged(unpacked.values)
    matrix = Matrix(Pieces([values], resolve_client(None)), _ids(grid))
    by_row, by_column = (moments.count for moments in matrix.moments())
    if matrix.ids[1] is None and by_column.size != model.shape[1]:
        raise InputError(
            f"The data has {by_column.size:,} columns with no labels to match, and the model has "
            f"{model.shape[1]:,}. Give the columns that it was fitted on, or a frame with their ids."
        )
    columns = model._col_ids.positions(matrix.all_ids(1)).reshape(by_column.shape)
    if (columns < 0).all():
        raise InputError(
            "The model knows none of the data's columns. Give the labels that it was fitted on, rows "
            "first, or use fill(data, rank), which fits a model of its own."
        )
    if matrix.ids[0] is None and len(by_row) != model.shape[0]:  # then the positions are not the model's
        matrix = replace(matrix, ids=(canonical([f"new row {k}" for k in range(len(by_row))]), matrix.ids[1]))
    counts = model._predictor.col_facts.counts
    counts = column_counts(model._rated, model.shape[1]) if counts is None else np.asarray(counts)
    predicted = np.append(counts > 0, False)[columns]
    new_rows = (model._row_ids.positions(matrix.all_ids(0)) < 0) & (by_row > 0)
    model = folded(model, matrix, new_rows, ~predicted & (by_column > 0), None)
    sides = sides_of(model, (matrix.all_ids(0), matrix.all_ids(1)), (by_row, by_column + predicted))
    return unpacked.filled(_layers(values, sides, Filler(), grid)[0])


def _layers(values: Any, sides: tuple[Side, Side], filler: Filler, grid: Grid) -> list[Any]:
    """The filled values and any error bars, in the input's shape."""
    halos, count = [(0,) * values.ndim, *(kind.halo for kind in filler.kinds)], 1 + (filler.bars is not None)
    stacked = map_tiles(filler, values, halos, sides, count)
    return [grid.restored(stacked[k]) for k in range(count)]


def _without_markers(data: Unpacked, missing: Any) -> Unpacked:
    values = data.values
    for marker in read_options({"missing": missing}).missing:
        try:
            number = values.dtype.type(marker)
        except ValueError:
            raise InputError(f"missing must be numbers for an array of numbers, not {marker!r}.") from None
        values = np.where(values == number, np.nan, values)
    return replace(data, values=values)


def _weighted(data: Unpacked, weights: Any) -> list[Any]:
    """The values, and any weights in their shape. A value of no weight is no neighbour either."""
    if weights is None:
        return [data.values]
    weights = data.aligned(weights)
    try:
        weights = weights if is_lazy(weights) else np.ma.filled(np.ma.asarray(weights, float), np.nan)
        if is_lazy(data.values):
            import dask.array as da

            weights = da.broadcast_to(weights, data.values.shape).rechunk(data.values.chunks)
        else:
            weights = np.broadcast_to(np.asarray(weights), data.values.shape)
    except (TypeError, ValueError):
        raise InputError(
            f"weights must be numbers that broadcast to the values' shape {data.values.shape}, with one for "
            "each value, each row or each column."
        ) from None
    return [np.where(weights == 0, np.nan, data.values), weights]


def _ids(grid: Grid) -> tuple[pa.Array | None, pa.Array | None]:
    """The labels, where they can serve as ids, so that features and models match and warnings name them."""
    found: list[pa.Array | None] = [None, None]
    for side, labels in enumerate(grid.labels):
        if labels is not None and not isinstance(labels, pd.MultiIndex):
            with suppress(InputError):
                ids = canonical(labels)
                found[side] = ids if len(pc.unique(one_spelling(ids))) == len(ids) else None
    return found[0], found[1]
