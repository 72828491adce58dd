"""What runs on the scheduler: a record of the jobs' leases, and a short account of the workers.

Dask sizes an adaptive cluster by its waiting tasks and its managed bytes, and a fit shows neither: its tasks
are few and short, and its blocks are a cache. So each job holds a lease, which says how many workers it can
use and how much memory it takes on each. The plug-in raises the adaptive target to meet the leases, and
lets each fit see the others. Without leases it changes nothing.
"""

from __future__ import annotations

import math
import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from dask.utils import key_split
from distributed import Scheduler, SchedulerPlugin

SILENT_SECONDS = 30  # without a heartbeat; Dask itself gives a worker up after five minutes
_DEPARTURES = 1000  # that are remembered
_CAUSES = {  # by how the name of Dask's stimulus begins
    "retire": "it was retired",
    "worker-close-gracefully": "it was retired",
    "check-worker-ttl": "it stopped answering",
    "nanny-close": "its process ended, as when it is killed for its memory",
}


@dataclass
class _Lease:
    client: str
    tasks: int = 1  # that could run at once
    fewest: int = 1  # workers, for their memory
    usage: dict[str, Any] = field(default_factory=dict)  # a ``Usage`` for each worker that it holds
    since: float = math.inf  # when it first took memory; an earlier lease has the first claim
    expires: float = math.inf
    held_up: dict[str, tuple[Any, float]] = field(default_factory=dict)  # by worker: in what, and since when


def useful_workers(tasks: int, threads: float) -> int:
    """A pass takes a time for each task of a thread and another for each worker, so the best is a root."""
    return math.ceil(min(tasks / threads, 2 * math.sqrt(tasks / threads)))


def install(dask_scheduler: Scheduler) -> None:
    if Leases.name not in dask_scheduler.plugins:
        dask_scheduler.add_plugin(Leases(dask_scheduler))


class Leases(SchedulerPlugin):
    name = "r2rils-leases"

    def __init__(self, scheduler: Any) -> None:
        self._scheduler, self._own_target = scheduler, scheduler.adaptive_target
        self._leases: dict[str, _Lease] = {}
        self._departures: dict[str, str] = {}
        self._adaptive = False
        # Dask has no hook for the target. ``Adaptive`` calls the handler, and the HTTP API the method.
        scheduler.adaptive_target = scheduler.handlers["adaptive_target"] = self.adaptive_target
        scheduler.handlers.update(r2rils_workers=self.workers, r2rils_release=self.release)

    def adaptive_target(self, target_duration: Any = None) -> int:
        self._adaptive = True
        self._expire()
        workers, wanted = self._scheduler.workers, defaultdict[str, int](int)
        for lease in self._leases.values():
            # The size of a worker is unknown until one has come.
            count = (
                useful_workers(lease.tasks, self._scheduler.total_nthreads / len(workers)) if workers else 1
            )
            count = max(count, lease.fewest)
            count = count if lease.expires == math.inf else min(count, len(workers))
            wanted[lease.client] = max(wanted[lease.client], count)
        held = {address for lease in self._leases.values() for address in lease.usage if address in workers}
        return max(self._own_target(target_duration=target_duration), sum(wanted.values()), len(held))

    def workers(
        self, tag: str = "", terms: dict[str, Any] | None = None, waiting: bool = False, seen: Any = ()
    ) -> dict[str, Any]:
        """Take or change the lease ``tag``, and list the workers as its job sees them.

        The keys of the job's tasks contain the tag. It is ``waiting`` if it has tasks under way.
        """
        self._expire()
        if terms is not None and terms["client"] in self._scheduler.clients:
            lease = self._leases.setdefault(tag, _Lease(terms["client"]))
            vars(lease).update(terms)
            lease.since = min(lease.since, time.monotonic()) if lease.usage else math.inf
        own = self._leases.get(tag) or _Lease("")
        others = [lease for lease in self._leases.values() if lease is not own and lease.usage]
        listed = {
            address: (
                worker.nthreads,
                worker.memory_limit or 0,
                [(*each.usage[address], each.since < own.since) for each in others if address in each.usage],
                not worker.processing,
                *self._holdup(worker, own, tag, waiting),
            )
            for address, worker in self._scheduler.workers.items()
            if worker.status.name in ("running", "paused")
        }
        left = {address: self._departure(address) for address in seen if address not in listed}
        return {"workers": listed, "left": left, "adaptive": self._adaptive}

    def release(self, tag: str, linger: float) -> None:
        """The workers are held a little longer, for the job's next step."""
        if lease := self._leases.get(tag):
            lease.fewest, lease.usage = max(lease.fewest, len(lease.usage)), {}
            lease.expires = time.monotonic() + linger

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        self._leases = {tag: lease for tag, lease in self._leases.items() if lease.client != client}

    def remove_worker(self, scheduler: Scheduler, worker: str, *, stimulus_id: str = "", **_: Any) -> None:
        causes = (cause for start, cause in _CAUSES.items() if stimulus_id.startswith(start))
        self._departures[worker] = next(causes, "it was shut down or killed, or lost its connection")
        if len(self._departures) > _DEPARTURES:
            del self._departures[next(iter(self._departures))]

    def _expire(self) -> None:
        now = time.monotonic()
        self._leases = {tag: lease for tag, lease in self._leases.items() if lease.expires > now}

    def _departure(self, address: str) -> str:
        if address in self._scheduler.workers:
            return "it is being retired or shut down"
        return self._departures.get(address, "the scheduler no longer lists it")

    def _holdup(self, worker: Any, lease: _Lease, tag: str, waiting: bool) -> tuple[str, float, str]:
        """What keeps the worker from the job's tasks, for how many seconds so far, and behind which task."""

        def lasting(state: Any) -> float:
            if lease.held_up.get(worker.address, (None,))[0] != state:
                lease.held_up[worker.address] = state, time.monotonic()
            return time.monotonic() - lease.held_up[worker.address][1]

        if worker.status.name == "paused":
            return "paused", lasting("paused"), ""
        if (silence := time.time() - worker.last_seen) > SILENT_SECONDS:
            return "silent", silence, ""
        running = {
            task.key: seconds
            for task, seconds in worker.executing.items()
            if task in worker.processing and task not in worker.long_running
        }
        if tag and not any(tag in str(key) for key in running):
            ours = [str(task.key) for task in worker.processing if tag in str(task.key)] if waiting else []
            if len(running) >= worker.nthreads and (ours or not waiting):
                latest = min(running, key=running.__getitem__)
                return "busy", max(running[latest], lasting(min(ours)) if ours else 0), key_split(latest)
            # A task that was cancelled keeps its thread, though the scheduler has forgotten it.
            if ours and worker.metrics.get("task_counts", {}).get("ready"):
                return "busy", lasting(min(ours)), ""
        lease.held_up.pop(worker.address, None)
        return "", 0.0, ""
