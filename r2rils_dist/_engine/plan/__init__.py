"""The memory plan: what a fit needs at the least, and what else it can afford to keep.

``sizes.py`` has its terms. Importing this package loads neither Dask nor Numba.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._runtime.probe import usable_workers
from ..._runtime.workers import Worker
from ..._store.matrix import Matrix
from ..sizes import Needs
from ..snapshots import Folders, SharedFolder
from .process import SMALL, Allowance, Plan, TooLittleMemory, plan_for_process
from .workers import plan_for_workers, reason_to_gather

if TYPE_CHECKING:
    from distributed import Client

__all__ = [
    "SMALL",
    "Allowance",
    "Plan",
    "TooLittleMemory",
    "Worker",
    "plan_for_process",
    "plan_for_workers",
    "plan_memory",
    "reason_to_gather",
]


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
    why = reason_to_gather(matrix, needs) or SharedFolder(client, matrix, folders or Folders()).find()
    return plan_for_workers(matrix, needs, memory, workers, why)
