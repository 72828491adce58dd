"""Run passes on this machine's threads."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np

from .._kernels import layout
from .._store.matrix import Matrix
from .plan import Plan
from .shard import Shard, allow_all
from .tree import split_for_threads
from .view import View
from .work import Pass, PassResult

if TYPE_CHECKING:
    from .graph import Part


class ThreadRunner:
    """It takes over the resident blocks of an ``earlier`` one, which must have the same view."""

    def __init__(self, matrix: Matrix, view: View, plan: Plan, earlier: ThreadRunner | None = None) -> None:
        self._blocks, self._rows, self._dtype = len(matrix.loaders), matrix.shape[0], view.dtype
        branches = split_for_threads([1], self._blocks, plan.threads)
        self._shards: list[Shard] = [Shard(matrix, branch, view) for branch in branches]
        allow_all(self._shards, plan.allowance, earlier._shards if earlier else ())
        self._pool = ThreadPoolExecutor(plan.threads, "r2rils")

    def run(self, work: Pass) -> PassResult:
        work, operands = work.parted()
        if len(self._shards) == 1:  # a scheduler would cost more than a small pass does
            return self._shards[0].run(work, [operand.value for operand in operands])
        import dask.threaded

        from .graph import Box, Each, PassGraph, object_array, total_of, unique_name

        shards, out = self._shards, layout.empty((self._rows, work.out_width), self._dtype)
        boxes = [Each([Box(work)] * len(shards)), Each([Box(out[shard.rows]) for shard in shards])]
        boxes += [Each([Box(operand.for_rows(shard.rows)) for shard in shards]) for operand in operands]
        graph = PassGraph(work.name, _run_pass, object_array(unique_name("shard"), shards), boxes)
        return PassResult(total_of(dask.threaded.get(graph.graph, graph.keys, pool=self._pool)), out)

    def progress(self) -> str:
        """Of the pass that is under way."""
        begun = sum(shard.blocks_begun for shard in self._shards)
        return f"at block {(begun - 1) % self._blocks + 1:,} of {self._blocks:,}" if begun else ""

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def _run_pass(shard: Shard, work: Pass, out: np.ndarray, *operands: Any) -> Part:
    from .graph import Part

    return Part({shard.branch: shard.run(work, operands, out).sums})
