"""An array with a row for each line of a matrix, kept in pieces because it may be too large to hold.

It stands in for a NumPy array wherever that is only measured, sliced or indexed along its first axis.
``np.asarray`` gathers it.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._runtime.slices import row_slices
from .arrays import Record, write_array
from .place import Place

HELD_BYTES = 64 << 20  # of the pieces that were read last, beyond the one in use


class Tall:
    """Piece k is ``loaders[k]()``: the rows ``starts[k]`` to ``starts[k + 1]``, each of shape ``row``.

    It pickles as its loaders do. A subclass whose pieces lie elsewhere overrides ``write_pieces``.
    """

    folder: str | None = None  # the URL of the folder that it is read from, if any

    def __init__(
        self,
        starts: np.ndarray,
        loaders: Sequence[Callable[[], np.ndarray]],
        row: tuple[int, ...],
        dtype: Any,
    ) -> None:
        self.starts, self.loaders = np.asarray(starts, np.int64), loaders
        self.shape, self.dtype = (int(starts[-1]), *row), np.dtype(dtype)
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_held", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._held: OrderedDict[int, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = np.empty(self.shape, dtype or self.dtype)
        for start, piece in zip(self.starts, self.pieces(), strict=False):
            whole[start : start + len(piece)] = piece
        return whole

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return self.take(np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows)

    def pieces(self) -> Iterator[np.ndarray]:
        return (load() for load in self.loaders)

    def take(self, positions: np.ndarray, axis: int = 0) -> np.ndarray:
        """A copy of these rows, in any order. Each piece is read at most once."""
        assert axis == 0
        positions = np.where(positions < 0, positions + np.int64(len(self)), positions)
        order = np.argsort(positions)
        bounds = np.searchsorted(positions[order], self.starts)
        if (bounds[0], bounds[-1]) != (0, len(positions)):
            raise IndexError(f"a position lies outside 0 to {len(self) - 1}")
        taken = np.empty((len(positions), *self.shape[1:]), self.dtype)
        for k in np.flatnonzero(np.diff(bounds)).tolist():
            some = order[bounds[k] : bounds[k + 1]]
            taken[some] = self._take_from(k, positions[some] - self.starts[k])
        return taken

    def write_pieces(self, places: Sequence[Place], durable: bool) -> list[Record]:
        """Write piece k at ``places[k]`` with ``write_array``."""
        return [
            write_array(at, piece, durable=durable) for at, piece in zip(places, self.pieces(), strict=True)
        ]

    def _take_from(self, k: int, rows: np.ndarray) -> np.ndarray:
        with self._lock:
            if k not in self._held:
                while sum(piece.nbytes for piece in self._held.values()) > HELD_BYTES:
                    self._held.popitem(last=False)
                self._held[k] = self.loaders[k]()
            self._held.move_to_end(k)
            piece = self._held[k]
        return piece[rows]


def in_pieces(array: np.ndarray, piece_bytes: int) -> Tall:
    """Views, not copies."""
    starts = np.append(np.arange(0, len(array), max(1, piece_bytes // array[:1].nbytes)), len(array))
    views = [partial(np.asarray, array[start:stop]) for start, stop in pairwise(starts)]
    return Tall(starts, views, array.shape[1:], array.dtype)


def runs(length: int, height: int) -> Iterator[np.ndarray]:
    """The positions below ``length``, so many at a time."""
    return (np.arange(rows.start, rows.stop) for rows in row_slices(length, height))


def patched(array: Any, length: int, positions: np.ndarray, rows: np.ndarray, fill: float = 0) -> Any:
    """A copy of ``array``, lengthened with ``fill``, with these ``rows`` at distinct ``positions``."""
    if length == len(array) and len(positions) == 0:
        return array
    if isinstance(array, Tall):
        return _Patched.of(array, length, positions, rows, fill)
    result = np.empty((length, *array.shape[1:]), array.dtype)
    result[: len(array)], result[len(array) :] = array, fill
    result[positions] = rows
    return result


class _Patched(Tall):
    """Holds only the rows that differ from those of ``base``: ``rows``, at ascending ``positions``."""

    def __init__(self, base: Tall, length: int, positions: np.ndarray, rows: np.ndarray) -> None:
        self.base, self.positions, self.rows, self.folder = base, positions, rows, base.folder
        starts = np.unique(np.append(base.starts, length))
        loaders = [partial(_run, base, positions, rows, *bounds) for bounds in pairwise(starts.tolist())]
        super().__init__(starts, loaders, base.shape[1:], base.dtype)

    @classmethod
    def of(cls, array: Tall, length: int, positions: np.ndarray, rows: np.ndarray, fill: float) -> _Patched:
        added = np.arange(len(array), length)
        layers = [(positions, rows), (added, np.full((len(added), *array.shape[1:]), fill, array.dtype))]
        if isinstance(array, cls):  # stay two layers deep, however often a model is updated
            layers.append((array.positions, array.rows))
            array = array.base
        distinct, newest = np.unique(np.concatenate([at for at, _ in layers]), return_index=True)
        return cls(
            array, length, distinct, np.concatenate([r for _, r in layers])[newest].astype(array.dtype)
        )

    def _take_from(self, k: int, rows: np.ndarray) -> np.ndarray:
        return _overlaid(self.base, self.positions, self.rows, rows + self.starts[k])


def _run(base: Tall, positions: np.ndarray, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return _overlaid(base, positions, rows, np.arange(start, stop))


def _overlaid(base: Tall, positions: np.ndarray, rows: np.ndarray, asked: np.ndarray) -> np.ndarray:
    nearest = np.minimum(np.searchsorted(positions, asked), len(positions) - 1)
    taken, unchanged = rows[nearest], positions[nearest] != asked
    taken[unchanged] = base.take(asked[unchanged])
    return taken
