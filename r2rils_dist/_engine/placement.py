"""The shards on one set of workers, and what has been sent to them."""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import dask.array as da
from dask.sizeof import sizeof
from distributed import Client, Future

from .._runtime.waiting import in_background
from .._runtime.workers import Workers
from .graph import Box, PassGraph, object_array, unique_name
from .shard import Shard
from .work import Operand, Pass, PassResult

_IN_GRAPH_BYTES = 6_000_000  # more than this, over all tasks, is sent as data and not inside the graph


class Placement:
    def __init__(self, client: Client, workers: Workers, shards: list[Shard], direct: bool | None) -> None:
        self.client, self.workers, self.shards = client, workers, shards
        # One slot a thread, dealt so that every worker has a shard before any has two.
        slots = sorted(
            (k / worker.threads, name) for name, worker in workers.items() for k in range(worker.threads)
        )
        self.homes = [slots[i % len(slots)][1] for i in range(len(shards))]
        self.direct = direct
        self._shards: da.Array | None = None
        self._operands: dict[str, tuple[weakref.ref[Operand], da.Array]] = {}
        # Released by hand: the traceback of an interrupted pass would keep them, and the workers' memory.
        self._futures: dict[str, list[Future]] = {}
        self._abandoned = False

    def run(self, work: Pass) -> PassResult:
        try:
            graph = self._graph(*work.parted())
            graph.pin(self.homes)
            running = self._hold("pass", self.client.get(graph.graph, graph.keys, sync=False))
            return graph.collect(self.client.gather(running, direct=self.direct))
        finally:
            self._release("pass", "step")

    def abandon(self) -> None:
        """May come from another thread than ``run``, at any point of it."""
        self._abandoned = True
        self._release(*self._futures)

    def _graph(self, work: Pass, operands: list[Operand]) -> PassGraph:
        if self._shards is None:
            self._shards = self._send("shard", self.shards)
        if unsent := [operand for operand in operands if operand.token not in self._operands]:
            self._drop_operands(keep=operands)  # first, so that the workers never hold the old and the new
        for operand in unsent:
            parts = [Box(operand.for_rows(shard.rows)) for shard in self.shards]
            self._operands[operand.token] = weakref.ref(operand), self._send(operand.token, parts, "operand")
        large = sizeof(work.args) * len(self.shards) > _IN_GRAPH_BYTES
        return PassGraph(
            self._shards,
            work,
            [self._operands[operand.token][1] for operand in operands],
            sent_work=self._send("step", [Box(work)]) if large else None,
        )

    def _drop_operands(self, keep: list[Operand]) -> None:
        for token, (reference, _) in list(self._operands.items()):
            operand = reference()
            if operand is None or not (operand.lasting or operand in keep):
                del self._operands[token]
                self._release(token)

    def _send(self, label: str, items: Sequence[Any], kind: str = "") -> da.Array:
        name = unique_name(kind or label)
        parcels: dict[str, dict[tuple[str, int], Any]] = defaultdict(dict)
        for i, item in enumerate(items):
            parcels[self.homes[i]][name, i] = item

        def scatter(home: str) -> dict[tuple[str, int], Future]:
            sent = self.client.scatter(parcels[home], workers=[home], direct=self.direct, hash=False)
            self._hold(label, list(sent.values()))
            return dict(sent)

        sending = [in_background(partial(scatter, home)) for home in parcels]
        futures = {key: future for sent in sending for key, future in sent.result().items()}
        return object_array(name, [futures[name, i] for i in range(len(items))])

    def _hold(self, label: str, futures: list[Future]) -> list[Future]:
        self._futures.setdefault(label, []).extend(futures)
        if self._abandoned:
            for future in futures:
                future.release()
            raise CancelledError
        return futures

    def _release(self, *labels: str) -> None:
        for label in labels:
            for future in self._futures.pop(label, ()):
                future.release()
