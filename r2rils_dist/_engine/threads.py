"""Run passes on this machine's threads."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import dask.threaded

from .._store.matrix import Matrix
from .graph import PassGraph, object_array, unique_name
from .plan import Plan
from .shard import Operand, Outcome, Pass, Shard, View
from .tree import subtrees


class ThreadRunner:
    def __init__(self, matrix: Matrix, view: View, plan: Plan) -> None:
        self._shards = [
            Shard(matrix, blocks, view, plan) for blocks in subtrees(len(matrix.loaders), plan.threads)
        ]
        self._array = object_array(unique_name("shard"), self._shards)
        self._pool = ThreadPoolExecutor(plan.threads, "r2rils")

    def run(self, operand: Operand, work: Pass) -> Outcome:
        if len(self._shards) == 1:  # a scheduler would cost more than a small pass does
            return self._shards[0].run(operand, work)
        operands = object_array(unique_name("factors"), [shard.cut(operand) for shard in self._shards])
        graph = PassGraph(self._array, operands, work)
        return graph.collect(dask.threaded.get(graph.graph, graph.keys, pool=self._pool))

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
