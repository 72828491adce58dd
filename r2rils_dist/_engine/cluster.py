"""Run passes on a Dask cluster whose workers may come and go.

Each shard is pinned to a worker, so that its blocks stay there and the memory plan holds. When the workers
change, the shards are placed anew and the pass runs again, which gives the same bits. With gathered rows the
client has a copy of all that it has sent; ``resident.py`` builds on this for rows that it has not.
"""

from __future__ import annotations

import gc
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import Context
from typing import TypeVar

from distributed import Client

from .._errors import ClusterError, InputError, Stopped
from .._runtime.control import stop_when
from .._runtime.probe import on_this_machine, usable_workers
from .._runtime.retrying import despite_lost_workers
from .._runtime.scheduler import ask_scheduler
from .._runtime.waiting import TooFewWorkers, wait_for_workers, watched, worker_timeout
from .._runtime.workers import Workers, running_workers
from .._store.matrix import Matrix
from .placement import Placement
from .plan import Plan
from .shard import Shard, shards_of
from .view import View
from .work import Pass, PassResult

log = logging.getLogger("r2rils_dist.engine")

T = TypeVar("T")

_LOOK_SECONDS = 0.1  # at least, between two looks for workers that have joined
_WATCH_SECONDS = 1.0  # between two looks for lost ones during a pass; mostly Dask tells of those sooner
_STRAGGLER_SECONDS = 20.0  # the workers of a new cluster do not all join at once
_RESUME = "If the fit had a checkpoint it is intact: run the same command again to resume."


class ClusterRunner:
    def __init__(
        self,
        matrix: Matrix,
        view: View,
        plan_for: Callable[[Workers], Plan],
        client: Client,
        must_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self._matrix, self._view, self._plan_for = matrix, view, plan_for
        self._client, self._must_stop = client, must_stop
        self._placement: Placement | None = None
        self._seen: Workers = {}
        self._looked = -math.inf

    def plan(self) -> Plan:
        """For the workers at hand. A fit that more of them could hold is refused only after a short wait."""
        with self._waiting():
            workers = wait_for_workers(self._client)
            largest = max(workers.values(), key=lambda worker: worker.memory or math.inf)
            one_for_each_block = {str(k): largest for k in range(len(self._matrix.loaders))}
            if self._shortfall(workers) and not self._shortfall(one_for_each_block):
                patience = min(_STRAGGLER_SECONDS, worker_timeout())
                with suppress(TooFewWorkers):
                    workers = wait_for_workers(self._client, self._shortfall, patience)
        return self._plan_for(workers)

    def run(self, work: Pass) -> PassResult:
        return self.on_placement(lambda placement: placement.run(work))

    def on_placement(
        self, call: Callable[[Placement], T], before_moving: Callable[[Placement], object] | None = None
    ) -> T:
        """``call(placement)`` in another thread, and again on a new placement whenever a worker is lost.

        ``before_moving`` gets a placement that is whole, but about to be given up since workers have joined.
        """
        with self._waiting():
            return despite_lost_workers(lambda: self._watched(self._place(before_moving), call), "One pass")

    def without_waiting(self, call: Callable[[Placement], T]) -> T:
        """The same, but only on workers that are there now, and whether or not the fit must stop."""

        def attempt() -> T:
            if self._placement is None or self._is_lost(self._placement):
                workers = usable_workers(self._client)
                if lack := self._shortfall(workers) if workers else "The cluster has no workers.":
                    raise ClusterError(lack)
                self._deal(workers)
            assert self._placement is not None
            return self._watched(self._placement, call)

        return Context().run(despite_lost_workers, attempt, "Saving the rows")

    def single_blocks(self) -> list[Shard]:
        """For this process to go through, keeping nothing."""
        plan = Plan(0, 1, 0, 0, 0, 0, 0.0, 0.0, False, resident_rows=0.0)
        return [
            Shard(self._matrix, range(k, k + 1), self._view, plan) for k in range(len(self._matrix.loaders))
        ]

    def close(self) -> None:
        if self._placement is not None:
            self._placement.abandon()
            self._placement = None

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        """Within this block, a wait ends when the fit must stop, and giving up says how to resume."""
        try:
            with stop_when(self._must_stop):
                yield
        except ClusterError as error:
            raise ClusterError(f"{error} {_RESUME}") from None

    def _is_lost(self, placement: Placement) -> bool:
        return not placement.workers.keys() <= running_workers(self._client).keys()

    def _watched(self, placement: Placement, call: Callable[[Placement], T]) -> T:
        """A stop leaves the placement as it is, for the sake of the rows that it may hold."""
        ended, next_look = threading.Event(), time.monotonic() + _WATCH_SECONDS

        def run() -> T:
            try:
                return call(placement)
            finally:
                ended.set()

        def is_lost() -> bool:
            nonlocal next_look
            if time.monotonic() < next_look and not ended.is_set():
                return False
            next_look = time.monotonic() + _WATCH_SECONDS
            return self._is_lost(placement)

        try:
            return watched(run, is_lost)
        except (Stopped, KeyboardInterrupt):
            raise
        except BaseException:
            self.close()
            raise

    def _shortfall(self, workers: Workers) -> str | None:
        try:
            self._plan_for(workers)
        except InputError as error:
            return str(error)
        return None

    def _place(self, before_moving: Callable[[Placement], object] | None) -> Placement:
        if self._placement is not None and time.monotonic() - self._looked > _LOOK_SECONDS:
            self._looked, workers = time.monotonic(), self._placement.workers
            if ask_scheduler(self._client, self._client.nthreads).keys() != workers.keys():  # cheaper
                workers = usable_workers(self._client)
            if before_moving is not None and workers.keys() > self._placement.workers.keys():
                self._watched(self._placement, before_moving)
            if workers != self._placement.workers:
                self.close()
        return self._placement or self._deal(wait_for_workers(self._client, self._shortfall))

    def _deal(self, workers: Workers) -> Placement:
        self.close()
        if self._seen:
            gc.collect()  # the traceback of the failed attempt would keep the solver's old arrays alive
        plan = self._plan_for(workers)
        if self._seen and workers != self._seen:
            gone, new = len(self._seen.keys() - workers.keys()), len(workers.keys() - self._seen.keys())
            log.info("%d workers left and %d joined; the blocks now lie on %d.", gone, new, len(workers))
        self._seen, self._looked = workers, time.monotonic()
        # Elsewhere the client may be unable to reach the workers, so its own setting decides.
        direct = True if on_this_machine(self._client, workers) else None
        shards = shards_of(self._matrix, self._view, plan)
        self._placement = Placement(self._client, workers, plan, shards, direct)
        return self._placement
