"""SIGTERM, SIGUSR1 and Ctrl-C: leave through ``finally`` blocks, or let a fit save its work first."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Terminated(KeyboardInterrupt):
    """Like Ctrl-C, it passes through a library's ``except Exception``."""


@contextmanager
def _handled_by(handler: Callable[[int], None]) -> Iterator[None]:
    own = threading.current_thread() is threading.main_thread()  # no other thread may set a handler
    before = {stop: signal.signal(stop, lambda number, _: handler(number)) for stop in STOPS if own}
    try:
        yield
    finally:
        for stop, earlier in before.items():
            signal.signal(stop, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def stop_at_once() -> Iterator[None]:
    """Raise in the main thread. A repeated SIGTERM does not cut short the cleaning up after the first."""
    terminated = threading.Event()

    def handler(number: int) -> None:
        if number == signal.SIGINT:
            raise KeyboardInterrupt
        if not terminated.is_set():
            terminated.set()
            raise Terminated

    with _handled_by(handler):
        yield


@contextmanager
def stop_gently() -> Iterator[threading.Event]:
    """Only set an event. A second Ctrl-C interrupts, for someone who will not wait for the checkpoint."""
    stop = threading.Event()

    def handler(number: int) -> None:
        if number == signal.SIGINT and stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    with _handled_by(handler):
        yield stop
