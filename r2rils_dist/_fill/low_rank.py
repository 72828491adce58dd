"""A model's factors in the array's own order, in a form that can be cut to any tile."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from .tiles import Box

if TYPE_CHECKING:
    from .._model import Model


@dataclass(frozen=True)
class Side:
    """What is known of each row, or of each column. An array's first axes are those of the side."""

    factors: np.ndarray  # with the biases, so that the two sides' product is the prediction
    bounds: np.ndarray  # the least and the greatest prediction
    count: np.ndarray  # of known cells
    # Along each ordered axis: the real places, and beside them ones that lie at least a step apart.
    places: tuple[np.ndarray | None, ...] = ()
    noise: np.ndarray | None = None  # the typical size of a residual
    spread: np.ndarray | None = None  # and that of a value's distance from its column's mean
    unit: np.ndarray | None = None  # of a column: 1, unless its spread is far from the others'
    limit: np.ndarray | None = None  # a value with a larger residual is a stray, and no gap's neighbour
    shifts: np.ndarray | None = None  # of a row's factors, towards what other rows suggest
    ordinary: np.ndarray | None = None  # from 1 for a row like those in other periods, down to 0

    def cut(self, box: Box) -> Side:
        arrays: dict[str, Any] = {name: array[box] for name, array in self._arrays().items()}
        places = (None if own is None else own[side] for own, side in zip(self.places, box, strict=False))
        return Side(**arrays, places=tuple(places))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays().values())

    def _arrays(self) -> dict[str, np.ndarray]:
        every = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in every.items() if isinstance(value, np.ndarray)}


def sides_of(model: Model, ids: tuple[pa.Array, pa.Array], counts: tuple[Any, Any]) -> tuple[Side, Side]:
    """A line that the model does not know gets the average of those that it does."""
    P, Q, predictor = model.row_factors.to_numpy(), model.col_factors.to_numpy(), model._clipping(None)
    live = P.any(axis=0) & Q.any(axis=0)
    left = np.column_stack([P[:, live], model.row_biases, np.ones(len(P))])
    right = np.column_stack([Q[:, live], np.ones(len(Q)), model.mean + model.col_biases.to_numpy(float)])
    sides = []
    for factors, known, wanted, count, ranges in (
        (left, model._row_ids, ids[0], counts[0], predictor.row_ranges),
        (right, model._col_ids, ids[1], counts[1], predictor.transposed().row_ranges),
    ):
        positions = known.positions(wanted)
        bounds = np.empty((len(positions), 2))
        bounds[:, 0], bounds[:, 1] = ranges(positions)
        factors = np.vstack([factors, factors.mean(axis=0)])[positions]
        sides.append(Side(factors.reshape(*count.shape, -1), bounds.reshape(*count.shape, 2), count))
    return sides[0], sides[1]


def by_gap(by_row: np.ndarray, gaps: np.ndarray, dtype: Any) -> np.ndarray:
    """For each gap, its row's number."""
    return np.repeat(by_row.astype(dtype), np.count_nonzero(gaps.reshape(len(gaps), -1), axis=1))


def product(left: np.ndarray, right: np.ndarray, dtype: Any) -> np.ndarray:
    flat = left.astype(dtype) @ right.reshape(-1, right.shape[-1]).astype(dtype).T
    return flat.reshape(len(left), *right.shape[:-1])


def low_rank(rows: Side, columns: Side, dtype: Any) -> np.ndarray:
    """The model's predictions for all these rows and columns."""
    return clipped(product(rows.factors, columns.factors, dtype), rows, columns)


def clipped(values: np.ndarray, rows: Side, columns: Side) -> np.ndarray:
    """The same array, kept in place within the model's range."""
    by_row = rows.bounds.reshape(-1, *[1] * (values.ndim - 1), 2)
    for bounds in by_row, columns.bounds:
        low, high = (bounds[..., k].astype(values.dtype) for k in (0, 1))
        if low.min() == low.max() and high.min() == high.max():
            low, high = low.min(), high.min()
        if np.isfinite(bounds).any():
            values.clip(low, high, out=values)
    return values
