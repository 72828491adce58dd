"""Run passes on this machine's threads."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

from .._kernels import layout
from .._store.matrix import Matrix
from .plan import Plan
from .shard import shards_of
from .view import View
from .work import Pass, PassResult


class ThreadRunner:
    def __init__(self, matrix: Matrix, view: View, plan: Plan) -> None:
        self._shards = shards_of(matrix, view, plan)
        self._rows, self._dtype = matrix.shape[0], view.dtype
        self._pool = ThreadPoolExecutor(plan.threads, "r2rils")

    def run(self, work: Pass) -> PassResult:
        work, operands = work.parted()
        if len(self._shards) == 1:  # a scheduler would cost more than a small pass does
            return self._shards[0].run(work, [operand.value for operand in operands])
        import dask.threaded

        from .graph import Box, Each, PassGraph, object_array, run_pass, unique_name

        shards, out = self._shards, layout.empty((self._rows, work.out_width), self._dtype)
        boxes = [Each([Box(work)] * len(shards)), Each([Box(out[shard.rows]) for shard in shards])]
        boxes += [Each([Box(operand.for_rows(shard.rows)) for shard in shards]) for operand in operands]
        graph = PassGraph(work.name, run_pass, object_array(unique_name("shard"), shards), boxes)
        return PassResult(graph.sums(dask.threaded.get(graph.graph, graph.keys, pool=self._pool)), out)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
