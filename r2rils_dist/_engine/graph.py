"""One pass as a ``dask.array`` graph: blockwise over the shards, then the fixed-order sum."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.layers import ArrayBlockwiseDep
from dask.sizeof import sizeof

from .._kernels import layout
from .shard import Shard
from .thin import thinned, whole
from .tree import Branches, Sums, joined
from .view import plain
from .work import PassResult

FAN_IN = 8  # partial sums that one task, or the client, adds

_OBJECTS = np.empty(0, object)


class Box:
    """Keeps Dask from searching a value for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


@sizeof.register(Box)
def _size_of_box(box: Box) -> int:
    return int(sizeof(box.value))


class Each(ArrayBlockwiseDep):
    """For each shard a ``Box``, or the future of one. Unlike an array's chunks, these add no tasks."""

    def __init__(self, items: Sequence[Any]) -> None:
        super().__init__(((1,) * len(items),))
        self.items, self.name = items, unique_name("each")

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise hash the contents, and take an output for an operand that has equal bytes."""
        return self.name

    def __getitem__(self, index: tuple[int, ...]) -> Any:
        return self.items[index[0]]


class _Part(NamedTuple):
    """What a task returns."""

    branches: Branches
    rows: np.ndarray | None = None


def unique_name(label: str) -> str:
    return f"r2rils-{label}-{uuid.uuid4().hex}"


def object_array(name: str, items: Sequence[Any]) -> da.Array:
    """One object, or the future of one under the key ``(name, i)``, in each chunk."""
    chunks = {(name, i): item for i, item in enumerate(items)}
    return da.Array(chunks, name, chunks=((1,) * len(items),), meta=_OBJECTS)


def run_pass(shard: Shard, work: Any, out: np.ndarray | None, *operands: Any) -> PassResult:
    return shard.run(work, operands, out)


def _on_shard(task: Callable[..., PassResult], travels: bool, shard: Shard, *boxes: Box) -> _Part:
    sums, rows = task(shard, *(box.value for box in boxes))
    return _Part({shard.branch: tuple(map(thinned, sums)) if travels and sums else sums}, rows)


def _rows_of(part: _Part) -> np.ndarray | None:
    return part.rows


def _join(*parts: _Part) -> _Part:
    return _Part(joined(part.branches for part in parts))


def _blockwise(label: str, function: Callable[..., Any], *arrays: da.Array | Each) -> da.Array:
    args = (item for array in arrays for item in (array, "i"))
    return da.blockwise(function, "i", *args, name=unique_name(label), meta=_OBJECTS, align_arrays=False)


class PassGraph:
    """The graph, the keys to fetch, and how to put their values together.

    Each shard's task is ``task(shard, *values)``, with its values out of ``boxes``. With ``homes``, a worker
    for each shard, every task is tied to a worker, and the graph must be run as it is, not optimised. A
    worker then adds up its own sums before it sends any. ``large`` sums are added two at a time, and only
    their total is fetched.
    """

    def __init__(
        self,
        name: str,
        task: Callable[..., PassResult],
        shards: da.Array,
        boxes: Sequence[Each],
        homes: Sequence[str] = (),
        *,
        with_rows: bool = False,
        large: bool = False,
    ) -> None:
        parts = _blockwise(name, partial(_on_shard, task, bool(homes)), shards, *boxes)
        self.graph: HighLevelGraph = parts.dask
        self.keys: list[Any] = list(parts.__dask_keys__())
        self._last, self._homes = parts.name, list(homes)
        self._pin(parts.name, homes)
        if len(set(homes)) < len(homes):
            self._add_up([list(run) for _, run in groupby(range(len(homes)), homes.__getitem__)])
        while homes and len(self.keys) > (1 if large else FAN_IN):
            places, step = range(len(self.keys)), 2 if large else FAN_IN
            self._add_up([places[start : start + step] for start in places[::step]])
        self._sums = len(self.keys)
        if with_rows and self._last != parts.name:
            rows = _blockwise("rows", _rows_of, parts)
            self.graph = HighLevelGraph.merge(self.graph, rows.dask)
            self.keys += rows.__dask_keys__()
            self._pin(rows.name, homes)

    def _add_up(self, groups: Sequence[Sequence[int]]) -> None:
        """Each group of the last layer's sums, where its first one lies."""
        name, graph = unique_name("sum"), self.graph
        tasks = {(name, i): (_join, *(self.keys[k] for k in group)) for i, group in enumerate(groups)}
        self.graph = HighLevelGraph(
            {**graph.layers, name: MaterializedLayer(tasks)}, {**graph.dependencies, name: {self._last}}
        )
        self.keys, self._last, self._homes = list(tasks), name, [self._homes[group[0]] for group in groups]
        self._pin(name, self._homes)

    def _pin(self, name: str, homes: Sequence[str]) -> None:
        if homes:
            self.graph.layers[name].annotations = {"workers": _Home(homes)}

    def sums(self, values: Sequence[Any]) -> Sums | None:
        total = joined(part.branches for part in values[: self._sums])[1]
        return total and tuple(plain(term) if isinstance(term, np.ndarray) else whole(term) for term in total)

    def rows(self, values: Sequence[Any]) -> np.ndarray:
        parts = values[self._sums :] or [part.rows for part in values]
        if parts[0] is None:
            return np.empty((0, 0))
        gathered = layout.empty((sum(map(len, parts)), parts[0].shape[1]), parts[0].dtype)
        return np.concatenate(parts, out=gathered)


class _Home:
    def __init__(self, homes: Sequence[str]) -> None:
        self.homes = homes

    def __call__(self, key: tuple[str, int]) -> list[str]:
        return [self.homes[key[1]]]
