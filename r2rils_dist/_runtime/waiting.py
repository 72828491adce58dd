"""Waiting for a cluster's workers, and for work on them, without hanging."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import closing, nullcontext
from typing import TYPE_CHECKING, TypeVar

from .._errors import ClusterError, InputError
from .activity import activity
from .control import check_stop
from .roster import Roster, Shortfall
from .scheduler import POLL_SECONDS, in_background
from .settings import seconds
from .workers import Workers

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.cluster")

T = TypeVar("T")

_NEWS_SECONDS = 0.05  # the scheduler may hear of a death later than the client does


class TooFewWorkers(ClusterError):
    """The wait for workers has run out."""


class WorkerLost(Exception):
    """Work was under way on a worker that has left, or has been left out."""


def worker_timeout() -> float:
    """Seconds for which a job waits on a cluster that has no workers."""
    return seconds("r2rils.worker-timeout", 600)


def wait_for_workers(
    client: Client,
    shortfall: Shortfall = lambda workers: None,
    timeout: float | None = None,
    roster: Roster | None = None,
) -> Workers:
    """The usable workers, as soon as there are some and ``shortfall`` has nothing to say against them."""
    timeout, began, said = worker_timeout() if timeout is None else timeout, time.monotonic(), None
    with (
        nullcontext(roster) if roster else closing(Roster(client)) as roster,
        activity("waiting for workers", lambda: (said or "").rstrip(".")),
    ):
        while True:
            roster.look()
            workers = roster.choose(shortfall)
            reason = shortfall(workers) if workers else roster.why_none()
            if reason is None:
                return workers
            if reason != said:
                log.warning("%s Waiting up to %g s for workers.", said := reason, timeout)
            if time.monotonic() - began > timeout:
                raise TooFewWorkers(
                    f"{reason} Gave up after waiting {timeout:g} s: start workers, or wait longer "
                    "(--worker-timeout, or Dask's setting r2rils.worker-timeout)."
                )
            check_stop()
            time.sleep(POLL_SECONDS)


def watched(call: Callable[[], T], is_lost: Callable[[], bool]) -> T:
    """``call()``, abandoned on a stop, and with WorkerLost once ``is_lost`` misses the workers it needs."""
    answer = in_background(call)
    while not wait([answer], POLL_SECONDS).done:
        check_stop()
        if is_lost():
            raise WorkerLost("a worker went away")
    error = answer.exception()
    if error is not None and not isinstance(error, InputError):
        time.sleep(_NEWS_SECONDS)
        if is_lost():  # a worker that is closing can fail in any way
            raise WorkerLost(f"a worker went away, after {error!r}") from error
    return answer.result()
