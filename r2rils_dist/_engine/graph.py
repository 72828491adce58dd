"""One pass as a ``dask.array`` graph: blockwise over the shards, then the fixed-order sum."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof

from .._kernels import layout
from .shard import Shard
from .tree import Sums, tree_sum
from .work import Pass, PassResult

# Partial sums that one task, or the client, adds. A power of two, so that each is a whole subtree.
FAN_IN = 8

_OBJECTS = np.empty(0, object)


class Box:
    """Keeps Dask from searching a value for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


@sizeof.register(Box)
def _size_of_box(box: Box) -> int:
    return int(sizeof(box.value))


def unique_name(label: str) -> str:
    return f"r2rils-{label}-{uuid.uuid4().hex}"


def object_array(name: str, items: Sequence[Any]) -> da.Array:
    """One object, or the future of one under the key ``(name, i)``, in each chunk."""
    chunks = {(name, i): item for i, item in enumerate(items)}
    return da.Array(chunks, name, chunks=((1,) * len(items),), meta=_OBJECTS)


def _run_shard(shard: Shard, work: Box, out: Box, *operands: Box) -> PassResult:
    return shard.run(work.value, [operand.value for operand in operands], out.value)


def _sums_of(result: PassResult) -> Sums | None:
    return result.sums


def _rows_of(result: PassResult) -> np.ndarray:
    return result.rows


def _add(*terms: Sums | None) -> Sums | None:
    return tree_sum(terms, len(terms))


def _blockwise(label: str, function: Callable[..., Any], *args: Any) -> da.Array:
    return da.blockwise(function, "i", *args, name=unique_name(label), meta=_OBJECTS, align_arrays=False)


class PassGraph:
    """The graph, the keys to fetch, and how to put their values together."""

    def __init__(
        self,
        shards: da.Array,
        work: Pass,
        operands: Sequence[da.Array],
        *,
        sent_work: da.Array | None = None,
        out: da.Array | None = None,
    ) -> None:
        """Each array has a ``Box`` for each shard, or one for all.

        ``sent_work`` holds the work, where that is too large to go in each task. ``out`` holds the memory
        into which each shard writes its rows.
        """
        boxes = [(Box(work), None) if sent_work is None else (sent_work, "i")]
        boxes += [(Box(None), None) if out is None else (out, "i"), *((array, "i") for array in operands)]
        results = _blockwise(work.name, _run_shard, shards, "i", *(part for box in boxes for part in box))
        self.count = shards.npartitions
        self.graph: HighLevelGraph = results.dask
        self.keys: list[Any] = list(results.__dask_keys__())
        self.by_shard = [results.name]  # layers whose task i belongs beside shard i
        if self.count > FAN_IN:
            self._sum_on_workers(results, work)

    def _sum_on_workers(self, results: da.Array, work: Pass) -> None:
        sums, rows = (
            _blockwise("partial", _sums_of, results, "i"),
            _blockwise("rows", _rows_of, results, "i"),
        )
        self.by_shard += [sums.name, rows.name]
        while sums.npartitions > FAN_IN:
            name, keys = unique_name("sum"), sums.__dask_keys__()
            starts = range(0, len(keys), FAN_IN)
            layer: dict[Any, Any] = {
                (name, i): (_add, *keys[start : start + FAN_IN]) for i, start in enumerate(starts)
            }
            graph = HighLevelGraph.from_collections(name, layer, dependencies=cast(Any, [sums]))
            sums = da.Array(graph, name, chunks=((1,) * len(layer),), meta=_OBJECTS)
        wanted = [sums, rows] if work.out_width else [sums]
        self.graph = HighLevelGraph.merge(*(array.dask for array in wanted))
        self.keys = [key for array in wanted for key in array.__dask_keys__()]

    def pin(self, homes: Sequence[str]) -> None:
        """Tie each shard's tasks to its worker. The graph must then be run as it is, not optimised."""
        layers: Mapping[str, Any] = self.graph.layers
        for name in self.by_shard:
            if name in layers:
                layers[name].annotations = {"workers": _Home(homes)}

    def sums(self, values: Sequence[Any]) -> Sums | None:
        if self.count <= FAN_IN:
            return _add(*(result.sums for result in values))
        return _add(*(value for value in values if not isinstance(value, np.ndarray)))

    def collect(self, values: Sequence[Any]) -> PassResult:
        parts = [result.rows for result in values] if self.count <= FAN_IN else values
        rows = [part for part in parts if isinstance(part, np.ndarray)]
        if not rows:
            return PassResult(self.sums(values), np.empty((0, 0)))
        gathered = layout.empty((sum(map(len, rows)), rows[0].shape[1]), rows[0].dtype)
        return PassResult(self.sums(values), np.concatenate(rows, out=gathered))


class _Home:
    def __init__(self, homes: Sequence[str]) -> None:
        self.homes = homes

    def __call__(self, key: tuple[str, int]) -> list[str]:
        return [self.homes[key[1]]]
