"""A directory on any fsspec file system, and the few operations on it that the formats need.

Local paths bypass fsspec, which neither renames files into place nor flushes them to the disk.
"""

from __future__ import annotations

import errno
import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError
from .._runtime.urls import redact

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(://|::)")
_BAD_PATH = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP}


@dataclass(frozen=True)
class Place:
    url: str = field(repr=False)  # an absolute local path, or a URL
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    inside: str = ""  # a path below ``url``; kept apart, since a URL may end in a query or a chain

    @classmethod
    def of(cls, path: Any, storage_options: Mapping[str, Any] | None = None) -> Place:
        if isinstance(path, Place):
            return path
        if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
            raise InputError(f"Expected the path or URL of a folder, but got {redact(repr(path))[:80]}.")
        text = re.sub(r"^(file|local)://", "", os.fsdecode(path))
        if _URL.match(text) and "://" in text:
            return cls(text.rstrip("/"), dict(storage_options or {}))
        return cls(os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return redact(self.url) + self.inside

    def __truediv__(self, name: str) -> Place:
        return replace(self, inside=f"{self.inside}/{name}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Place, (self.url, self.options, self.inside)

    @property
    def local(self) -> str | None:
        """The path on this machine, unless this is a URL."""
        return self.url + self.inside if os.path.isabs(self.url) else None

    def overlaps(self, other: Place) -> bool:
        """Whether the two are the same, or one lies inside the other."""
        a, b = (f"{os.path.realpath(p.local) if p.local else p.url + p.inside}/" for p in (self, other))
        return a.startswith(b) or b.startswith(a)

    @cached_property
    def _remote(self) -> tuple[Any, str]:
        import fsspec

        try:
            fs, path = fsspec.core.url_to_fs(self.url, **self.options)
        except Exception as error:
            raise InputError(
                f"Cannot open {self}: {self._explain(error)}. Check the URL and its storage options."
            ) from None
        if glob.has_magic(path) and not self.url.startswith(("http:", "https:")):
            # fsspec expands patterns when it deletes, and so could delete from another folder.
            raise InputError(f"The URL of a folder cannot hold *, ? or [, as {self} does. Choose another.")
        return fs, path.rstrip("/") + self.inside

    def names(self) -> list[str]:
        """What the directory holds; nothing if it does not exist. Raises NotADirectoryError for a file."""
        with self.errors("list", NotADirectoryError), suppress(FileNotFoundError):
            if self.local:
                return os.listdir(self.local)
            fs, path = self._remote
            fs.invalidate_cache(path)
            found = [entry.rstrip("/") for entry in fs.ls(path, detail=False)]
            if found == [path] and fs.isfile(path):
                raise NotADirectoryError(str(self))
            return [entry.rpartition("/")[2] for entry in found if entry != path]
        return []

    def read(self, start: int = 0, size: int | None = None) -> np.ndarray | None:
        """The file's bytes as a writable array, or None if there is no such file."""
        absent = FileNotFoundError, NotADirectoryError, IsADirectoryError
        with self.errors("read"), suppress(*absent):
            if self.local:
                with open(self.local, "rb") as file:
                    left = max(os.fstat(file.fileno()).st_size - start, 0)
                    data = np.empty(left if size is None else min(size, left), np.uint8)
                    file.seek(start)
                    return data[: file.readinto(data.data)]
            fs, path = self._remote
            span = {} if size is None else {"start": start, "end": start + size}
            return np.frombuffer(fs.cat_file(path, **span), np.uint8).copy()
        return None

    def write(
        self,
        pieces: Iterable[Any],
        *,
        durable: bool = False,
        exclusive: bool = False,
        via: Place | None = None,
    ) -> None:
        """Replace the file in one step. With ``exclusive``, raise FileExistsError if there is one.

        A local file is first written under another name, beside it or in the directory ``via``.
        """
        with self.errors("write", *[FileExistsError] * exclusive):
            if self.local:
                directory = (via and via.local) or os.path.dirname(self.local)
                _write_local(self.local, directory, pieces, durable, exclusive)
                return
            fs, path = self._remote
            if not hasattr(fs, "split_path"):  # object stores have no directories, and would make a bucket
                fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            if exclusive and fs.exists(path):
                raise FileExistsError(str(self))
            fs.pipe_file(path, b"".join(pieces), **({"mode": "create"} if exclusive else {}))

    def make_directory(self) -> None:
        if self.local:
            with self.errors("write"):
                os.makedirs(self.local, exist_ok=True)

    def flush(self) -> None:
        """Make a local file, or a directory's list of names, outlast a power cut."""
        if self.local and os.name == "posix":
            with self.errors("write"), suppress(PermissionError):  # a parent may be closed to reading
                descriptor = os.open(self.local, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                except OSError as error:
                    if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some cannot flush a directory
                        raise
                finally:
                    os.close(descriptor)

    def remove(self) -> None:
        """Delete the file or tree as far as possible. What stays is a leftover for a later writer."""
        with suppress(Exception):
            if not self.local:
                fs, path = self._remote
                fs.invalidate_cache()
                fs.rm(path, recursive=True)
            elif os.path.isdir(self.local) and not os.path.islink(self.local):
                shutil.rmtree(self.local, ignore_errors=True)
            else:
                os.unlink(self.local)

    @contextmanager
    def errors(self, verb: str, *expected: type[Exception]) -> Iterator[None]:
        """A write that fails on a usable path, as on a full disk, stays an OSError; all else is bad input."""
        try:
            yield
        except Exception as error:
            if isinstance(error, (InputError, MemoryError, *expected)):
                raise
            code = getattr(error, "errno", None)
            problem = f"Cannot {verb} {self}: {self._explain(error)}."
            unusable = isinstance(error, PermissionError | FileNotFoundError | FileExistsError)
            if verb == "write" and isinstance(error, OSError) and not (unusable or code in _BAD_PATH):
                raise OSError(code or errno.EIO, f"{problem} Make room, or write elsewhere.") from None
            cure = "the path and its permissions" if self.local else "the URL and its storage options"
            raise InputError(f"{problem} Check {cure}.") from None

    def _explain(self, error: Exception) -> str:
        text = redact(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        for secret in _texts(self.options):
            if len(secret) > 3:
                text = text.replace(secret, "***")
        return text.rstrip(".")


def _texts(options: Mapping[str, Any]) -> Iterator[str]:
    for value in options.values():
        if isinstance(value, Mapping):
            yield from _texts(value)
        elif isinstance(value, str):
            yield value


def _write_local(path: str, directory: str, pieces: Iterable[Any], durable: bool, exclusive: bool) -> None:
    os.makedirs(directory, exist_ok=True)
    partial = os.path.join(directory, f".partial-{uuid.uuid4().hex}")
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
