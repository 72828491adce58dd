"""A fit's view of a cluster whose workers, and even whose scheduler, may be lost at any moment."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import ExitStack, suppress
from typing import TypeVar

from distributed import Client

from .._errors import ClusterError
from .._runtime.waiting import POLL_SECONDS, ask_scheduler, in_background, worker_timeout
from .._runtime.workers import Workers, running_workers
from .graph import unique_name

log = logging.getLogger("r2rils_dist.engine")

T = TypeVar("T")

RESUME = "If the fit had a checkpoint it is intact: run the same command again to resume."


class WorkersChanged(Exception):
    pass


class TooFewWorkers(ClusterError):
    pass


class Watch:
    def __init__(self, client: Client, check_stop: Callable[[], None]) -> None:
        self.client, self.check_stop = client, check_stop

    def workers(self) -> Workers:
        """Those that take tasks now. Raises ClusterError if the scheduler is lost."""
        return ask_scheduler(self.client, lambda: running_workers(self.client), self.check_stop, RESUME)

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
                time.sleep(POLL_SECONDS)

    def _show_demand(self, stack: ExitStack) -> None:
        """An adaptive cluster starts workers only when a task is waiting."""
        with suppress(Exception):  # if the scheduler has just gone, the next look says so
            stack.callback(self.client.submit(int, key=unique_name("wait-for-workers")).release)

    def call(self, function: Callable[[], T], needs: Workers) -> T:
        """``function()``, abandoned if one of the workers that it needs goes away."""
        answer = in_background(function)
        while not wait([answer], POLL_SECONDS).done:
            self.check_stop()
            if not needs.keys() <= self.workers().keys():
                raise WorkersChanged("a worker went away")
        return answer.result()
