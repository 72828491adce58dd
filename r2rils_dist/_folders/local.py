"""Putting a file on a mounted disk, so that it appears whole or not at all, and outlasts a power cut."""

from __future__ import annotations

import errno
import os
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from .remote import PARTIAL


def make_directories(path: str) -> None:
    with suppress(FileNotFoundError):  # another writer may be removing a parent that it made in vain
        os.makedirs(path, exist_ok=True)
        return
    os.makedirs(path, exist_ok=True)


def write_local(
    path: str,
    pieces: Sequence[Any],
    drafts: str | None = None,
    *,
    durable: bool = False,
    exclusive: bool = False,
) -> None:
    """Write a draft, in the directory ``drafts`` or beside ``path``, and rename it."""
    directory = drafts or os.path.dirname(path)
    os.makedirs(directory, exist_ok=True)
    partial = os.path.join(directory, f"{PARTIAL}{uuid.uuid4().hex}")
    try:
        with open(partial, "wb") as file:
            file.writelines(pieces)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if exclusive:
            with suppress(OSError):  # the file exists, or this file system has no hard links
                os.link(partial, path)
                return
            if os.path.lexists(path):
                raise FileExistsError(path)
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            os.unlink(partial)


def link_files(source: str, names: Iterable[str], target: str) -> bool:
    """Give these files of one directory a second name in another. If that fails, leave none there.

    A link keeps its file's group and permissions. So it serves only if a new file would get the same.
    """
    trial, linked = os.path.join(target, f"{PARTIAL}{uuid.uuid4().hex}"), []
    try:
        write_local(trial, [])
        wanted = _access(trial)
        os.unlink(trial)
        for name in names:
            old, new = os.path.join(source, name), os.path.join(target, name)
            if _access(old) != wanted:
                raise PermissionError(old)
            os.makedirs(os.path.dirname(new), exist_ok=True)
            os.link(old, new)
            linked.append(new)
    except OSError:
        for path in linked:
            with suppress(OSError):
                os.unlink(path)
        return False
    return True


def _access(path: str) -> tuple[int, int, bytes]:
    """A file's group, mode and access control list."""
    status, rules = os.stat(path), b""
    with suppress(OSError, AttributeError):
        rules = os.getxattr(path, "system.posix_acl_access")
    return status.st_gid, status.st_mode, rules


def flush_local(path: str) -> None:
    if os.name != "posix":
        return
    with suppress(PermissionError):  # a parent may be closed to reading
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some cannot flush a directory
                raise
        finally:
            os.close(descriptor)


def absent_directories(path: str) -> list[str]:
    """``path`` and those of its parents that do not exist, innermost first."""
    absent: list[str] = []
    while not os.path.lexists(path) and path not in absent[-1:]:  # a missing drive is its own parent
        absent.append(path)
        path = os.path.dirname(path)
    return absent
