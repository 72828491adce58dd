"""What a plan says, and the plan for a fit in one process."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._errors import InputError
from ..._runtime.machine import LIBRARIES, MIB, local_threads, memory_budget
from ..._runtime.workers import Usage
from ..._store.matrix import Matrix
from ..sizes import Needs, Sizes, sizes_of

SMALL = 200_000  # entries; below this, threads cost more than they save
_COMFORTABLE = 0.9  # of the budget, which a plan may fill


class TooLittleMemory(InputError):
    """The fit cannot be held, even with everything streamed."""


class Allowance(NamedTuple):
    """What one process may use for its blocks, and the shares of them that stay in its memory."""

    threads: int
    comfortable_bytes: float  # the part of its budget that the plan may fill
    entries: float  # the rest streams from the store
    roots: float  # of the rows' Gram roots; the rest is rebuilt in each pass
    rows: float = 1.0  # where they stay on their workers; the rest is read from snapshots


class WorkerPlan(NamedTuple):
    branches: tuple[int, ...]  # its subtrees of blocks
    allowance: Allowance
    budget: int
    usage: Usage
    time: float  # of a pass, where a block takes a typical thread 1


@dataclass(frozen=True)
class Plan:
    """Sizes are in bytes. Without workers, the client is the one process and does their share too."""

    threads: int  # in all
    budget: int  # of the fullest worker, or of the one process
    needed: int  # there, with nothing resident
    expected: int  # there, with what stays resident
    client: int
    allowance: Allowance  # of the one process, or the least of any worker in each respect
    has_roots: bool
    why_gathered: str | None = "there is one machine"  # None if the rows stay on their workers
    workers: Mapping[str, WorkerPlan] = field(default_factory=dict)  # those that have blocks
    left_out: Mapping[str, str] = field(default_factory=dict)  # why, for those that are short of memory
    sum_bytes: float = 0  # the largest sum of a block

    @property
    def time(self) -> float:
        return max(worker.time for worker in self.workers.values())

    def __str__(self) -> str:
        where = f"each of {len(self.workers)} workers" if self.workers else "this process"
        client = f", and {size_text(self.client)} on the client" if self.workers else ""
        entries = _share(self.allowance.entries, "resident", "streamed from the store")
        roots = f"; row Gram factors {_share(self.allowance.roots, 'kept', 'rebuilt in each pass')}"
        rows = f"gathered, since {self.why_gathered}"
        if self.why_gathered is None:
            rows = f"on their workers, {_share(self.allowance.rows, 'resident', 'streamed from snapshots')}"
        return (
            f"about {size_text(self.expected)} of {size_text(self.budget)} in {where}{client}; "
            f"threads: {self.threads}; entries {entries}{roots if self.has_roots else ''}; rows {rows}"
        )


def _share(share: float, kept: str, otherwise: str) -> str:
    return kept if share == 1 else otherwise if share == 0 else f"{share:.0%} {kept}, the rest {otherwise}"


def size_text(count: float) -> str:
    return (
        f"{math.ceil(count / MIB)}MiB" if count < 4096 * MIB else f"{math.ceil(count / 2**30 * 10) / 10}GiB"
    )


def spend(spare: float, sizes: Sizes) -> tuple[float, float]:
    """The resident shares of entries and roots. Entries come first, unless only the roots fit whole."""
    if 0 < sizes.roots <= spare < sizes.entries:
        return (spare - sizes.roots) / sizes.entries, 1.0
    spare = max(spare, 0)
    roots = min(max(spare - sizes.entries, 0) / sizes.roots, 1.0) if sizes.roots else 0.0
    return min(spare / sizes.entries, 1.0), roots


def refusal(who: str, needed: float, budget: float, cure: str) -> TooLittleMemory:
    return TooLittleMemory(
        f"This fit needs {size_text(needed)} of memory {who}, which has {size_text(budget)}. {cure}"
    )


def plan_for_process(matrix: Matrix, needs: Needs, memory: int | str | None) -> Plan:
    sizes, budget = sizes_of(matrix, needs), memory_budget(memory)
    fixed, task = LIBRARIES + sizes.client + sizes.rows + sizes.held, sizes.task(2 * len(matrix.loaders))
    if fixed + task > budget:
        cure = "Raise the memory budget (--memory, memory=), or lower the rank."
        raise refusal("in this process", fixed + task, budget, cure)
    wanted = 1 if matrix.n_entries < SMALL else min(local_threads(), len(matrix.loaders))
    threads = min(wanted, int((budget - fixed) // task))
    needed, comfortable = fixed + threads * task, _COMFORTABLE * budget
    entries, roots = spend(comfortable - needed, sizes)
    expected = int(needed + entries * sizes.entries + roots * sizes.roots)
    allowance = Allowance(threads, comfortable, entries, roots)
    return Plan(threads, budget, int(needed), expected, expected, allowance, sizes.roots > 0)
