"""Waiting on a cluster without hanging, and stopping on request.

Any call to Dask may block on a dead peer. So each runs in a side thread, while the caller's thread goes on
looking at the cluster and listening for a stop.
"""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

from .._errors import ClusterError, Stopped

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.cluster")

T = TypeVar("T")

POLL_SECONDS = 0.25
SILENT_TIMEOUTS = 4  # a scheduler that is silent for this many of Dask's TCP timeouts counts as lost

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())


def worker_timeout() -> float:
    """Seconds for which a job waits on a cluster that has no workers."""
    import dask.config
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get("r2rils.worker-timeout", 600)))


@contextmanager
def stop_on(event: threading.Event | None) -> Iterator[None]:
    """Within this block, ``check_stop`` raises once ``event``, or that of an enclosing block, is set."""
    token = _stops.set(_stops.get() if event is None else (*_stops.get(), event))
    try:
        yield
    finally:
        _stops.reset(token)


def check_stop() -> None:
    if any(event.is_set() for event in _stops.get()):
        raise Stopped("A stop was requested.")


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


def ask_scheduler(
    client: Client, question: Callable[[], T], check_stop: Callable[[], None] = check_stop, advice: str = ""
) -> T:
    """``question()``, which involves no worker. Raises ClusterError if the scheduler is lost."""
    import dask.config
    from dask.utils import parse_timedelta

    answer = in_background(question)
    patience = SILENT_TIMEOUTS * parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp"))
    # Polls are counted, not seconds, so that a client that was suspended does not blame its scheduler.
    for _ in range(round(patience / POLL_SECONDS) + 1):
        if wait([answer], POLL_SECONDS).done or client.status != "running":
            break
        check_stop()
    if client.status != "running" or not answer.done() or answer.exception():
        check_stop()
        raise ClusterError(
            f"The connection to the Dask scheduler was lost. Start the cluster again. {advice}".rstrip()
        )
    return answer.result()


def wait_for_workers(client: Client) -> dict[str, int]:
    """The threads of each worker, once there is one. Raises ClusterError rather than wait for ever."""
    deadline = None
    with ExitStack() as cleanup:
        while not (threads := ask_scheduler(client, client.nthreads)):
            check_stop()
            if deadline is None:
                deadline = time.monotonic() + worker_timeout()
                log.warning("The cluster has no workers. Waiting up to %g s for one.", worker_timeout())
                with suppress(Exception):  # an adaptive cluster starts workers only when a task is waiting
                    cleanup.callback(client.submit(int, key=f"wait-for-workers-{uuid.uuid4().hex}").release)
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The cluster had no workers for {worker_timeout():g} s. Start some, or wait longer "
                    "(--worker-timeout, or Dask's setting r2rils.worker-timeout)."
                )
            time.sleep(POLL_SECONDS)
    return threads


def watched(client: Client, call: Callable[[], T]) -> T:
    """``call()``, abandoned on a stop, or if the cluster loses its scheduler or stays without workers."""
    answer = in_background(call)
    while not wait([answer], POLL_SECONDS).done:
        check_stop()
        wait_for_workers(client)
    return answer.result()
