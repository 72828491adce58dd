"""Run passes on this machine's threads."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

from .._kernels import layout
from .._store.matrix import Matrix
from .plan import Plan
from .shard import Shard
from .tree import subtrees
from .view import View
from .work import Pass, PassResult


class ThreadRunner:
    def __init__(self, matrix: Matrix, view: View, plan: Plan) -> None:
        self._shards = [
            Shard(matrix, blocks, view, plan) for blocks in subtrees(len(matrix.loaders), plan.threads)
        ]
        self._rows, self._dtype = matrix.shape[0], view.dtype
        self._pool = ThreadPoolExecutor(plan.threads, "r2rils")

    def run(self, work: Pass) -> PassResult:
        work, operands = work.parted()
        if len(self._shards) == 1:  # a scheduler would cost more than a small pass does
            return self._shards[0].run(work, [operand.value for operand in operands])
        import dask.threaded

        from .graph import Box, PassGraph, object_array, unique_name

        out = layout.empty((self._rows, work.out_width), self._dtype)
        graph = PassGraph(
            object_array(unique_name("shard"), self._shards),
            work,
            [
                object_array(unique_name("operand"), [Box(each.for_rows(s.rows)) for s in self._shards])
                for each in operands
            ],
            out=object_array(unique_name("out"), [Box(out[shard.rows]) for shard in self._shards]),
        )
        return PassResult(graph.sums(dask.threaded.get(graph.graph, graph.keys, pool=self._pool)), out)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
