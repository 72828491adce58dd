"""A worker's side of a pass: one task, which runs all of the worker's shards on threads of its own."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ..._store.matrix import Matrix
from ..graph import Part
from ..plan import Allowance
from ..shard import Shard, aligned, allow_all
from ..thin import thinned
from ..tree import BranchSums, Sums, split_for_threads
from ..view import View
from ..work import Pass


class Timing(NamedTuple):
    """The first of a task's notes."""

    worker: str
    seconds: float


class Share:
    """The blocks of one worker. Dask keeps it there for as long as they are not dealt anew."""

    def __init__(
        self, matrix: Matrix, view: View, worker: str, branches: Sequence[int], threads: int
    ) -> None:
        branches = split_for_threads(branches, len(matrix.loaders), threads)
        self.worker, self.shards = worker, [Shard(matrix, branch, view) for branch in branches]
        self.plan_number, self.threads = -1, threads

    def sum(self, term: Callable[[int, Shard], Sums]) -> Part:
        """``term(k, shard)`` for each shard, added up as far as the tree allows."""
        total, began = BranchSums(), time.perf_counter()

        def add(k: int, shard: Shard) -> None:
            total.add(shard.branch, term(k, shard))

        pool = ThreadPoolExecutor(self.threads, "r2rils")
        try:
            list((pool.map if self.threads > 1 else map)(add, range(len(self.shards)), self.shards))
        finally:
            pool.shutdown(cancel_futures=True)
        timing = Timing(self.worker, time.perf_counter() - began)
        return Part({k: tuple(map(thinned, sums)) for k, sums in total.branches.items()}, (), (timing,))


def on_share(task: Callable[..., Part], share: Share, plan: tuple[int, Allowance], *values: Any) -> Part:
    """``task(share, *values)`` under the plan with this number. An error says where it was raised."""
    try:
        if share.plan_number != plan[0]:
            allow_all(share.shards, plan[1])
            share.plan_number, share.threads = plan[0], plan[1].threads
        return task(share, *values)
    except Exception as error:
        vars(error)["worker"] = share.worker
        raise


def run_pass(share: Share, work: Pass, by_rows: Sequence[bool], *operands: Any) -> Part:
    """With the rows gathered. An operand that goes ``by_rows`` is a list, with a piece for each shard."""
    rows: list[tuple[int, np.ndarray]] = []
    work = work._replace(args=tuple(map(aligned, work.args)))  # once for all shards
    operands = tuple(each if cut else aligned(each) for each, cut in zip(operands, by_rows, strict=True))

    def term(k: int, shard: Shard) -> Sums:
        sums, out = shard.run(
            work, [each[k] if cut else each for each, cut in zip(operands, by_rows, strict=True)]
        )
        rows.append((shard.rows.start, out))
        return sums

    return share.sum(term)._replace(rows=tuple(rows) if work.out_width else ())
