"""Asking a Dask scheduler without hanging.

Any call to Dask may block on a dead peer. So each runs in a side thread, while the caller's thread goes on
looking at the connection and listening for a stop.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TYPE_CHECKING, TypeVar

from .._errors import ClusterError, InputError
from .control import check_stop
from .settings import seconds

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

POLL_SECONDS = 0.25
SILENT_TIMEOUTS = 4  # a scheduler that is silent for this many of Dask's TCP timeouts counts as lost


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


def ask_scheduler(client: Client, question: Callable[[], T]) -> T:
    """``question()``, which involves no worker. Raises ClusterError if the scheduler is lost."""
    if client.asynchronous:
        raise InputError(
            "The Dask client is asynchronous, and this call would block the event loop that it needs. "
            "Make the call with `await asyncio.to_thread(...)`, or pass a blocking client or client=False."
        )
    answer = in_background(question)
    patience = SILENT_TIMEOUTS * seconds("distributed.comm.timeouts.tcp")
    # Polls are counted, not seconds, so that a client that was suspended does not blame its scheduler.
    for _ in range(round(patience / POLL_SECONDS) + 1):
        if wait([answer], POLL_SECONDS).done or client.status != "running":
            break
        check_stop()
    if client.status != "running" or not answer.done() or answer.exception():
        check_stop()
        raise ClusterError("The connection to the Dask scheduler was lost. Start the cluster again.")
    return answer.result()
