"""Work on an array a box at a time, whether it is NumPy's or Dask's."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._runtime.parallel import ordered_map

if TYPE_CHECKING:
    from distributed import Client

Box = tuple[slice, ...]
Chunks = tuple[tuple[int, ...], ...]

TILE_CELLS = 1 << 22  # a thread holds some twenty arrays of this size while it fills a tile
_GRAPH_BYTES = 1 << 16  # a piece that is made of larger constants is read where they are


def is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def widened(box: Box, halo: Sequence[int], shape: Sequence[int]) -> Box:
    return tuple(
        slice(max(side.start - more, 0), min(side.stop + more, size))
        for side, more, size in zip(box, halo, shape, strict=True)
    )


def overlap(a: Box, b: Box) -> Box | None:
    both = tuple(slice(max(x.start, y.start), min(x.stop, y.stop)) for x, y in zip(a, b, strict=True))
    return both if all(side.start < side.stop for side in both) else None


def within(inner: Box, outer: Box) -> Box:
    """The index of ``inner`` in an array that holds ``outer``."""
    return tuple(slice(x.start - y.start, x.stop - y.start) for x, y in zip(inner, outer, strict=True))


def boxes(chunks: Chunks) -> list[Box]:
    edges = (np.cumsum((0, *sizes)).tolist() for sizes in chunks)
    return list(product(*([slice(*ends) for ends in pairwise(side)] for side in edges)))


def tiling(shape: Sequence[int], halo: Sequence[int], cells: int, start: Chunks | None = None) -> Chunks:
    """Tiles of at most about so many cells, shaped so that their halos add little, and none thinner than one.

    They are made of whole chunks of ``start`` where they can be, so that little data moves between tasks.
    """
    sizes = [1] * len(shape) if start is None else [max(side) for side in start]
    wanted = [max(more, 8) for more in halo]

    def stretch(k: int) -> tuple[float, int]:
        return sizes[k] / wanted[k], -k

    for k, size in enumerate(shape):
        sizes[k] = min(sizes[k] * max(-(-2 * halo[k] // sizes[k]), 1), size)
    while math.prod(sizes) > cells and (long := [k for k, s in enumerate(sizes) if s >= max(2 * halo[k], 2)]):
        k = max(long, key=stretch)
        sizes[k] = -(-sizes[k] // 2)
    while 2 * math.prod(sizes) <= cells and (short := [k for k, s in enumerate(sizes) if s < shape[k]]):
        k = min(short, key=stretch)
        sizes[k] = min(2 * sizes[k], shape[k])
    return tuple(_cut(*each) for each in zip(shape, sizes, halo, strict=True))


def _cut(length: int, size: int, least: int) -> tuple[int, ...]:
    count, rest = divmod(length, size)
    if rest < max(least, 1):
        return (*[size] * (count - 1), size + rest)
    return (*[size] * count, rest)


class Piece(NamedTuple):
    box: Box
    read: Callable[[], list[np.ndarray]]  # that box of each array


class Pieces:
    """Arrays of one shape, cut into pieces that can be read apart. The first one's chunks decide how."""

    def __init__(self, arrays: Sequence[Any], client: Client | None) -> None:
        first = arrays[0]
        self.shape: tuple[int, ...] = first.shape
        self.dtype: np.dtype = first.dtype
        self.arrays = len(arrays)
        self.portable = False  # whether a cluster's workers can read the pieces
        if is_lazy(first):
            self.pieces = self._of_dask(arrays)
        else:
            cut = boxes(tiling(self.shape, [0] * first.ndim, TILE_CELLS))
            self.pieces = [Piece(box, partial(_sliced, arrays, box)) for box in cut]
        self._client = client if self.portable else None

    def _of_dask(self, arrays: Sequence[Any]) -> list[Piece]:
        import dask.array as da
        from dask.optimization import cull
        from dask.sizeof import sizeof
        from distributed import futures_of

        first = arrays[0]
        if math.prod(first.chunksize) < TILE_CELLS // 2:  # larger chunks are not split: each is read once
            first = first.rechunk(tiling(self.shape, [0] * first.ndim, TILE_CELLS, first.chunks))
        arrays = [first, *(da.asarray(array).rechunk(first.chunks) for array in arrays[1:])]
        cut, indices = boxes(first.chunks), list(np.ndindex(*first.numblocks))
        if futures := futures_of(arrays):  # persisted: fetched from where it is
            reads = [partial(_fetched, [a.blocks[k] for a in arrays], futures[0].client) for k in indices]
            return list(map(Piece, cut, reads))
        graph = {key: task for array in arrays for key, task in array.__dask_graph__().items()}
        constants = (getattr(task, "value", task) for task in graph.values())
        self.portable = not any(isinstance(c, np.ndarray) and sizeof(c) > _GRAPH_BYTES for c in constants)
        keys = [[(array.name, *k) for array in arrays] for k in indices]
        return list(map(Piece, cut, (partial(_computed, cull(graph, own)[0], own) for own in keys)))

    def map(self, function: Callable[..., Any], jobs: Any, label: str) -> Iterator[Any]:
        """``function(piece, *arguments)`` for each job ``(piece, *arguments)``, in order."""
        return ordered_map(partial(_call, function), jobs, self._client, label=label)

    def gathered(self, wanted: Sequence[Box]) -> list[np.ndarray]:
        """These boxes of the first array. No piece is read twice, and none that they do not touch."""
        found = [np.empty([side.stop - side.start for side in box], self.dtype) for box in wanted]
        jobs = []
        for piece in self.pieces:
            if shared := {k: both for k, box in enumerate(wanted) if (both := overlap(box, piece.box))}:
                jobs.append((piece, shared))
        for (_, shared), parts in zip(jobs, self.map(_parts, jobs, "sample-gaps"), strict=True):
            for (k, box), part in zip(shared.items(), parts, strict=True):
                found[k][within(box, wanted[k])] = part
        return found


def _sliced(arrays: Sequence[np.ndarray], box: Box) -> list[np.ndarray]:
    return [array[box] for array in arrays]


def _fetched(blocks: list[Any], client: Client) -> list[np.ndarray]:
    return list(client.compute(blocks, sync=True))


def _computed(graph: dict[Any, Any], keys: list[Any]) -> list[np.ndarray]:
    from dask.local import get_sync

    return [np.asarray(block) for block in get_sync(graph, keys)]


def _call(function: Callable[..., Any], job: tuple[Any, ...]) -> Any:
    return function(*job)


def _parts(piece: Piece, shared: dict[int, Box]) -> list[np.ndarray]:
    values = piece.read()[0]
    return [values[within(box, piece.box)].copy() for box in shared.values()]


def map_tiles(
    function: Callable[..., np.ndarray],
    array: Any,
    halos: Sequence[tuple[int, ...]],
    sides: tuple[Any, Any],
    layers: int,
) -> Any:
    """``function(core, rows, columns, *patches)`` for each tile; lazily, if the array is lazy.

    A patch is the tile with one of the ``halos``. ``sides`` describe the rows and the columns, and are cut
    to the tile with its greatest halo; ``core`` is the tile's box in that. The function returns ``layers``
    arrays of the tile's shape, stacked, and so does this for the whole array.
    """
    shape, reach = array.shape, np.max(halos, axis=0).tolist()
    chunks = tiling(shape, reach, TILE_CELLS, array.chunks if is_lazy(array) else None)
    rows, columns = (
        [_Share.of(side, box, reach[axes], shape[axes]) for box in boxes(chunks[axes])]
        for side, axes in zip(sides, (slice(1), slice(1, None)), strict=True)
    )
    if is_lazy(array):
        return _lazily(function, array.rechunk(chunks), halos, rows, columns, layers)

    def one(job: tuple[Box, tuple[_Share, _Share]]) -> None:
        box, shares = job
        patches = [array[widened(box, halo, shape)] for halo in halos]
        result[:, *box] = _on_tile(function, *shares, *patches)

    result = np.empty((layers, *shape), array.dtype)
    list(ordered_map(one, list(zip(boxes(chunks), product(rows, columns), strict=True)), None, label="fill"))
    return result


class _Share:
    """What the tiles of some rows, or of some columns, know of them."""

    def __init__(self, side: Any, core: Box) -> None:
        self.side, self.core = side, core

    @classmethod
    def of(cls, side: Any, box: Box, halo: Sequence[int], shape: Sequence[int]) -> _Share:
        wide = widened(box, halo, shape)
        return cls(side.cut(wide), within(box, wide))

    def __sizeof__(self) -> int:
        return int(self.side.nbytes)


def _on_tile(
    function: Callable[..., np.ndarray], rows: Any, columns: Any, *patches: np.ndarray
) -> np.ndarray:
    rows, columns = (share.item() if isinstance(share, np.ndarray) else share for share in (rows, columns))
    return function((*rows.core, *columns.core), rows.side, columns.side, *patches)


def _lazily(
    function: Callable[..., np.ndarray],
    array: Any,
    halos: Sequence[tuple[int, ...]],
    rows: list[_Share],
    columns: list[_Share],
    layers: int,
) -> Any:
    import dask.array as da

    token, axes, counts = uuid.uuid4().hex, tuple(range(1, array.ndim + 1)), array.numblocks
    arguments: list[Any] = []
    for name, shares, side in ("rows", rows, slice(1)), ("columns", columns, slice(1, None)):
        held = np.array(shares, object).reshape(counts[side])
        arguments += [da.from_array(held, 1, name=f"r2rils-fill-{name}-{token}"), axes[side]]
    for halo in halos:
        depth = {k: more if counts[k] > 1 else 0 for k, more in enumerate(halo)}
        arguments += [da.overlap.overlap(array, depth, "none") if any(depth.values()) else array, axes]
    return da.blockwise(
        partial(_on_tile, function),
        (0, *axes),
        *arguments,
        new_axes={0: layers},
        adjust_chunks=dict(zip(axes, array.chunks, strict=True)),
        align_arrays=False,
        name=f"r2rils-fill-{token}",
        meta=np.empty((0,) * (array.ndim + 1), array.dtype),
    )
