"""How running work is told to stop: by the command line's signal handlers, or by a fit's time limit."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from .._errors import Stopped

_conditions: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("r2rils_stops", default=())


@contextmanager
def stop_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Within this block, ``check_stop`` raises once ``condition``, or that of an enclosing block, holds."""
    token = _conditions.set((*_conditions.get(), condition))
    try:
        yield
    finally:
        _conditions.reset(token)


def stop_on(event: threading.Event) -> AbstractContextManager[None]:
    return stop_when(event.is_set)


def check_stop() -> None:
    if any(condition() for condition in _conditions.get()):
        raise Stopped("A stop was requested.")


Keep = Callable[[Any], None]


class Control(NamedTuple):
    stop: threading.Event | None = None
    checkpoint_on_stop: Any = None  # resumed from if it exists, but written only when the fit is cut short
    scratch: Any = None  # where an input that is not a store is ingested to, if it is too large to hold
    # Is given a function that writes the fit's last checkpoint to a path, in case the model cannot be saved.
    on_finish: Callable[[Keep], None] = lambda keep: None


_NO_CONTROL = Control()
_current = ContextVar("r2rils_control", default=_NO_CONTROL)


@contextmanager
def job_control(stop: threading.Event, checkpoint_on_stop: Any = None, **fields: Any) -> Iterator[None]:
    token = _current.set(Control(stop, checkpoint_on_stop, **fields))
    try:
        with stop_on(stop):
            yield
    finally:
        _current.reset(token)


def current_control() -> Control:
    return _current.get()


class Deadline:
    """A time limit waits for one iteration, so that a job that is run again and again always ends."""

    def __init__(self, seconds: float | None, stop: threading.Event | None) -> None:
        self._at = math.inf if seconds is None else time.monotonic() + seconds
        self._stop = stop
        self.armed = False

    @property
    def requested(self) -> bool:
        return self._stop is not None and self._stop.is_set()

    def reached(self) -> bool:
        return self.requested or (self.armed and time.monotonic() >= self._at)
