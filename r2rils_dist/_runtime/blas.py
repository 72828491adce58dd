"""Keep BLAS to one thread while a fit or one of its tasks runs.

Dask supplies the threads: more would oversubscribe the node, and would make the bits of a result depend
on the number of cores. OpenBLAS has one limit for the process, which the last thread to leave lifts. MKL and
OpenMP builds have one for each thread, which that thread lifts.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np  # noqa: F401  Its BLAS must be loaded before the libraries are listed.
from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_users = 0
_process_limits: dict[str, tuple[LibController, int]] = {}  # to restore, by the library's path
_per_thread: dict[str, bool] = {}


@cache
def _libraries(with_scipy: bool) -> list[LibController]:
    """Listing them is slow, so it is done again only when SciPy has brought its own BLAS."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: LibController, count: int) -> None:
    """From version 3.8 on, threadpoolctl's public setter ignores all threads but the first to call it."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _is_per_thread(library: LibController) -> bool:
    """Whether the limit that this thread has just set is hidden from another thread."""
    if library.filepath not in _per_thread:
        seen: list[int] = []
        other = threading.Thread(target=lambda: seen.append(library.get_num_threads()))
        other.start()
        other.join()
        _per_thread[library.filepath] = seen != [1]
    return _per_thread[library.filepath]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Each entry looks again, since another thread may have lifted a limit of its own meanwhile."""
    global _users
    own_limits = []
    with _lock:
        for library in _libraries(hasattr(sys.modules.get("scipy.linalg"), "cho_solve")):
            if (count := library.get_num_threads()) not in (1, None):
                _set_threads(library, 1)
                if _is_per_thread(library):
                    own_limits.append((library, count))
                else:
                    _process_limits[library.filepath] = library, count
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while _users == 0 and _process_limits:
                own_limits.append(_process_limits.popitem()[1])
            for library, count in own_limits:
                if library.get_num_threads() == 1:  # or else someone has chosen another since
                    _set_threads(library, count)


def scipy_linalg() -> Any:
    """``scipy.linalg``, loaded on first use, and then under the limit if that is in force."""
    import scipy.linalg

    with one_blas_thread():
        return scipy.linalg
