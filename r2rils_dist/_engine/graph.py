"""One pass as a ``dask.array`` graph: blockwise over its chunks, then the fixed-order sum.

A chunk is one shard on this machine's threads, and all of a worker's shards on a cluster.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.layers import ArrayBlockwiseDep
from dask.sizeof import sizeof

from .thin import Thin, whole
from .tree import Branches, Sums, joined
from .view import plain

_OBJECTS = np.empty(0, object)


class Box:
    """Keeps Dask from searching a value for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


@sizeof.register(Box)
def _size_of_box(box: Box) -> int:
    return int(sizeof(box.value))


class Each(ArrayBlockwiseDep):
    """For each chunk a ``Box``, or the future of one. Unlike an array's chunks, these add no tasks."""

    def __init__(self, items: Sequence[Any]) -> None:
        super().__init__(((1,) * len(items),))
        self.items, self.name = items, unique_name("each")

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise hash the contents, and take an output for an operand that has equal bytes."""
        return self.name

    def __getitem__(self, index: tuple[int, ...]) -> Any:
        return self.items[index[0]]


class Part(NamedTuple):
    """What a task returns. Parts are joined on their way to the client."""

    branches: Branches
    rows: tuple[
        tuple[int, np.ndarray], ...
    ] = ()  # pieces of the output, each with the number of its first row
    notes: tuple[Any, ...] = ()


@sizeof.register(Part)
def _size_of_part(part: Part) -> int:
    terms = [term for sums in part.branches.values() for term in sums] + [rows for _, rows in part.rows]
    return sum(sizeof(term.values if isinstance(term, Thin) else term) for term in terms)


def unique_name(label: str) -> str:
    return f"r2rils-{label}-{uuid.uuid4().hex}"


def object_array(name: str, items: Sequence[Any]) -> da.Array:
    """One object, or the future of one under the key ``(name, i)``, in each chunk."""
    chunks = {(name, i): item for i, item in enumerate(items)}
    return da.Array(chunks, name, chunks=((1,) * len(items),), meta=_OBJECTS)


def _unboxed(task: Callable[..., Part], chunk: Any, *boxes: Box) -> Part:
    return task(chunk, *(box.value for box in boxes))


def _only_rows(part: Part) -> Part:
    return Part({}, part.rows)


def _join(*parts: Part) -> Part:
    notes = tuple(note for part in parts for note in part.notes)
    return Part(joined(part.branches for part in parts), (), notes)


def total_of(parts: Sequence[Part]) -> Sums:
    total = joined(part.branches for part in parts)[1]
    return tuple(plain(term) if isinstance(term, np.ndarray) else whole(term) for term in total)


class PassGraph:
    """The graph, and the keys of the parts to fetch. A chunk's task is ``task(chunk, *its boxes' values)``.

    With ``homes``, a worker for each chunk, every task is tied to a worker, and the graph must be run as it
    is, not optimised. ``named`` makes a unique name out of a label.
    """

    def __init__(
        self,
        label: str,
        task: Callable[..., Part],
        chunks: da.Array,
        boxes: Sequence[Each],
        homes: Sequence[str] = (),
        named: Callable[[str], str] = unique_name,
    ) -> None:
        self._label, self._named, self._homes = label, named, list(homes)
        self._parts = self._blockwise(label, partial(_unboxed, task), chunks, *boxes)
        self.graph: HighLevelGraph = self._parts.dask
        self.keys: list[Any] = list(self._parts.__dask_keys__())

    def add_up(self, fan_in: int, most: int, with_rows: bool) -> None:
        """Have the workers add up ``fan_in`` parts at a time, until at ``most`` so many are left to fetch."""
        last, homes = self._parts.name, self._homes
        while len(self.keys) > most:
            name, homes = self._named(f"{self._label}-sum"), homes[::fan_in]
            tasks = {(name, i): (_join, *self.keys[i * fan_in : (i + 1) * fan_in]) for i in range(len(homes))}
            layer = MaterializedLayer(tasks, {"workers": _Home(homes)})
            self.graph = HighLevelGraph(
                {**self.graph.layers, name: layer}, {**self.graph.dependencies, name: {last}}
            )
            self.keys, last = list(tasks), name
        if with_rows and last != self._parts.name:
            rows = self._blockwise(f"{self._label}-rows", _only_rows, self._parts)
            self.graph = HighLevelGraph.merge(self.graph, rows.dask)
            self.keys += rows.__dask_keys__()

    def _blockwise(self, label: str, function: Callable[..., Part], *arrays: da.Array | Each) -> da.Array:
        args = (item for array in arrays for item in (array, "i"))
        parts = da.blockwise(function, "i", *args, name=self._named(label), meta=_OBJECTS, align_arrays=False)
        if self._homes:
            parts.dask.layers[parts.name].annotations = {"workers": _Home(self._homes)}
        return parts


class _Home:
    def __init__(self, homes: Sequence[str]) -> None:
        self.homes = homes

    def __call__(self, key: tuple[str, int]) -> list[str]:
        return [self.homes[key[1]]]
