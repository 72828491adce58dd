"""A directory on any fsspec file system, and the few operations on it that the formats need.

Local paths bypass fsspec, which neither renames files into place nor flushes them to the disk. An error of
the storage that may pass is tried again here, so callers see a result or a final error.
"""

from __future__ import annotations

import errno
import glob
import os
import re
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .._errors import InputError
from .._runtime.retrying import despite_storage_errors, may_pass
from .._runtime.urls import redact
from .local import flush_local, make_directories, write_local
from .remote import forget_connection, put, put_bytes, stay_usable_at_exit

T = TypeVar("T")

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

    def beside(self, name: str) -> Place:
        """For a place that was reached with ``/``."""
        return replace(self, inside=self.inside.rpartition("/")[0]) / name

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

    def _remote(self, patterns: bool = False) -> tuple[Any, str]:
        import fsspec

        try:
            fs, path = fsspec.core.url_to_fs(self.url, **self.options)
        except Exception as error:
            if may_pass(error):
                raise
            raise InputError(
                f"Cannot open {self}: {self._explain(error)}. Check the URL and its storage options."
            ) from None
        if not patterns and glob.has_magic(path) and not self.url.startswith(("http:", "https:")):
            # fsspec expands patterns when it deletes, and so could delete from another folder.
            raise InputError(f"The URL of a folder cannot hold *, ? or [, as {self} does. Choose another.")
        return fs, path.rstrip("/") + self.inside

    def path(self) -> str:
        """The path on its own file system, without a protocol, a host or a chain."""
        return self.local or self._attempt("open", lambda: self._remote(patterns=True)[1])

    def names(self) -> list[str]:
        """What the directory holds; nothing if it does not exist. Raises NotADirectoryError for a file."""

        def listed() -> list[str]:
            if self.local:
                return os.listdir(self.local)
            fs, path = self._remote()
            fs.invalidate_cache(path)
            found = [entry.rstrip("/") for entry in fs.ls(path, detail=False)]
            if found == [path] and fs.isfile(path):
                raise NotADirectoryError(str(self))
            return [entry.rpartition("/")[2] for entry in found if entry != path]

        with suppress(FileNotFoundError):
            return self._attempt("list", listed, FileNotFoundError, NotADirectoryError)
        return []

    def read(self, start: int = 0, size: int | None = None) -> np.ndarray | None:
        """The file's bytes as a writable array, or None if there is no such file."""

        def contents() -> np.ndarray:
            if self.local:
                with open(self.local, "rb") as file:
                    left = max(os.fstat(file.fileno()).st_size - start, 0)
                    data = np.empty(left if size is None else min(size, left), np.uint8)
                    file.seek(start)
                    return data[: file.readinto(data.data)]
            fs, path = self._remote()
            span = {} if size is None else {"start": start, "end": start + size}
            return np.frombuffer(fs.cat_file(path, **span), np.uint8).copy()

        absent = FileNotFoundError, NotADirectoryError, IsADirectoryError
        with suppress(*absent):
            return self._attempt("read", contents, *absent)
        return None

    def write(
        self,
        pieces: Iterable[Any],
        *,
        durable: bool = False,
        exclusive: bool = False,
        via: Place | None = None,
    ) -> None:
        """Replace the file in one step. With ``exclusive``, raise FileExistsError if there is another.

        Except on an object store, it is first written under another name, beside it or in ``via``.
        """
        held = list(pieces)

        def replace() -> None:
            if self.local:
                write_local(
                    self.local, held, via.local if via else None, durable=durable, exclusive=exclusive
                )
            else:
                put_bytes(*self._remote(), b"".join(held), exclusive, via._remote()[1] if via else None)

        try:
            self._attempt("write", replace, *[FileExistsError] * exclusive)
        except FileExistsError:
            # If the reply to a write is lost, the next try finds the file that this very call has made.
            found = self.read()
            if found is None or found.tobytes() != b"".join(held):
                raise

    def upload(self, file: str) -> None:
        """Replace the file at this URL, in one step, by a local one."""

        def send() -> None:
            fs, path = self._remote(patterns=True)
            put(fs, path, lambda target: fs.put_file(file, target))

        self._attempt("write", send)

    def kind(self) -> str | None:
        """What is there: "directory", "file" or None."""

        def looked_up() -> str:
            if self.local:
                return "directory" if stat.S_ISDIR(os.stat(self.local).st_mode) else "file"
            fs, path = self._remote(patterns=True)
            fs.invalidate_cache()
            return "directory" if fs.info(path)["type"] == "directory" else "file"

        # Someone who may write to a server need not be allowed to look at it.
        absent = (FileNotFoundError, NotADirectoryError, *([] if self.local else [PermissionError]))
        with suppress(*absent):
            return self._attempt("write", looked_up, *absent)
        return None

    def make_directory(self) -> None:
        if path := self.local:
            self._attempt("write", lambda: make_directories(path))

    def flush(self) -> None:
        """Make a local file, or a directory's list of names, outlast a power cut."""
        if self.local:
            with self.errors("write"):  # never tried again: a second flush can succeed with the data lost
                flush_local(self.local)

    def remove(self) -> None:
        """Delete the file or tree as far as possible. What stays is a leftover for a later writer."""
        with suppress(Exception):
            if not self.local:
                stay_usable_at_exit()
                fs, path = self._remote()
                fs.invalidate_cache()
                fs.rm(path, recursive=True)
            elif os.path.isdir(self.local) and not os.path.islink(self.local):
                shutil.rmtree(self.local, ignore_errors=True)
            else:
                os.unlink(self.local)

    def _attempt(self, verb: str, call: Callable[[], T], *expected: type[Exception]) -> T:
        def connected() -> T:
            try:
                return call()
            except Exception as error:
                if not self.local and (may_pass(error) or isinstance(error, EOFError)):
                    forget_connection(self.url)
                    if isinstance(error, EOFError):  # how FTP and SFTP tell of a dropped connection
                        raise ConnectionResetError("the server closed the connection") from None
                raise

        with self.errors(verb, *expected):
            return despite_storage_errors(connected, f"{verb} {self}", self._explain)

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
