"""The memory plan: what a fit needs at the least, and what else it can afford to keep.

``sizes.py`` has its terms. Importing this module loads neither Dask nor Numba.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._errors import InputError
from .._runtime.machine import LIBRARIES, MIB, WORKER_MOST, local_threads, memory_budget
from .._runtime.probe import usable_workers
from .._runtime.settings import setting
from .._runtime.workers import Worker
from .._store.matrix import Matrix
from .sizes import LOG_BYTES, Needs, Sizes, sizes_of
from .tree import subtrees

if TYPE_CHECKING:
    from distributed import Client

    from .snapshots import Folders

SMALL = 200_000  # entries; below this, threads cost more than they save
WORKER_EASY = 0.68  # of a worker's limit; Dask starts to spill at 70 %
_PROCESS_EASY = 0.9
_SMALL_ROWS = 16 * MIB  # a row factor below this costs less to carry than to keep on the workers
_LARGE_SUM = 16 * MIB


class TooLittleMemory(InputError):
    pass


@dataclass(frozen=True)
class Plan:
    """Sizes are in bytes. Without workers, the client is the one process and does their share too."""

    workers: int
    threads: int
    budget: int  # of the smallest worker, or of the one process
    needed: int  # there, with nothing resident
    expected: int  # there, with what stays resident
    client: int
    resident_entries: float  # the share of the entries that stays in memory; the rest streams
    resident_roots: float  # the share of the rows' Gram roots that is kept; the rest is rebuilt each pass
    has_roots: bool
    why_gathered: str | None = "there is one machine"  # None if the rows stay on their workers
    resident_rows: float = 1.0  # if they do, the share in memory; the rest is read from snapshots
    large_sums: bool = False  # too large for a process to take several at once

    @property
    def easy(self) -> float:
        """The part of the budget that a plan may fill."""
        return self.budget * (WORKER_EASY if self.workers else _PROCESS_EASY)

    def __str__(self) -> str:
        where = f"each of {self.workers} workers" if self.workers else "this process"
        client = f", and {_size(self.client)} on the client" if self.workers else ""
        entries = _share(self.resident_entries, "resident", "streamed from the store")
        roots = f"; row Gram factors {_share(self.resident_roots, 'kept', 'rebuilt in each pass')}"
        rows = f"gathered, since {self.why_gathered}"
        if self.why_gathered is None:
            rows = f"on their workers, {_share(self.resident_rows, 'resident', 'streamed from snapshots')}"
        return (
            f"about {_size(self.expected)} of {_size(self.budget)} in {where}{client}; "
            f"threads: {self.threads}; entries {entries}{roots if self.has_roots else ''}; rows {rows}"
        )


def _share(share: float, kept: str, otherwise: str) -> str:
    return kept if share == 1 else otherwise if share == 0 else f"{share:.0%} {kept}, the rest {otherwise}"


def _size(count: float) -> str:
    return (
        f"{math.ceil(count / MIB)}MiB" if count < 4096 * MIB else f"{math.ceil(count / 2**30 * 10) / 10}GiB"
    )


def _spend(spare: float, sizes: Sizes) -> tuple[float, float]:
    """The resident shares of entries and roots. Entries come first, unless only the roots fit whole."""
    if 0 < sizes.roots <= spare < sizes.entries:
        return (spare - sizes.roots) / sizes.entries, 1.0
    spare = max(spare, 0)
    roots = min(max(spare - sizes.entries, 0) / sizes.roots, 1.0) if sizes.roots else 0.0
    return min(spare / sizes.entries, 1.0), roots


def _refuse(who: str, needed: float, budget: int, cure: str) -> InputError:
    return TooLittleMemory(
        f"This fit needs {_size(needed)} of memory {who}, which has {_size(budget)}. {cure}"
    )


def plan_for_process(matrix: Matrix, needs: Needs, memory: int | str | None) -> Plan:
    sizes, budget = sizes_of(matrix, needs), memory_budget(memory)
    fixed, task = LIBRARIES + sizes.client + sizes.rows + sizes.held, sizes.task(2 * len(matrix.loaders))
    if fixed + task > budget:
        cure = "Raise the memory budget (--memory, memory=), or lower the rank."
        raise _refuse("in this process", fixed + task, budget, cure)
    wanted = 1 if matrix.n_entries < SMALL else min(local_threads(), len(matrix.loaders))
    threads = min(wanted, int((budget - fixed) // task))
    needed = fixed + threads * task
    entries, roots = _spend(_PROCESS_EASY * budget - needed, sizes)
    expected = int(needed + entries * sizes.entries + roots * sizes.roots)
    return Plan(0, threads, budget, int(needed), expected, expected, entries, roots, sizes.roots > 0)


def reason_to_gather(matrix: Matrix, needs: Needs) -> str | None:
    """On a cluster, whatever folders its workers see."""
    choice = setting("r2rils.rows", "auto")
    if choice not in ("auto", "workers", "gathered"):
        raise InputError(f'Dask\'s setting r2rils.rows is {choice!r}. Give "auto", "workers" or "gathered".')
    if needs.exact:
        return "a fit without a ridge needs them in one place"
    if choice == "gathered":
        return "Dask's setting r2rils.rows says so"
    return "they are few" if choice == "auto" and matrix.shape[0] * needs.line < _SMALL_ROWS else None


def plan_for_workers(
    matrix: Matrix,
    needs: Needs,
    memory: int | str | None,
    workers: Mapping[str, Worker],
    why_gathered: str | None = "they are few",
) -> Plan:
    sizes, own, gathered = sizes_of(matrix, needs), memory_budget(None), why_gathered is not None
    # Without the rows, the client still reads and writes them a block at a time.
    block = int(np.diff(matrix.row_starts).max()) / matrix.shape[0] * sizes.rows
    log = LOG_BYTES * (sizes.columns / 2 <= LOG_BYTES)
    client = LIBRARIES + sizes.client + sizes.held + (sizes.rows if gathered else max(log, block / 3))
    large = sizes.block_sum > _LARGE_SUM
    client += 0 if large else min(len(workers), 8) * sizes.block_sum  # partial sums, as they arrive
    if client > own:
        cure = "Run the client on a larger machine, or lower the rank."
        rest = gathered and client - sizes.rows < own
        raise _refuse(
            "on the client", client, own, cure + f" It holds the rows, since {why_gathered}." * rest
        )
    asked = [] if memory is None else [memory_budget(memory)]
    budget = min(asked + [worker.memory for worker in workers.values() if worker.memory], default=own)
    threads, most = sum(w.threads for w in workers.values()), max(w.threads for w in workers.values())
    groups = subtrees(len(matrix.loaders), threads)
    mine = min(math.ceil(len(groups) * most / threads), len(groups))
    share = sum(sorted(map(len, groups))[-mine:]) / len(matrix.loaders)
    task, running = sizes.task(max(map(len, groups))) + (0 if gathered else block), min(most, mine)
    needed = LIBRARIES + sizes.columns + running * task + (mine - running) * sizes.block_sum
    needed += share * (sizes.held + gathered * sizes.sent_rows)
    if needed > WORKER_MOST * budget:
        cure = "Give the workers more memory (--memory, memory=), add workers, or lower the rank."
        raise _refuse("on each worker", needed / WORKER_MOST, budget, cure)
    # Rows come first: those that are streamed must be written as well as read.
    spare = max(WORKER_EASY * budget - needed, 0) / share
    rows = 0.0 if gathered else min(spare, sizes.rows)
    entries, roots = _spend(spare - rows, sizes)
    expected = needed + share * (rows + entries * sizes.entries + roots * sizes.roots)
    totals, resident = (int(needed), int(expected), int(client)), (entries, roots, sizes.roots > 0)
    return Plan(len(workers), threads, budget, *totals, *resident, why_gathered, rows / sizes.rows, large)


def plan_memory(
    matrix: Matrix,
    needs: Needs,
    *,
    memory: int | str | None = None,
    client: Client | None = None,
    folders: Folders | None = None,
) -> Plan:
    """The plan that a fit would follow now. A fit that cannot be held is refused, with what it needs."""
    workers = usable_workers(client) if client is not None and len(matrix.loaders) > 1 else {}
    if client is None or not workers:
        return plan_for_process(matrix, needs, memory)
    from .snapshots import Folders, shared_snapshots

    why = reason_to_gather(matrix, needs)
    if why is None and isinstance(found := shared_snapshots(client, matrix, folders or Folders()), str):
        why = found
    return plan_for_workers(matrix, needs, memory, workers, why)
