"""Run passes on a Dask cluster whose workers may come and go.

Each shard is pinned to a worker, so that its blocks stay there and the memory plan holds. The client has a
copy of all that it has sent. When the workers change it places the shards anew and runs the pass again,
which gives the same bits. Calls that may block on a dead peer run in a side thread, under watch.
"""

from __future__ import annotations

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import dask.array as da
from dask.sizeof import sizeof
from distributed import Client, KilledWorker
from distributed.comm import get_address_host

from .._errors import ClusterError, InputError
from .._parallel import worker_timeout
from .._store.matrix import Matrix
from .graph import Box, PassGraph, object_array, unique_name
from .plan import Plan, Worker, running_workers
from .shard import Operand, Outcome, Pass, Shard, View
from .tree import subtrees

log = logging.getLogger("r2rils_dist.engine")

T = TypeVar("T")
Workers = dict[str, Worker]

_POLL = 0.25  # seconds between looks at the cluster while a call is under way
_SCHEDULER_TIMEOUT = 120.0
_ATTEMPTS = 12  # at one pass, before the pass itself is blamed for the losses
_IN_GRAPH_BYTES = 6_000_000  # more than this, over all tasks, is sent as data and not inside the graph
_RESUME = "If the fit had a checkpoint it is intact: run the same command again to resume."


class _WorkersChanged(Exception):
    pass


def _in_background(call: Callable[[], T]) -> Future[T]:
    """A daemon thread, since a call that is stuck on a dead peer must not keep the process alive."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="r2rils-cluster", daemon=True).start()
    return future


class Watch:
    """The client's view of the cluster, which never blocks for long."""

    def __init__(self, client: Client, check_stop: Callable[[], None]) -> None:
        self.client, self.check_stop = client, check_stop

    def workers(self) -> Workers:
        answer = _in_background(lambda: running_workers(self.client))
        deadline = time.monotonic() + _SCHEDULER_TIMEOUT
        while (
            not wait([answer], _POLL).done and self.client.status == "running" and time.monotonic() < deadline
        ):
            self.check_stop()
        if self.client.status != "running" or not answer.done() or answer.exception():
            self.check_stop()
            raise ClusterError(
                f"The connection to the Dask scheduler was lost. Start the cluster again. {_RESUME}"
            )
        return answer.result()

    def await_workers(self, shortfall: Callable[[Workers], str | None]) -> Workers:
        """The workers, as soon as there are some and ``shortfall`` has nothing to say against them."""
        timeout, began, demand = worker_timeout(), time.monotonic(), None
        while True:
            workers = self.workers()
            reason = shortfall(workers) if workers else "The cluster has no workers."
            if reason is None:
                return workers
            if demand is None:
                log.warning("%s Waiting up to %g s for workers.", reason, timeout)
                # An adaptive cluster starts workers only when a task is waiting.
                demand = self.client.submit(int, key=unique_name("wait-for-workers"))
            if time.monotonic() - began > timeout:
                raise ClusterError(
                    f"{reason} Gave up after waiting {timeout:g} s: start workers, or raise Dask's setting "
                    f"r2rils.worker-timeout. {_RESUME}"
                )
            self.check_stop()
            time.sleep(_POLL)

    def call(self, function: Callable[[], T], needs: Workers) -> T:
        """``function()``, abandoned if one of the workers that it needs goes away."""
        answer = _in_background(function)
        while not wait([answer], _POLL).done:
            self.check_stop()
            if not needs.keys() <= self.workers().keys():
                raise _WorkersChanged("a worker went away")
        return answer.result()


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
        self._running: list[Any] = []
        self._abandoned = False

    def _send(self, label: str, items: Sequence[Any]) -> da.Array:
        name = unique_name(label)
        parcels: dict[str, dict[tuple[str, int], Any]] = defaultdict(dict)
        for i, item in enumerate(items):
            parcels[self.homes[i]][name, i] = item

        def scatter(home: str) -> dict[tuple[str, int], Any]:
            return dict(self.client.scatter(parcels[home], workers=[home], direct=self.direct, hash=False))

        with ThreadPoolExecutor(8) as pool:
            futures = {key: future for sent in pool.map(scatter, parcels) for key, future in sent.items()}
        return object_array(name, [futures[name, i] for i in range(len(items))])

    def run(self, operand: Operand, work: Pass) -> Outcome:
        shards = self._shards = self._send("shard", self.shards) if self._shards is None else self._shards
        if self._operands is None or self._operands[0] != operand.token:
            self._operands = None  # so that the workers never hold two
            self._operands = (
                operand.token,
                self._send("factors", [shard.cut(operand) for shard in self.shards]),
            )
        large = sizeof(work.args) * len(self.shards) > _IN_GRAPH_BYTES
        graph = PassGraph(shards, self._operands[1], work, self._send("step", [Box(work)]) if large else None)
        graph.pin(self.homes)
        self._running = self.client.get(graph.graph, graph.keys, sync=False)
        try:
            if self._abandoned:
                raise CancelledError
            return graph.collect(self.client.gather(self._running, direct=self.direct))
        finally:
            self._release()

    def _release(self) -> None:
        running, self._running = self._running, []
        for future in running:
            future.release()

    def abandon(self) -> None:
        self._abandoned = True
        self._shards = self._operands = None
        self._release()


class ClusterRunner:
    def __init__(self, matrix: Matrix, view: View, plan_for: Callable[[Workers], Plan], watch: Watch) -> None:
        self._matrix, self._view, self._plan_for, self._watch = matrix, view, plan_for, watch
        self._placement: _Placement | None = None
        self._seen: Workers = {}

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
                return self._watch.call(lambda: placement.run(operand, work), placement.workers)  # noqa: B023
            except (_WorkersChanged, CancelledError, KilledWorker, OSError, KeyError) as error:
                cause = f"{type(error).__name__}: {error}"
                log.debug("Running the pass again after %s", cause)
            except BaseException:
                self.close()
                raise
            self.close()
            time.sleep(0.05 * attempt)  # the scheduler may hear of a death later than the client does
        raise ClusterError(
            f"One pass failed {_ATTEMPTS} times in a row, last with {cause}. If the workers run out of "
            f"memory, give them more or lower the memory budget; their logs will say. {_RESUME}"
        )

    def close(self) -> None:
        if self._placement is not None:
            self._placement.abandon()
            self._placement = None
