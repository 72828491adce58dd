"""The threads and the memory that this process may use."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real

from .._errors import InputError

MIB = 2**20
LIBRARIES = 280 * MIB  # the interpreter with NumPy, SciPy, Arrow, Zarr, Dask and Numba's compiler
WORKER_MOST = 0.8  # of its memory limit; above this, Dask pauses a worker


def in_worker_task() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed.worker import thread_state

    return getattr(thread_state, "key", None) is not None


def local_threads() -> int:
    if in_worker_task():
        return 1
    import dask.config
    from dask.system import cpu_count

    return max(1, int(dask.config.get("num_workers", None) or cpu_count()))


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


def cgroup_limits(membership: str = "/proc/self/cgroup", mount: str = "/sys/fs/cgroup") -> Iterator[int]:
    """The memory limits of this process's cgroup and of those above it, in versions 1 and 2."""
    files = {"": (mount, "memory.max"), "memory": (f"{mount}/memory", "memory.limit_in_bytes")}
    with suppress(OSError), open(membership) as lines:
        for line in lines:
            _, controller, group = line.strip().split(":", 2)
            if controller in files:
                top, name = files[controller]
                steps = group.split("/")
                for depth in range(len(steps)):
                    with (
                        suppress(OSError, ValueError),
                        open(os.path.join(top, *steps[: depth + 1], name)) as f,
                    ):
                        yield int(f.read())
