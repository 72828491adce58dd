"""The shards on one set of workers, and what has been sent to them."""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from functools import cached_property, partial
from typing import Any

import dask.array as da
from dask.sizeof import sizeof
from distributed import Client, Future

from .._runtime.scheduler import in_background
from .._runtime.workers import Workers
from .graph import Box, Each, PassGraph, object_array, run_pass, unique_name
from .plan import Plan
from .shard import Shard
from .work import Operand, Pass, PassResult, RowOperand

_IN_GRAPH_BYTES = 6_000_000  # more than this, over all tasks, is sent as data and not inside the graph


class Placement:
    def __init__(
        self, client: Client, workers: Workers, plan: Plan, shards: list[Shard], direct: bool | None
    ) -> None:
        self.client, self.workers, self.plan, self.shards, self.direct = client, workers, plan, shards, direct
        # One slot a thread, dealt so that every worker has a shard before any has two. A worker's shards are
        # neighbours, so that it can add up their sums.
        slots = sorted(
            (k / worker.threads, name) for name, worker in workers.items() for k in range(worker.threads)
        )
        self.homes = sorted(slots[i % len(slots)][1] for i in range(len(shards)))
        self._operands: dict[str, tuple[weakref.ref[Operand], Each]] = {}
        # Released by hand: the traceback of an interrupted pass would keep them, and the workers' memory.
        self._futures: dict[str, list[Future]] = {}
        self._abandoned = False

    @cached_property
    def shard_array(self) -> da.Array:
        name = unique_name("shard")
        return object_array(name, self._scatter("shard", name, self.shards, self.homes))

    def run(self, work: Pass) -> PassResult:
        """With the rows gathered."""
        work, operands = work.parted()
        if unsent := [operand for operand in operands if operand.token not in self._operands]:
            self._drop_operands(keep=operands)  # first, so that the workers never hold the old and the new
        for operand in unsent:
            takers = self.shards if isinstance(operand, RowOperand) else self.shards[:1]
            parts = [operand.for_rows(shard.rows) for shard in takers]
            self._operands[operand.token] = weakref.ref(operand), self.send(operand.token, parts)
        try:
            count = len(self.shards)
            large = sizeof(work.args) * count > _IN_GRAPH_BYTES
            boxes = [
                self.send("step", [work]) if large else Each([Box(work)] * count),
                Each([Box(None)] * count),
            ]
            boxes += [self._operands[operand.token][1] for operand in operands]
            return self.compute(work.name, run_pass, boxes, with_rows=work.out_width > 0)
        finally:
            self.release("step")

    def compute(
        self,
        name: str,
        task: Callable[..., PassResult],
        boxes: Sequence[Each],
        *,
        with_rows: bool = False,
        over_columns: bool = True,
    ) -> PassResult:
        """See ``PassGraph``. ``over_columns`` says that the sums may have a row for each column."""
        large = over_columns and self.plan.large_sums
        graph = PassGraph(name, task, self.shard_array, boxes, self.homes, with_rows=with_rows, large=large)
        try:
            running = self._hold("pass", self.client.get(graph.graph, graph.keys, sync=False))
            values = self.client.gather(running, direct=self.direct)
        finally:
            self.release("pass")
        return PassResult(graph.sums(values), graph.rows(values))

    def send(self, label: str, items: Sequence[Any]) -> Each:
        """One item for each shard; or one for all, which the workers then fetch from one another."""
        futures = self._scatter(label, unique_name("operand"), list(map(Box, items)), self.homes)
        return Each(futures * (len(self.shards) // len(items)))

    def send_to_workers(self, label: str, items: Mapping[str, Any]) -> Each:
        """An item for each worker, which its shards share."""
        futures = self._scatter(label, unique_name("operand"), list(map(Box, items.values())), list(items))
        return Each(list(map(dict(zip(items, futures, strict=True)).get, self.homes)))

    def release(self, *labels: str) -> None:
        for label in labels:
            for future in self._futures.pop(label, ()):
                future.release()

    def abandon(self) -> None:
        """May come from another thread than a pass, at any point of it."""
        self._abandoned = True
        self.release(*self._futures)

    def _drop_operands(self, keep: list[Operand]) -> None:
        for token, (reference, _) in list(self._operands.items()):
            operand = reference()
            if operand is None or not (operand.lasting or operand in keep):
                del self._operands[token]
                self.release(token)

    def _scatter(self, label: str, name: str, items: Sequence[Any], homes: Sequence[str]) -> list[Future]:
        loads: dict[str, dict[tuple[str, int], Any]] = defaultdict(dict)
        for i, item in enumerate(items):
            loads[homes[i]][name, i] = item

        def scatter(home: str) -> dict[tuple[str, int], Future]:
            sent = self.client.scatter(loads[home], workers=[home], direct=self.direct, hash=False)
            self._hold(label, list(sent.values()))
            return dict(sent)

        others = [in_background(partial(scatter, home)) for home in list(loads)[1:]]
        futures = scatter(homes[0]) | {
            key: future for sent in others for key, future in sent.result().items()
        }
        return [futures[name, i] for i in range(len(items))]

    def _hold(self, label: str, futures: list[Future]) -> list[Future]:
        self._futures.setdefault(label, []).extend(futures)
        if self._abandoned:
            for future in futures:
                future.release()
            raise CancelledError
        return futures
