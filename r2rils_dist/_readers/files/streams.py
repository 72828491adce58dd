"""A file as a stream of bytes, wherever it lies and however it is packed."""

from __future__ import annotations

import io
import lzma
import re
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO, Any

import pyarrow as pa

from ..._errors import InputError
from ..faults import reading

MAX_LINE_BYTES = 16 << 20

_CODECS = {
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
}


@dataclass(frozen=True)
class File:
    name: str  # for messages, without credentials
    opener: Callable[..., Any] = field(repr=False)
    size: int  # as stored
    portable: bool = False  # another process can open it
    seekable: bool = True  # cheaply
    remote: bool = False  # opened through fsspec
    codec: str | None = None
    partition: tuple[tuple[str, str], ...] = ()  # from folders named key=value

    @contextmanager
    def open(self, *, briefly: bool = False) -> Iterator[Any]:
        """The decompressed bytes. Calls of the stream belong inside ``reading``.

        ``briefly`` is for a few small reads, where a remote file would fetch megabytes ahead of each.
        """
        opener = partial(self.opener, block_size=1 << 16) if briefly and self.remote else self.opener
        with ExitStack() as stack:
            with reading(self.name):
                stream: Any = stack.enter_context(opener())
                if self.codec == "xz":
                    stream = stack.enter_context(lzma.LZMAFile(stream))
                elif self.codec:
                    stream = stack.enter_context(pa.CompressedInputStream(stream, self.codec))
            yield stream

    def head(self, size: int) -> bytes:
        with self.open(briefly=True) as stream, reading(self.name):
            return stream.read(size)

    def decompressing(self, head: bytes) -> File:
        """This file, read through the codec that its first bytes show."""
        for codec, magic in _CODECS.items():
            if re.match(magic, head):
                return replace(self, codec=codec, seekable=False)
        return self

    def with_seeking(self) -> File:
        if self.seekable:
            return self
        with self.open() as stream:
            return replace(spooled(self.name, stream), partition=self.partition)


def spooled(name: str, stream: Any) -> File:
    """Copy a stream that can be read only once to a temporary file, which has no name to leave behind."""
    spool, line = _Spool(), 0
    while True:
        with reading(name):
            block = stream.read(1 << 20)
            block = block.encode(errors="surrogateescape") if isinstance(block, str) else block
        if not block:
            return File(name, spool.open, spool.size)
        line = 0 if b"\n" in block or b"\r" in block else line + len(block)
        if line > 16 * MAX_LINE_BYTES:  # endless, most likely; an array of numbers may go on for a while
            raise InputError(f"{name} has no line end in {line >> 20} MiB. Give a table, or a file's path.")
        try:
            spool.append(block)
        except OSError as error:
            raise InputError(
                f"{name} cannot be copied to {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with room for it."
            ) from None


class _Spool:
    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self.size = 0

    def append(self, block: bytes) -> None:
        if self._file is None:  # in memory while small, so a read-only machine can take a little
            self._file = tempfile.SpooledTemporaryFile(4 << 20)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.write(block)
        self._file.flush()
        self.size += len(block)

    def read_into(self, buffer: Any, position: int) -> int:
        if self._file is None:
            return 0
        with self._lock:
            self._file.seek(position)
            return self._file.readinto(buffer)  # type: ignore[attr-defined]

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_SpoolReader(self))


class _SpoolReader(io.RawIOBase):
    """One of several readers of a spool, each at its own position."""

    def __init__(self, spool: _Spool) -> None:
        self._spool, self._position = spool, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._spool.size)[whence]
        if position < 0:
            raise OSError("it ends too early")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        count = self._spool.read_into(buffer, self._position)
        self._position += count
        return count
