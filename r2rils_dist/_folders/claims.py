"""Directories that a live process is filling, told apart from those that a killed process left.

The owner holds a lock on its directory, and the kernel drops it when the owner dies. A free lock says nothing
reliable about another machine, and an object store has none. So the owner also leaves a sign of life every
hour, and there a directory is abandoned only when its last one is old.
"""

from __future__ import annotations

import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .._errors import InputError
from .arrays import checksum
from .folder import GENERATION
from .place import Place
from .remote import PARTIAL

ABANDONED_AFTER_SECONDS = 3 * 24 * 3600
_SIGN_SECONDS = 3600
_SIGN = f"{PARTIAL}alive"  # holds the time


def _machine() -> str:
    return checksum(socket.gethostname().encode())[:8]


def _lock(path: str, *, wait: bool) -> int | None:
    """A descriptor that holds the directory's lock; None if this file system has no locks."""
    descriptor = None
    try:
        import fcntl

        descriptor = os.open(path, os.O_RDONLY)
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except (OSError, ImportError) as error:
        if descriptor is not None:
            os.close(descriptor)
        if isinstance(error, BlockingIOError):
            raise
        return None
    return descriptor


class Claim:
    """A new directory in ``parent``, which no other process will remove until it is released."""

    def __init__(self, parent: Place, prefix: str = "") -> None:
        self._descriptor: int | None = None
        while True:
            self.name = f"{prefix}g-{int(time.time()):010}-{_machine()}-{uuid.uuid4().hex[:12]}"
            self.place = parent / self.name
            self.place.make_directory()
            if self.place.local is None:
                break
            self._descriptor = _lock(self.place.local, wait=True)
            if os.path.isdir(self.place.local):
                break
            self._unlock()  # a sweep came between making it and locking it
        self._released, self._signed = threading.Event(), False
        threading.Thread(target=self._give_signs_of_life, name="r2rils-claim", daemon=True).start()

    def release(self) -> None:
        self._released.set()
        if self._signed:
            (self.place / _SIGN).remove()
        self._unlock()

    def _give_signs_of_life(self) -> None:
        while not self._released.wait(_SIGN_SECONDS):
            with suppress(InputError, OSError):
                if self.place.kind() == "directory":
                    self._signed = True
                    (self.place / _SIGN).write([b"%d" % time.time()])

    def _unlock(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)


@contextmanager
def draft_directory(parent: Place) -> Iterator[str]:
    """A hidden local directory that lasts for the block. Those that killed processes left there go first."""
    with suppress(InputError, OSError):  # a folder may take files and yet be closed to listing
        for name in parent.names():
            remove_if_abandoned(parent, name, prefix=PARTIAL)
    claim = Claim(parent, PARTIAL)
    try:
        yield os.path.join(parent.local or "", claim.name)
    finally:
        claim.place.remove()
        claim.release()


def remove_if_abandoned(
    parent: Place, name: str, is_wanted: Callable[[str], bool] = lambda name: False, prefix: str = ""
) -> None:
    """``is_wanted`` is asked once the owner is known to be gone, and so can no longer change the answer."""
    match, place = re.fullmatch(re.escape(prefix) + GENERATION.pattern, name), parent / name
    if match is None:
        return
    with suppress(BlockingIOError):
        descriptor = _lock(place.local, wait=False) if place.local else None
        try:
            gone = descriptor is not None and match["machine"] == _machine()
            if (gone or _is_old(place, int(match["born"]))) and not is_wanted(name):
                place.remove()
        finally:
            if descriptor is not None:
                os.close(descriptor)


def _is_old(place: Place, born: int) -> bool:
    if time.time() - born <= ABANDONED_AFTER_SECONDS:
        return False
    try:
        sign = (place / _SIGN).read()
        return sign is None or time.time() - int(sign.tobytes()) > ABANDONED_AFTER_SECONDS
    except (InputError, OSError, ValueError):
        return False
