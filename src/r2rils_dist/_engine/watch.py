"""The client's view of a cluster whose workers, and even whose scheduler, may be lost at any moment.

Any call to Dask may block on a dead peer. So each runs in a side thread, while the caller's thread goes on
looking at the cluster and listening for a stop.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from typing import TypeVar

import dask.config
from dask.utils import parse_timedelta
from distributed import Client

from .._errors import ClusterError
from .._parallel import worker_timeout
from .graph import unique_name
from .plan import Worker, running_workers

log = logging.getLogger("r2rils_dist.engine")

T = TypeVar("T")
Workers = dict[str, Worker]

RESUME = "If the fit had a checkpoint it is intact: run the same command again to resume."

_POLL = 0.25  # seconds between looks at the cluster while a call is under way
_SILENT_TIMEOUTS = 4  # a scheduler that is silent for this many of Dask's TCP timeouts counts as lost


class WorkersChanged(Exception):
    pass


class TooFewWorkers(ClusterError):
    pass


def in_background(call: Callable[[], T]) -> Future[T]:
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
    def __init__(self, client: Client, check_stop: Callable[[], None]) -> None:
        self.client, self.check_stop = client, check_stop

    def workers(self) -> Workers:
        """Those that take tasks now. Raises ClusterError if the scheduler is lost."""
        answer = in_background(lambda: running_workers(self.client))
        patience = _SILENT_TIMEOUTS * parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp"))
        # Polls are counted, not seconds, so that a client that was suspended does not blame its scheduler.
        for _ in range(round(patience / _POLL) + 1):
            if wait([answer], _POLL).done or self.client.status != "running":
                break
            self.check_stop()
        if self.client.status != "running" or not answer.done() or answer.exception():
            self.check_stop()
            raise ClusterError(
                f"The connection to the Dask scheduler was lost. Start the cluster again. {RESUME}"
            )
        return answer.result()

    def await_workers(
        self, shortfall: Callable[[Workers], str | None], timeout: float | None = None
    ) -> Workers:
        """The workers, as soon as there are some and ``shortfall`` has nothing to say against them."""
        timeout, began, said = worker_timeout() if timeout is None else timeout, time.monotonic(), None
        with ExitStack() as stack:
            while True:
                workers = self.workers()
                reason = shortfall(workers) if workers else "The cluster has no workers."
                if reason is None:
                    return workers
                if said is None:
                    self._show_demand(stack)
                if reason != said:
                    log.warning("%s Waiting up to %g s for workers.", said := reason, timeout)
                if time.monotonic() - began > timeout:
                    raise TooFewWorkers(
                        f"{reason} Gave up after waiting {timeout:g} s: start workers, or wait longer "
                        f"(--worker-timeout, or Dask's setting r2rils.worker-timeout). {RESUME}"
                    )
                self.check_stop()
                time.sleep(_POLL)

    def _show_demand(self, stack: ExitStack) -> None:
        """An adaptive cluster starts workers only when a task is waiting."""
        with suppress(Exception):  # if the scheduler has just gone, the next look says so
            stack.callback(self.client.submit(int, key=unique_name("wait-for-workers")).release)

    def call(self, function: Callable[[], T], needs: Workers) -> T:
        """``function()``, abandoned if one of the workers that it needs goes away."""
        answer = in_background(function)
        while not wait([answer], _POLL).done:
            self.check_stop()
            if not needs.keys() <= self.workers().keys():
                raise WorkersChanged("a worker went away")
        return answer.result()
