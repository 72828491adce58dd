"""Where work runs (this machine's threads or a Dask cluster), and one map that serves both.

Dask is imported only where it is needed: a client can exist only if ``distributed`` is loaded already.
"""

from __future__ import annotations

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from contextvars import copy_context
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from .._errors import ClusterError, InputError
from .activity import activity
from .control import check_stop, stop_on
from .machine import in_worker_task, local_threads
from .probe import begin_job
from .retrying import despite_lost_workers
from .roster import Roster
from .scheduler import ask_scheduler
from .waiting import WorkerLost, wait_for_workers, watched
from .workers import Workers

if TYPE_CHECKING:
    from distributed import Client, Future

R = TypeVar("R")

DRAIN_SECONDS = 5
RECOUNT_SECONDS = 2  # between two looks for workers that have joined


def resolve_client(client: Any) -> Client | None:
    """The client for a job: None means the current one, False this machine's threads.

    A task that waits for other tasks can deadlock its cluster, so inside one there is never a client.
    """
    if client is False or in_worker_task() or (client is None and "distributed" not in sys.modules):
        return None
    from distributed import Client

    if client is None:
        try:
            client = Client.current()
        except ValueError:
            return None
    if not isinstance(client, Client):
        raise InputError(
            f"client is a {type(client).__name__}. Pass a distributed.Client, or False for local threads."
        )
    begin_job(client)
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
    total, done = len(items) if isinstance(items, Sized) else None, 0
    if client is None:
        results = _map_on_threads(
            function, items, label, min(local_threads(), threads or sys.maxsize), shared
        )
    else:
        results = _ClusterMap(client, function, label, shared, total or 1).results(items, threads)
    with closing(results), activity(label, lambda: f"{done:,}{f' of {total:,}' if total else ''} parts done"):
        for result in results:
            done += 1
            yield result
            del result  # or it would stay in memory while the next is made


def _map_on_threads(
    function: Callable[..., R], items: Iterable[Any], label: str, threads: int, shared: tuple[Any, ...]
) -> Generator[R, None, None]:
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


class _Outcome(NamedTuple):
    value: Any
    error: Exception | None = None
    worker: str = ""  # on which it failed


def _call(job: _Opaque, shared: _Opaque | None) -> _Outcome:
    """Bad input comes back as a value: raised here, it would be logged with a traceback and the arguments."""
    function, item = job.value
    try:
        return _Outcome(function(item, *(shared.value if shared else ())))
    except (InputError, OSError) as error:
        from distributed import get_worker

        return _Outcome(None, error, get_worker().address)


class _Task(NamedTuple):
    item: Any
    future: Future
    workers: Workers  # it may run on these alone: one that joins later has not been probed


class _ClusterMap:
    def __init__(
        self, client: Client, function: Callable[..., Any], label: str, shared: tuple, tasks: int
    ) -> None:
        self.client, self.function, self.label, self.shared = client, function, label, shared
        self.what, self.roster = f"A task of {label}", Roster(client, tasks)
        self.scattered: Future | None = None
        self.workers: Workers = {}
        self.counted_at = -math.inf

    def results(self, items: Iterable[Any], threads: int | None) -> Generator[Any, None, None]:
        pending: deque[_Task] = deque()
        try:
            for count, item in enumerate(items, 1):
                self.roster.tasks = max(self.roster.tasks, count)  # as many again are likely to follow
                pending.append(despite_lost_workers(partial(self._submit, item), self.what))
                window = sum(
                    min(2 * worker.threads, threads or sys.maxsize) for worker in self.workers.values()
                )
                while len(pending) >= window:
                    yield self._result(pending.popleft())
            while pending:
                yield self._result(pending.popleft())
        except ClusterError:
            raise
        except (Exception, KeyboardInterrupt):
            _drain(pending)
            raise
        finally:
            for task in pending:
                task.future.release()
            self.roster.close()

    def _submit(self, item: Any) -> _Task:
        check_stop()
        unsent = self.shared and (self.scattered is None or self.scattered.status != "finished")
        if unsent or time.monotonic() > self.counted_at + RECOUNT_SECONDS:
            self.workers = wait_for_workers(self.client, roster=self.roster)
            self.counted_at = time.monotonic()
            self.roster.take_on(self.workers)
        allowed, is_lost = list(self.workers), partial(self._all_have_left, self.workers)
        if unsent:
            key = self.roster.task_name(f"{self.label}-arguments")
            send = partial(self.client.scatter, {key: _Opaque(self.shared)}, allowed, direct=False)
            self.scattered = watched(send, is_lost)[key]
        job, key = _Opaque((self.function, item)), self.roster.task_name(self.label)
        try:
            future = self.client.submit(_call, job, self.scattered, key=key, workers=allowed)
        except Exception:
            is_lost()  # raises ClusterError if the cause is a lost scheduler
            raise
        return _Task(item, future, self.workers)

    def _all_have_left(self, workers: Workers) -> bool:
        """A paused worker has not: it finishes the tasks that it has begun."""
        self.roster.look(waiting=True)
        return workers.keys().isdisjoint(self.roster.listed)

    def _must_move(self, task: _Task) -> bool:
        """Whether the task has no worker left, or waits on one that is held up while others are free."""
        if self._all_have_left(task.workers):
            return True
        stuck = self.roster.give_up_on(task.workers) | self.roster.resting(task.workers)
        if not stuck:
            return False
        self.counted_at = -math.inf
        queues = ask_scheduler(self.client, self.client.processing)
        return any(task.future.key in queues.get(address, ()) for address in stuck)

    def _result(self, task: _Task) -> Any:
        submitted, failures = [task], dict[str, Exception]()

        def attempt() -> _Outcome:
            current = submitted.pop() if submitted else self._submit(task.item)
            try:
                outcome: _Outcome = watched(current.future.result, partial(self._must_move, current))
                if outcome.error is not None and self.roster.doubt(outcome.worker):
                    failures[outcome.worker] = outcome.error
                    raise WorkerLost(f"a worker that had joined failed with {outcome.error!r}")
                return outcome
            except Exception:
                self.counted_at = -math.inf
                raise
            finally:
                current.future.release()

        value, error, _ = despite_lost_workers(attempt, self.what)
        if error is not None:
            raise error
        for address, failure in failures.items():  # only now is it clear that the input was not at fault
            self.roster.leave_out(address, f"fails where the others do not ({failure})", for_good=True)
        return value


def _drain(pending: Iterable[_Task]) -> None:
    """Let running tasks end, so that none writes into a folder that the caller is about to remove."""
    deadline = time.monotonic() + DRAIN_SECONDS
    while any(not task.future.done() for task in pending) and time.monotonic() < deadline:
        time.sleep(0.02)
