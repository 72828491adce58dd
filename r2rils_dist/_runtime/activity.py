"""What this process is working on, so that a command that has been silent for a while can say so."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("r2rils_dist.activity")

SILENT_SECONDS = 30.0
_SHOWN = 3  # activities in a line

_under_way: dict[object, tuple[str, Callable[[], str]]] = {}
_last_heard = time.monotonic()


@contextmanager
def activity(name: str, progress: Callable[[], str] = str) -> Iterator[None]:
    """A step that may take long. ``progress`` is called from another thread, and says how far it is."""
    token = object()
    _under_way[token] = name, progress
    try:
        yield
    finally:
        del _under_way[token]


def heard() -> None:
    """The user has just been shown something."""
    global _last_heard
    _last_heard = time.monotonic()


def under_way() -> str:
    """The outermost steps, and how far each is."""
    steps = ((name, progress()) for name, progress in _under_way.copy().values())
    return "; ".join(list(dict.fromkeys(f"{name} ({far})" if far else name for name, far in steps))[:_SHOWN])


@contextmanager
def breaking_silence() -> Iterator[None]:
    """Within this block, log what is under way whenever nothing has been ``heard`` for a while."""
    began, ended = time.monotonic(), threading.Event()

    def watch() -> None:
        while not ended.wait(_last_heard + SILENT_SECONDS - time.monotonic()):
            if time.monotonic() - _last_heard >= SILENT_SECONDS:
                steps = under_way()
                log.info("Still working after %.0f s%s.", time.monotonic() - began, steps and f": {steps}")
                heard()

    heard()
    threading.Thread(target=watch, name="r2rils-activity", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
