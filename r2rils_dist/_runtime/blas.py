"""Keep BLAS to one thread while a fit or one of its tasks runs.

Dask supplies the threads: more would oversubscribe the node, and would make the bits of a result depend
on the number of cores. The limit belongs to the process, so the last user to leave lifts it.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np  # noqa: F401  Its BLAS must be loaded before the libraries are listed.
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits = ExitStack()
_limited: ThreadpoolController | None = None
_users = 0


@cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Listing them is slow, so it is done again only when SciPy has brought its own BLAS."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    global _users, _limited
    with _lock:
        libraries = _libraries(hasattr(sys.modules.get("scipy.linalg"), "cho_solve"))
        if libraries is not _limited:
            _limits.enter_context(libraries.limit(limits=1, user_api="blas"))
            _limited = libraries
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limits.close()
                _limited = None


def scipy_linalg() -> Any:
    """``scipy.linalg``, loaded on first use, and then under the limit if that is in force."""
    import scipy.linalg

    with one_blas_thread():
        return scipy.linalg
