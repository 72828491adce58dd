"""The array as the matrix that is fitted: its ids, its entries, and sums over its rows and columns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._kernels.jit import kernel
from .._readers import Batch, Source
from .low_rank import Side, low_rank
from .tiles import Box, Piece, Pieces, overlap, within

_BATCH_CELLS = 1 << 19


class Hidden(NamedTuple):
    """Known cells that are held out: some in each of a few boxes, and all in some rows."""

    masks: Sequence[tuple[Box, np.ndarray]] = ()
    rows: np.ndarray = np.empty(0, np.int64)

    def near(self, box: Box) -> Hidden:
        """Only what concerns this box."""
        shared = [(overlap(box, own), own, mask) for own, mask in self.masks]
        masks = [(both, mask[within(both, own)]) for both, own, mask in shared if both]
        return Hidden(masks, self.rows[(self.rows >= box[0].start) & (self.rows < box[0].stop)])

    def taken_from(self, values: np.ndarray, box: Box) -> np.ndarray:
        masks, rows = self.near(box)
        if not (masks or len(rows)):
            return values
        values = np.array(values)
        values[rows - box[0].start] = np.nan
        for own, mask in masks:
            values[within(own, box)][mask] = np.nan
        return values


class Moments(NamedTuple):
    """Of the known cells in each row, or in each column."""

    count: np.ndarray  # type: ignore[assignment]
    total: np.ndarray
    squares: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.total / np.maximum(self.count, 1)


@dataclass(frozen=True)
class Matrix:
    """``pieces`` hold the values, and then any weights. An id of None is the position."""

    pieces: Pieces
    ids: tuple[pa.Array | None, pa.Array | None]
    hidden: Hidden = field(default_factory=Hidden)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pieces.shape

    def without(self, hidden: Hidden) -> Matrix:
        return replace(self, hidden=hidden)

    def all_ids(self, side: int) -> pa.Array:
        size, ids = (self.shape[0], math.prod(self.shape[1:]))[side], self.ids[side]
        return pa.array(np.arange(size)) if ids is None else ids

    def source(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Source:
        """The entries, for a fit; or only those in the rows or columns that these masks choose."""
        parts, cells = [], 0
        for piece in self.pieces.pieces:
            chosen = (
                None if rows is None else rows[piece.box[0]],
                None if columns is None else columns[piece.box[1:]].ravel(),
            )
            if all(mask is None or mask.any() for mask in chosen):
                parts.append(
                    partial(_batches, piece, self.hidden.near(piece.box), self.shape, self.ids, chosen)
                )
                sizes = [side.stop - side.start for side in piece.box]
                cells += math.prod(sizes) * math.prod(mask.mean() for mask in chosen if mask is not None)
        weighted = self.pieces.arrays > 1
        return Source("the array", parts, self.pieces.portable, entries_hint=int(cells), weighted=weighted)

    def moments(self, sides: tuple[Side, Side] | None = None) -> tuple[Moments, Moments]:
        """By row and by column: of the values, or of their residuals from a low-rank matrix."""
        by_row, by_column = np.zeros((3, self.shape[0])), np.zeros((3, *self.shape[1:]))
        jobs = (
            (piece, self.hidden.near(box), sides and (sides[0].cut(box[:1]), sides[1].cut(box[1:])))
            for piece in self.pieces.pieces
            for box in [piece.box]
        )
        for piece, sums in zip(self.pieces.pieces, self.pieces.map(_moments, jobs, "survey"), strict=True):
            by_row[:, piece.box[0]] += sums[0]
            by_column[:, *piece.box[1:]] += sums[1]
        return Moments(*by_row), Moments(*by_column)

    def gathered(self, wanted: Sequence[Box]) -> list[np.ndarray]:
        """These boxes of the values, in memory."""
        found = self.pieces.gathered(wanted)
        return [self.hidden.taken_from(values, box) for values, box in zip(found, wanted, strict=True)]


def _batches(
    piece: Piece, hidden: Hidden, shape: tuple[int, ...], ids: tuple[Any, Any], chosen: tuple[Any, Any]
) -> Iterator[Batch]:
    values, *weights = piece.read()
    values = hidden.taken_from(values, piece.box)
    columns = np.ravel_multi_index(tuple(np.mgrid[piece.box[1:]]), shape[1:]).ravel()
    height = max(1, _BATCH_CELLS // len(columns))
    for top in range(0, len(values), height):
        block = values[top : top + height].reshape(-1, len(columns))
        known = ~np.isnan(block)
        if chosen[0] is not None:
            known &= chosen[0][top : top + height, None]
        if chosen[1] is not None:
            known &= chosen[1]
        cells = np.flatnonzero(known)
        counts = np.count_nonzero(known, axis=1)
        i = np.repeat(np.arange(len(block)), counts)
        positions = i + (piece.box[0].start + top), columns[cells - i * len(columns)]
        rows, cols = (
            pa.array(k) if own is None else own.take(k) for k, own in zip(positions, ids, strict=True)
        )
        own_weights = weights[0][top : top + height].ravel()[cells].astype(np.float64) if weights else None
        yield Batch(rows, cols, block.ravel()[cells], weights=own_weights)


def _moments(piece: Piece, hidden: Hidden, sides: tuple[Side, Side] | None) -> tuple[np.ndarray, np.ndarray]:
    values, *weights = piece.read()
    values = hidden.taken_from(values, piece.box)
    if sides is None:
        _check(values, *weights)
    else:
        values = values - low_rank(*sides, values.dtype)
    by_row, by_column = np.zeros((3, len(values))), np.zeros((3, values[0].size))
    _add_moments(np.ascontiguousarray(values).reshape(len(values), -1), by_row, by_column)
    return by_row, by_column.reshape(3, *values.shape[1:])


def _check(values: np.ndarray, weights: np.ndarray | None = None) -> None:
    if np.isinf(values).any():
        raise InputError("The data holds an infinite value. Replace it by NaN, or name it with missing=.")
    if weights is not None and not (np.isnan(values) | (np.isfinite(weights) & (weights > 0))).all():
        raise InputError(
            "A known value has a weight that is negative, infinite or missing. Give each one of 0 or more."
        )


@kernel
def _add_moments(values: np.ndarray, by_row: np.ndarray, by_column: np.ndarray) -> None:
    for i in range(values.shape[0]):
        count = total = squares = 0.0
        for j in range(values.shape[1]):
            known = values[i, j] == values[i, j]
            x = np.float64(values[i, j]) if known else 0.0
            count, total, squares = count + known, total + x, squares + x * x
            by_column[0, j] += known
            by_column[1, j] += x
            by_column[2, j] += x * x
        by_row[0, i], by_row[1, i], by_row[2, i] = count, total, squares
