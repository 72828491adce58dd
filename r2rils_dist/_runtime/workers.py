"""The workers of a cluster."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from .scheduler import ask_scheduler

if TYPE_CHECKING:
    from distributed import Client


class Worker(NamedTuple):
    threads: int
    memory: int  # 0 if it has no limit


Workers = dict[str, Worker]


def running_workers(client: Client) -> Workers:
    """The workers that take tasks now: not those that are paused or on their way out."""
    listed = ask_scheduler(client, lambda: client.sync(client.scheduler.identity, n_workers=-1))["workers"]
    return {
        address: Worker(info["nthreads"], info["memory_limit"] or 0)
        for address, info in sorted(listed.items())
        if info["status"] == "running"
    }
