"""Give freed memory back to the system.

glibc keeps the holes that streamed blocks leave between resident arrays. They can add a sixth to a worker's
size, which is enough for Dask to pause it. Pages that were given back are slow to use again, so this is done
only when it matters.
"""

from __future__ import annotations

import ctypes
import math
import sys
import time

import psutil

_SECONDS_APART = 2.0

_looked = -math.inf


def trim() -> None:
    if sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(ctypes.c_size_t(0))


def trim_above(size: float) -> None:
    """If this process has more resident bytes than that. It is cheap enough to call for every block."""
    global _looked
    if time.monotonic() - _looked >= _SECONDS_APART:
        _looked = time.monotonic()
        if psutil.Process().memory_info().rss > size:
            trim()
