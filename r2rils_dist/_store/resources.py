"""The threads or workers that a stage of ingest, split or synth may use within its memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

from .._errors import InputError
from .._runtime.machine import LIBRARIES, MIB, WORKER_MOST, local_threads, memory_budget
from .._runtime.parallel import ordered_map, resolve_client
from .._runtime.waiting import wait_for_workers
from .._runtime.workers import running_workers

if TYPE_CHECKING:
    from distributed import Client

R = TypeVar("R")

LEAST_BUDGET = 450 * MIB  # the libraries, and one task that reads a run or sorts a full block
NEGLIGIBLE = 16 * MIB  # no need below this is refused, however small the budget


@dataclass(frozen=True)
class Resources:
    client: Client | None
    budget: int  # of each worker, or of this process

    @classmethod
    def of(cls, client: Any, memory: int | str | None) -> Resources:
        client, budget = resolve_client(client), memory_budget(memory)
        if client is None:
            return cls(None, budget)
        limits = [worker.memory for worker in running_workers(client).values() if worker.memory]
        usable = [limit for limit in limits if limit * WORKER_MOST > LIBRARIES]
        return cls(client, min([budget, *(usable or limits)]))

    def local(self) -> Resources:
        return replace(self, client=None)

    @property
    def room(self) -> int:
        """Bytes for data."""
        return max(self.budget - LIBRARIES, 0)

    def threads(self) -> int:
        if self.client is None:
            return local_threads()
        return sum(worker.threads for worker in wait_for_workers(self.client).values())

    def require(self, size: float, what: str, cure: str = "") -> None:
        if size > max(self.room, NEGLIGIBLE):
            raise InputError(
                f"{what} needs {(size + LIBRARIES) / MIB:,.0f}MiB of memory, and the budget is "
                f"{self.budget / MIB:,.0f}MiB. {cure or 'Raise it with memory= (--memory).'}"
            )

    def require_least(self, what: str) -> None:
        """For work whose size is known only when it is too late to refuse."""
        if self.budget < LEAST_BUDGET:
            raise InputError(
                f"{what} needs at least {LEAST_BUDGET // MIB}MiB of memory, and the budget is "
                f"{self.budget / MIB:,.0f}MiB. Raise it with memory= (--memory), or give the workers more."
            )

    def map(
        self,
        function: Callable[..., R],
        items: Iterable[Any],
        *,
        label: str,
        task_bytes: float,
        shared: tuple[Any, ...] = (),
    ) -> Iterator[R]:
        """``ordered_map``, with as many tasks at once as fit in two thirds of the room."""
        threads = max(1, int(self.room * 2 / 3 / max(task_bytes, 1)))
        return ordered_map(function, items, self.client, label=label, threads=threads, shared=shared)
