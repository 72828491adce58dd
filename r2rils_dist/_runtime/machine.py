"""The threads and the memory that this process may use."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from numbers import Real
from pathlib import Path

from .._errors import InputError
from .settings import setting

MIB = 2**20
LIBRARIES = 280 * MIB  # the interpreter with NumPy, SciPy, Arrow, Zarr, Dask and Numba's compiler
WORKER_MOST = 0.8  # of its memory limit; above this, Dask pauses a worker

_MEMBERSHIP, _MOUNT = "/proc/self/cgroup", "/sys/fs/cgroup"


def in_worker_task() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed.worker import thread_state

    return getattr(thread_state, "key", None) is not None


def local_threads() -> int:
    if in_worker_task():
        return 1
    return max(1, int(setting("num_workers") or _cores_allowed()))


def _cores_allowed() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_quotas()])


@cache
def _quotas() -> tuple[int, ...]:
    return tuple(cgroup_cores())


def memory_budget(memory: float | str | None) -> int:
    """``memory`` in bytes; for None, the least of what the machine, cgroup, SLURM and worker allow."""
    if memory is None:
        return _memory_allowed()
    from dask.utils import parse_bytes

    size = 0
    if isinstance(memory, str | Real) and not isinstance(memory, bool) and any(map(str.isdigit, str(memory))):
        with suppress(ValueError, OverflowError):
            size = parse_bytes(memory)
    if size < 1:
        raise InputError(f"memory={memory!r} is not a size. Give bytes, or text such as '4GiB'.")
    return size


def memory_in_reserve() -> int:
    """The bytes by which this process may still grow."""
    import psutil

    return _memory_allowed() - int(psutil.Process().memory_info().rss)


def _memory_allowed() -> int:
    import psutil

    limits = [psutil.virtual_memory().total, *cgroup_limits()]
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) * 2**20)
    if in_worker_task():
        from distributed import get_worker

        limits.append(int(WORKER_MOST * (get_worker().memory_manager.memory_limit or 0)))
    return min(limit for limit in limits if limit > 0)


def cgroup_limits(membership: str = _MEMBERSHIP, mount: str = _MOUNT) -> Iterator[int]:
    """The memory limits of this process's cgroup and of those above it, in versions 1 and 2."""
    for folder in _cgroups("memory", membership, mount):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((folder / name).read_text())


def cgroup_cores(membership: str = _MEMBERSHIP, mount: str = _MOUNT) -> Iterator[int]:
    """Their quotas of processor time, rounded up to whole cores."""
    for folder in _cgroups("cpu", membership, mount):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0:
                    yield math.ceil(quota / period)


def _cgroups(controller: str, membership: str, mount: str) -> Iterator[Path]:
    with suppress(OSError), open(membership) as lines:
        for line in lines:
            _, controllers, group = line.strip().split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 names none
                steps = group.split("/")
                for depth in range(len(steps)):
                    yield Path(mount, controllers, *steps[: depth + 1])
