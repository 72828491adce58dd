"""The workers of a cluster."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from .scheduler import ask_scheduler

if TYPE_CHECKING:
    from distributed import Client


class Usage(NamedTuple):
    """The bytes that a fit takes on one worker, beyond the libraries."""

    needed: int  # with nothing resident
    wanted: int  # more, to have everything resident
    kept: int  # of those, by its present plan
    earlier: bool = False  # whether it came before the fit that is looking


class Worker(NamedTuple):
    """What a plan depends on."""

    threads: int
    memory: int  # 0 if it has no limit
    other_fits: tuple[Usage, ...] = ()
    speed: float = 1.0  # of one thread, where the typical worker's is 1


Workers = dict[str, Worker]


class WorkerStatus(NamedTuple):
    worker: Worker
    idle: bool
    holdup: str  # "paused", "silent", "busy", or nothing
    seconds: float  # for which that has lasted
    task: str  # that it is busy with, if that is known

    def explained(self) -> str:
        """Completes "The worker ...", if it is held up."""
        if self.holdup == "paused":
            return "has paused, since its memory is nearly full"
        if self.holdup == "silent":
            return f"has not answered for {self.seconds:.0f} s"
        work = f"the task {self.task}" if self.task else "other work"
        return f"has been busy with {work} for {self.seconds:.0f} s"


class Listing(NamedTuple):
    workers: dict[str, WorkerStatus]  # running or paused, not on their way out
    left: dict[str, str]  # why, for those that were ``seen`` before
    adaptive: bool  # whether the cluster follows its scheduler's target


def running_workers(client: Client) -> Workers:
    """The workers that take tasks now, probed or not: not those that are paused or on their way out."""
    listed = ask_scheduler(client, lambda: client.sync(client.scheduler.identity, n_workers=-1))["workers"]
    return {
        address: Worker(info["nthreads"], info["memory_limit"] or 0)
        for address, info in sorted(listed.items())
        if info["status"] == "running"
    }


def list_workers(client: Client, **question: Any) -> Listing:
    """See ``Leases.workers``, which must have been installed."""
    answer = ask_scheduler(client, lambda: client.sync(client.scheduler.r2rils_workers, **question))
    workers = {
        address: WorkerStatus(Worker(threads, memory, tuple(Usage(*fit) for fit in fits)), *status)
        for address, (threads, memory, fits, *status) in sorted(answer["workers"].items())
    }
    return Listing(workers, answer["left"], answer["adaptive"])
