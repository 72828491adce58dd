"""The memory plan: what a fit needs at the least, and what else it can afford to keep.

The formula is explained in ``docs/performance.md``. Importing this module loads neither Dask nor Numba.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._errors import InputError
from .._kernels.layout import padded_width
from .._runtime.machine import LIBRARIES, MIB
from .._runtime.parallel import local_threads, memory_budget
from .._runtime.workers import Worker, running_workers
from .._store.matrix import Matrix
from .tree import subtrees

if TYPE_CHECKING:
    from distributed import Client

ROOTS_AT_A_TIME = 2 * MIB
COLUMN_GRAMS_AT_A_TIME = 16 * MIB
SMALL = 200_000  # entries; below this, threads cost more than they save

# Dask pauses a worker at 80 % of its limit, and starts to spill at 70 %.
_WORKER_MOST, WORKER_EASY = 0.8, 0.68
_PROCESS_EASY = 0.9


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

    def __str__(self) -> str:
        where = f"each of {self.workers} workers" if self.workers else "this process"
        client = f", and {_size(self.client)} on the client" if self.workers else ""
        entries = _share(self.resident_entries, "resident", "streamed from the store")
        roots = _share(self.resident_roots, "kept", "rebuilt in each pass")
        return (
            f"about {_size(self.expected)} of {_size(self.budget)} in {where}{client}; "
            f"threads: {self.threads}; entries {entries}; row Gram factors {roots}"
        )


def _share(share: float, kept: str, otherwise: str) -> str:
    return kept if share == 1 else otherwise if share == 0 else f"{share:.0%} {kept}, the rest {otherwise}"


def _size(count: float) -> str:
    return (
        f"{math.ceil(count / MIB)}MiB" if count < 4096 * MIB else f"{math.ceil(count / 2**30 * 10) / 10}GiB"
    )


class _Sizes(NamedTuple):
    client: float  # the gathered factors and the solver's copies of them
    thread: float  # one running task
    rows: float  # over all workers: the row factor that they are sent, and the one that they return
    entries: float
    roots: float
    held: float  # a store that lives in memory


def packed_normal_shape(n: int, rank: int) -> tuple[int, int]:
    """Of the reduced normal matrix as a pass returns it; see ``_kernels/normal.py``."""
    return n * (n + 1) // 2, padded_width(rank * (rank + 1) // 2)


def may_factorise(n: int, rank: int) -> bool:
    """Whether that matrix is small. The budget has no say, or the answer would depend on it."""
    return n * rank <= 1536 and 8 * math.prod(packed_normal_shape(n, rank)) <= 8 * MIB


def _sizes(matrix: Matrix, rank: int, exact: bool, itemsize: int) -> _Sizes:
    (m, n), blocks = matrix.shape, len(matrix.loaders)
    lanes = rank if exact else rank + 1
    width = padded_width(lanes)
    row, index = width * itemsize, 2 if n <= 2**16 else 4
    column_grams = n * (rank + 1) * width * 8
    if not exact:
        column_grams = min(column_grams, COLUMN_GRAMS_AT_A_TIME)
    elif may_factorise(n, rank):
        column_grams = max(column_grams, 8 * math.prod(packed_normal_shape(n, rank)))
    sums = (math.ceil(math.log2(blocks)) + 3) * (column_grams if exact else n * width * 8)
    in_flight = int(matrix.block_entries.max()) * (3 * index + 2 * itemsize + 9)
    in_flight += int(np.diff(matrix.row_starts).max()) * 40
    client = (5 * m * row + 10 * m * rank * 8) if exact else 6 * m * row
    return _Sizes(
        client=client + (m + n) * 48 + 24 * n * width * 8 + (10 if exact else 4) * column_grams,
        thread=in_flight + sums + column_grams + 2 * ROOTS_AT_A_TIME,
        rows=2 * m * row,
        entries=matrix.n_entries * (index + itemsize) + 16 * m,
        roots=m * lanes * row,
        held=0 if matrix.location else matrix.n_entries * (index + 8),
    )


def _spend(spare: float, sizes: _Sizes) -> tuple[float, float]:
    """The resident shares of entries and roots. Entries come first, unless only the roots fit whole."""
    if sizes.roots <= spare < sizes.entries:
        return (spare - sizes.roots) / sizes.entries, 1.0
    spare = max(spare, 0)
    return min(spare / sizes.entries, 1.0), min(max(spare - sizes.entries, 0) / sizes.roots, 1.0)


def _refuse(who: str, needed: float, budget: int, cure: str) -> InputError:
    return InputError(f"This fit needs {_size(needed)} of memory {who}, which has {_size(budget)}. {cure}")


def plan_for_process(matrix: Matrix, rank: int, exact: bool, itemsize: int, memory: int | str | None) -> Plan:
    sizes, budget = _sizes(matrix, rank, exact, itemsize), memory_budget(memory)
    fixed = LIBRARIES + sizes.client + sizes.held
    if fixed + sizes.thread > budget:
        cure = "Raise the memory budget (--memory, memory=), or lower the rank."
        raise _refuse("in this process", fixed + sizes.thread, budget, cure)
    wanted = 1 if matrix.n_entries < SMALL else min(local_threads(), len(matrix.loaders))
    threads = min(wanted, int((budget - fixed) // sizes.thread))
    needed = fixed + threads * sizes.thread
    entries, roots = _spend(_PROCESS_EASY * budget - needed, sizes)
    expected = int(needed + entries * sizes.entries + roots * sizes.roots)
    return Plan(0, threads, budget, int(needed), expected, expected, entries, roots)


def plan_for_workers(
    matrix: Matrix,
    rank: int,
    exact: bool,
    itemsize: int,
    memory: int | str | None,
    workers: Mapping[str, Worker],
) -> Plan:
    sizes, own = _sizes(matrix, rank, exact, itemsize), memory_budget(None)
    client = LIBRARIES + sizes.client + sizes.held
    if client > own:
        raise _refuse("on the client", client, own, "Run the client on a larger machine, or lower the rank.")
    asked = [] if memory is None else [memory_budget(memory)]
    budget = min(asked + [worker.memory for worker in workers.values() if worker.memory], default=own)
    threads, most = sum(w.threads for w in workers.values()), max(w.threads for w in workers.values())
    groups = subtrees(len(matrix.loaders), threads)
    mine = min(math.ceil(len(groups) * most / threads), len(groups))
    share = sum(sorted(map(len, groups))[-mine:]) / len(matrix.loaders)
    needed = LIBRARIES + min(most, mine) * sizes.thread + share * (sizes.rows + sizes.held)
    if needed > _WORKER_MOST * budget:
        cure = "Give the workers more memory (--memory, memory=), add workers, or lower the rank."
        raise _refuse("on each worker", needed / _WORKER_MOST, budget, cure)
    entries, roots = _spend((WORKER_EASY * budget - needed) / share, sizes)
    expected = needed + share * (entries * sizes.entries + roots * sizes.roots)
    return Plan(len(workers), threads, budget, int(needed), int(expected), int(client), entries, roots)


def plan_memory(
    matrix: Matrix,
    rank: int,
    *,
    exact: bool = False,
    memory: int | str | None = None,
    client: Client | None = None,
) -> Plan:
    """The plan that a fit would follow now. A fit that cannot be held is refused, with what it needs."""
    itemsize = 8 if exact else 4
    workers = running_workers(client) if client is not None and len(matrix.loaders) > 1 else {}
    if workers:
        return plan_for_workers(matrix, rank, exact, itemsize, memory, workers)
    return plan_for_process(matrix, rank, exact, itemsize, memory)
