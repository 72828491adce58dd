"""Run passes on a Dask cluster whose workers may come and go.

Each shard is pinned to a worker, so that its blocks stay there and the memory plan holds. The client has a
copy of all that it has sent. When the workers change it places the shards anew and runs the pass again,
which gives the same bits.
"""

from __future__ import annotations

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

import dask.array as da
from dask.sizeof import sizeof
from distributed import Client, Future, KilledWorker
from distributed.comm import get_address_host

from .._errors import ClusterError, InputError, Stopped
from .._runtime.waiting import in_background, worker_timeout
from .._store.matrix import Matrix
from .graph import Box, PassGraph, object_array, unique_name
from .plan import Plan
from .shard import Operand, Outcome, Pass, Shard, View
from .tree import subtrees
from .watch import RESUME, TooFewWorkers, Watch, Workers, WorkersChanged

log = logging.getLogger("r2rils_dist.engine")

_ATTEMPTS = 12  # at one pass, before the pass itself is blamed for the losses
_IN_GRAPH_BYTES = 6_000_000  # more than this, over all tasks, is sent as data and not inside the graph
_STRAGGLER_SECONDS = 20.0  # the workers of a new cluster do not all join at once
_LOSSES = (WorkersChanged, CancelledError, KilledWorker, OSError, KeyError)  # how Dask tells of a lost worker


class _Placement:
    """The shards on one set of workers."""

    def __init__(self, client: Client, workers: Workers, shards: list[Shard]) -> None:
        self.client, self.workers, self.shards = client, workers, shards
        # One slot a thread, dealt so that every worker has a shard before any has two.
        slots = sorted(
            (k / worker.threads, name) for name, worker in workers.items() for k in range(worker.threads)
        )
        self.homes = [slots[i % len(slots)][1] for i in range(len(shards))]
        local = all(name.startswith("inproc") or get_address_host(name) == "127.0.0.1" for name in workers)
        self.direct = True if local else None  # elsewhere the client may be unable to reach the workers
        self._shards: da.Array | None = None
        self._operands: tuple[str, da.Array] | None = None
        # Released by hand: the traceback of an interrupted pass would keep them, and the workers' memory.
        self._futures: dict[str, list[Future]] = {}
        self._abandoned = False

    def run(self, operand: Operand, work: Pass) -> Outcome:
        try:
            graph = self._graph(operand, work)
            graph.pin(self.homes)
            running = self._hold("pass", self.client.get(graph.graph, graph.keys, sync=False))
            return graph.collect(self.client.gather(running, direct=self.direct))
        finally:
            self._release("pass", "step")

    def abandon(self) -> None:
        """May come from another thread than ``run``, at any point of it."""
        self._abandoned = True
        self._release(*self._futures)

    def _graph(self, operand: Operand, work: Pass) -> PassGraph:
        if self._shards is None:
            self._shards = self._send("shard", self.shards)
        if self._operands is None or self._operands[0] != operand.token:
            self._release("factors")  # so that the workers never hold two
            self._operands = (
                operand.token,
                self._send("factors", [shard.cut(operand) for shard in self.shards]),
            )
        large = sizeof(work.args) * len(self.shards) > _IN_GRAPH_BYTES
        return PassGraph(
            self._shards, self._operands[1], work, self._send("step", [Box(work)]) if large else None
        )

    def _send(self, label: str, items: Sequence[Any]) -> da.Array:
        name = unique_name(label)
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


class ClusterRunner:
    def __init__(self, matrix: Matrix, view: View, plan_for: Callable[[Workers], Plan], watch: Watch) -> None:
        self._matrix, self._view, self._plan_for, self._watch = matrix, view, plan_for, watch
        self._placement: _Placement | None = None
        self._seen: Workers = {}

    def plan(self) -> Plan:
        """For the workers at hand. A fit that more of them could hold is refused only after a short wait."""
        workers = self._watch.await_workers(lambda workers: None)
        largest = max(workers.values(), key=lambda worker: worker.memory or math.inf)
        one_for_each_block = {str(k): largest for k in range(len(self._matrix.loaders))}
        if self._shortfall(workers) and not self._shortfall(one_for_each_block):
            with suppress(TooFewWorkers):
                workers = self._watch.await_workers(
                    self._shortfall, min(_STRAGGLER_SECONDS, worker_timeout())
                )
        return self._plan_for(workers)

    def _shortfall(self, workers: Workers) -> str | None:
        try:
            self._plan_for(workers)
        except InputError as error:
            return str(error)
        return None

    def _place(self) -> _Placement:
        if self._placement is None or self._watch.workers() != self._placement.workers:
            self.close()
            workers = self._watch.await_workers(self._shortfall)
            plan = self._plan_for(workers)
            if self._seen and workers != self._seen:
                gone, new = len(self._seen.keys() - workers.keys()), len(workers.keys() - self._seen.keys())
                log.info("%d workers left and %d joined; the blocks now lie on %d.", gone, new, len(workers))
            self._seen = workers
            groups = subtrees(len(self._matrix.loaders), plan.threads)
            shards = [Shard(self._matrix, blocks, self._view, plan) for blocks in groups]
            self._placement = _Placement(self._watch.client, workers, shards)
        return self._placement

    def run(self, operand: Operand, work: Pass) -> Outcome:
        for attempt in range(1, _ATTEMPTS + 1):
            placement = self._place()
            try:
                return self._watch.call(partial(placement.run, operand, work), placement.workers)
            except BaseException as error:
                self.close()
                if isinstance(error, InputError | ClusterError | Stopped) or not isinstance(error, Exception):
                    raise
                time.sleep(0.05 * attempt)  # the scheduler may hear of a death later than the client does
                # A worker or a client that is closing can fail in any way.
                if self._watch.workers() == placement.workers and not isinstance(error, _LOSSES):
                    raise
                cause = f"{type(error).__name__}: {error}"
                log.debug("Running the pass again after %s", cause)
        raise ClusterError(
            f"One pass failed {_ATTEMPTS} times in a row, last with {cause}. If the workers run out of "
            f"memory, give them more or lower the memory budget; their logs will say. {RESUME}"
        )

    def close(self) -> None:
        if self._placement is not None:
            self._placement.abandon()
            self._placement = None
