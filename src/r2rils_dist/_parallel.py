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
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, Any, TypeVar

from ._errors import ClusterError, InputError, Stopped
from ._machine import in_worker_task, local_threads, memory_budget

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

POLL_SECONDS = 0.5
MAX_ATTEMPTS = 10  # for one item, against workers that die under it

_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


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


def worker_timeout() -> float:
    """Seconds for which a job waits on a cluster that has no workers."""
    import dask.config
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get("r2rils.worker-timeout", 600)))


@contextmanager
def stop_on(event: threading.Event | None) -> Iterator[None]:
    """Within this block, ``ordered_map`` raises ``Stopped`` once ``event`` is set."""
    token = _stop.set(event)
    try:
        yield
    finally:
        _stop.reset(token)


def _check_stop() -> None:
    event = _stop.get()
    if event is not None and event.is_set():
        raise Stopped("A stop was requested.")


def wait_for_workers(client: Client) -> dict[str, int]:
    """The threads of each worker, once there is one. Raises ClusterError rather than wait for ever."""
    deadline = None
    while True:
        _check_stop()
        try:
            threads = client.nthreads() if client.status == "running" else None
        except (OSError, RuntimeError, AttributeError, CancelledError):  # what a closing client raises
            threads = None
        if threads is None:
            raise ClusterError("The Dask scheduler is gone. Start the cluster, then run the job again.")
        if threads:
            return threads
        if deadline is None:
            deadline = time.monotonic() + worker_timeout()
            log.warning("The cluster has no workers. Waiting up to %g s for one.", worker_timeout())
        if time.monotonic() > deadline:
            raise ClusterError(
                f"The cluster had no workers for {worker_timeout():g} s. "
                "Start some, or raise the Dask setting r2rils.worker-timeout."
            )
        time.sleep(POLL_SECONDS)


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
            _check_stop()
            yield function(item, *shared)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix=f"r2rils-{label}")
    pending: deque[Any] = deque()
    try:
        for item in items:
            _check_stop()
            pending.append(pool.submit(copy_context().run, function, item, *shared))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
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
                    window = sum(min(2 * n, threads or 2 * n) for n in self._workers().values())
                    counted_at = time.monotonic()
                pending.append((item, self._submit(item)))
                while len(pending) >= window:
                    yield self._result(*pending.popleft())
            while pending:
                yield self._result(*pending.popleft())
        except Exception:
            self._drain(pending)
            raise
        finally:
            for _, future in pending:
                future.release()

    def _workers(self) -> dict[str, int]:
        """An adaptive cluster starts workers only for tasks that wait, so one waits while we do."""
        with ExitStack() as cleanup:
            with suppress(Exception):  # wait_for_workers names the cause
                if self.client.status == "running" and not self.client.nthreads():
                    cleanup.callback(self.client.submit(int, key=f"wait-{uuid.uuid4().hex}").release)
            return wait_for_workers(self.client)

    def _submit(self, item: Any) -> Future:
        for _ in range(MAX_ATTEMPTS):
            _check_stop()
            try:
                if self.shared and (self.scattered is None or self.scattered.status != "finished"):
                    self._workers()
                    self.scattered = self.client.scatter(_Opaque(self.shared), hash=False, direct=False)
                job = _Opaque((self.function, item))
                return self.client.submit(_call, job, self.scattered, key=f"{self.label}-{uuid.uuid4().hex}")
            except Exception as error:
                self._workers()
                if not isinstance(error, OSError | CancelledError):
                    raise
        raise self._gave_up()

    def _result(self, item: Any, future: Future) -> Any:
        from distributed import KilledWorker

        for _ in range(MAX_ATTEMPTS):
            try:
                value, error = self._wait(future)
            except (CancelledError, KilledWorker):
                log.info("A %s task was lost with its worker, and runs again.", self.label)
                self._workers()
                future = self._submit(item)
                continue
            if error is not None:
                raise error
            return value
        raise self._gave_up()

    def _wait(self, future: Future) -> Any:
        """``Future.result`` would wait for ever on a result that is lost along with the last worker."""
        transfer_seconds = 5.0
        while True:
            _check_stop()
            finished = future.status == "finished"
            try:
                if not finished:
                    future.exception(timeout=POLL_SECONDS)
                return future.result(timeout=transfer_seconds)
            except (OSError, RuntimeError):
                if future.status == "error":
                    raise
                transfer_seconds *= 2 if finished else 1
                wait_for_workers(self.client)

    def _drain(self, pending: Iterable[tuple[Any, Future]]) -> None:
        """Let running tasks end, so that none writes into a folder that the caller is about to remove."""
        deadline = time.monotonic() + 30
        with suppress(Exception):
            while any(not future.done() for _, future in pending) and time.monotonic() < deadline:
                if not self.client.nthreads():
                    break
                time.sleep(0.05)

    def _gave_up(self) -> ClusterError:
        return ClusterError(
            f"A {self.label} task lost its worker {MAX_ATTEMPTS} times. "
            "If the workers run out of memory, give them more memory or fewer threads."
        )
