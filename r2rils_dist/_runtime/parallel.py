"""Where work runs (this machine's threads or a Dask cluster), and one map that serves both.

Dask is imported only where it is needed: a client can exist only if ``distributed`` is loaded already.
"""

from __future__ import annotations

import logging
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from .._errors import ClusterError, InputError, Stopped
from .machine import in_worker_task, local_threads, memory_budget
from .waiting import check_stop, stop_on, wait_for_workers, watched, worker_timeout

if TYPE_CHECKING:
    from distributed import Client, Future

__all__ = [
    "local_threads",
    "memory_budget",
    "ordered_map",
    "resolve_client",
    "stop_on",
    "wait_for_workers",
    "worker_timeout",
]

log = logging.getLogger("r2rils_dist.cluster")

R = TypeVar("R")

MAX_ATTEMPTS = 10  # for one item, against workers that die under it
DRAIN_SECONDS = 5


def resolve_client(client: Any) -> Client | None:
    """The client to use: None means the current one, False this machine's threads.

    A task that waits for other tasks can deadlock its cluster, so inside one there is never a client.
    """
    if client is False or in_worker_task() or (client is None and "distributed" not in sys.modules):
        return None
    from distributed import Client

    if client is None:
        try:
            return Client.current()
        except ValueError:
            return None
    if not isinstance(client, Client):
        raise InputError(
            f"client is a {type(client).__name__}. Pass a distributed.Client, or False for local threads."
        )
    return client


def ordered_map(
    function: Callable[..., R],
    items: Iterable[Any],
    client: Client | None,
    *,
    label: str,
    threads: int | None = None,
    shared: tuple[Any, ...] = (),
) -> Iterator[R]:
    """Yield ``function(item, *shared)`` for each item, in order, with few items taken ahead.

    ``threads`` bounds the calls that run at once in a process (on a cluster, on average). ``shared`` goes
    to the cluster once. A call may be repeated if its worker is lost, so it must be safe to repeat.
    """
    if client is None:
        return _map_on_threads(function, items, label, min(local_threads(), threads or sys.maxsize), shared)
    return _ClusterMap(client, function, label, shared).results(items, threads)


def _map_on_threads(
    function: Callable[..., R], items: Iterable[Any], label: str, threads: int, shared: tuple[Any, ...]
) -> Iterator[R]:
    if threads == 1 or (isinstance(items, list | range) and len(items) == 1):
        for item in items:
            check_stop()
            yield function(item, *shared)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix=f"r2rils-{label}")
    pending: deque[Any] = deque()
    abandoned = threading.Event()  # lets a long call that checks for a stop end early
    try:
        for item in items:
            check_stop()
            with stop_on(abandoned):
                pending.append(pool.submit(copy_context().run, function, item, *shared))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


class _Opaque:
    """Hides a value from Dask, which would search its lists and tuples for keys and futures."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(job: _Opaque, shared: _Opaque | None) -> tuple[Any, Exception | None]:
    """Bad input comes back as a value: raised here, it would be logged with a traceback and the arguments."""
    function, item = job.value
    try:
        return function(item, *(shared.value if shared else ())), None
    except (InputError, OSError) as error:
        return None, error


class _ClusterMap:
    def __init__(self, client: Client, function: Callable[..., Any], label: str, shared: tuple) -> None:
        self.client, self.function, self.label, self.shared = client, function, label, shared
        self.scattered: Future | None = None

    def results(self, items: Iterable[Any], threads: int | None) -> Iterator[Any]:
        pending: deque[tuple[Any, Future]] = deque()
        window, counted_at = 0, -float("inf")
        try:
            for item in items:
                if time.monotonic() > counted_at + 2:
                    window = sum(min(2 * n, threads or 2 * n) for n in wait_for_workers(self.client).values())
                    counted_at = time.monotonic()
                pending.append((item, self._submit(item)))
                while len(pending) >= window:
                    yield self._result(*pending.popleft())
            while pending:
                yield self._result(*pending.popleft())
        except ClusterError:
            raise
        except (Exception, KeyboardInterrupt):
            self._drain(pending)
            raise
        finally:
            for _, future in pending:
                future.release()

    def _submit(self, item: Any) -> Future:
        for _ in range(MAX_ATTEMPTS):
            check_stop()
            try:
                if self.shared and (self.scattered is None or self.scattered.status != "finished"):
                    wait_for_workers(self.client)
                    scatter = partial(self.client.scatter, _Opaque(self.shared), hash=False, direct=False)
                    self.scattered = watched(self.client, scatter)
                job = _Opaque((self.function, item))
                return self.client.submit(_call, job, self.scattered, key=f"{self.label}-{uuid.uuid4().hex}")
            except (Stopped, ClusterError):
                raise
            except Exception as error:
                wait_for_workers(self.client)
                if not isinstance(error, OSError | CancelledError | KeyError):  # how Dask tells of a loss
                    raise
        raise self._gave_up()

    def _result(self, item: Any, future: Future) -> Any:
        from distributed import KilledWorker

        for _ in range(MAX_ATTEMPTS):
            try:
                value, error = watched(self.client, future.result)
            except (Stopped, ClusterError):
                raise
            except Exception as failure:
                if future.status == "error" and not isinstance(failure, KilledWorker):
                    raise
                wait_for_workers(self.client)
                log.info("A %s task was lost with its worker, and runs again.", self.label)
                future = self._submit(item)
                continue
            if error is not None:
                raise error
            return value
        raise self._gave_up()

    def _drain(self, pending: Iterable[tuple[Any, Future]]) -> None:
        """Let running tasks end, so that none writes into a folder that the caller is about to remove."""
        deadline = time.monotonic() + DRAIN_SECONDS
        while any(not future.done() for _, future in pending) and time.monotonic() < deadline:
            time.sleep(0.02)

    def _gave_up(self) -> ClusterError:
        return ClusterError(
            f"A {self.label} task lost its worker {MAX_ATTEMPTS} times. "
            "If the workers run out of memory, give them more memory or fewer threads."
        )
