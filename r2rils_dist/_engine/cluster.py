"""Run passes on a Dask cluster whose workers may come and go.

Each shard is pinned to a worker, so that its blocks stay there and the memory plan holds. The client has a
copy of all that it has sent. When the workers change it places the shards anew and runs the pass again,
which gives the same bits.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial

from distributed import KilledWorker
from distributed.comm import get_address_host

from .._errors import ClusterError, InputError, Stopped
from .._runtime.waiting import worker_timeout
from .._store.matrix import Matrix
from .placement import Placement
from .plan import Plan
from .shard import Shard
from .tree import subtrees
from .view import View
from .watch import RESUME, TooFewWorkers, Watch, Workers, WorkersChanged
from .work import Pass, PassResult

log = logging.getLogger("r2rils_dist.engine")

_ATTEMPTS = 12  # at one pass, before the pass itself is blamed for the losses
_STRAGGLER_SECONDS = 20.0  # the workers of a new cluster do not all join at once
_LOSSES = (WorkersChanged, CancelledError, KilledWorker, OSError, KeyError)  # how Dask tells of a lost worker


class ClusterRunner:
    def __init__(self, matrix: Matrix, view: View, plan_for: Callable[[Workers], Plan], watch: Watch) -> None:
        self._matrix, self._view, self._plan_for, self._watch = matrix, view, plan_for, watch
        self._placement: Placement | None = None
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

    def _place(self) -> Placement:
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
            local = all(
                name.startswith("inproc") or get_address_host(name) == "127.0.0.1" for name in workers
            )
            direct = True if local else None  # elsewhere the client may be unable to reach the workers
            self._placement = Placement(self._watch.client, workers, shards, direct)
        return self._placement

    def run(self, work: Pass) -> PassResult:
        for attempt in range(1, _ATTEMPTS + 1):
            placement = self._place()
            try:
                return self._watch.call(partial(placement.run, work), placement.workers)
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
