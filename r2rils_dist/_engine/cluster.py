"""Run passes on a Dask cluster whose workers may come and go.

Each shard is pinned to a worker, so that its blocks stay there and the memory plan holds. The client has a
copy of all that it has sent. When the workers change it places the shards anew and runs the pass again,
which gives the same bits.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from distributed import Client

from .._errors import ClusterError, InputError
from .._runtime.control import stop_when
from .._runtime.probe import on_this_machine, usable_workers
from .._runtime.retrying import despite_lost_workers
from .._runtime.waiting import TooFewWorkers, wait_for_workers, watched, worker_timeout
from .._runtime.workers import Workers, running_workers
from .._store.matrix import Matrix
from .placement import Placement
from .plan import Plan
from .shard import Shard
from .tree import subtrees
from .view import View
from .work import Pass, PassResult

log = logging.getLogger("r2rils_dist.engine")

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
        with self._waiting():
            return despite_lost_workers(partial(self._attempt, work), "One pass")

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

    def _attempt(self, work: Pass) -> PassResult:
        placement = self._place()

        def is_lost() -> bool:
            return not placement.workers.keys() <= running_workers(self._client).keys()

        try:
            return watched(partial(placement.run, work), is_lost)
        except BaseException:
            self.close()
            raise

    def _shortfall(self, workers: Workers) -> str | None:
        try:
            self._plan_for(workers)
        except InputError as error:
            return str(error)
        return None

    def _place(self) -> Placement:
        if self._placement is None or usable_workers(self._client) != self._placement.workers:
            self.close()
            workers = wait_for_workers(self._client, self._shortfall)
            plan = self._plan_for(workers)
            if self._seen and workers != self._seen:
                gone, new = len(self._seen.keys() - workers.keys()), len(workers.keys() - self._seen.keys())
                log.info("%d workers left and %d joined; the blocks now lie on %d.", gone, new, len(workers))
            self._seen = workers
            groups = subtrees(len(self._matrix.loaders), plan.threads)
            shards = [Shard(self._matrix, blocks, self._view, plan) for blocks in groups]
            # Elsewhere the client may be unable to reach the workers, so its own setting decides.
            direct = True if on_this_machine(self._client, workers) else None
            self._placement = Placement(self._client, workers, shards, direct)
        return self._placement
