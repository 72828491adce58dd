"""A stream that outlasts passing errors of the storage: it opens the file again and goes on."""

from __future__ import annotations

import io
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from ..._runtime.retrying import despite_storage_errors

T = TypeVar("T")


class SteadyStream(io.RawIOBase):
    """The bytes of ``opener(**settings)``. A read is whole unless the file ends."""

    def __init__(self, name: str, opener: Callable[..., Any], **settings: Any) -> None:
        self._name, self._opener, self._settings = name, opener, settings
        self._stream: Any = None
        self._position = 0
        self._steadily(lambda stream: None)

    def _steadily(self, call: Callable[[Any], T]) -> T:
        def attempt() -> T:
            try:
                if self._stream is None:
                    self._reopen()
                return call(self._stream)
            except BaseException:
                self._drop()
                raise

        # fsspec reports any refusal of a web server as a missing file, and keeps the answer as the cause.
        return despite_storage_errors(
            attempt, f"read {self._name}", lambda error: str(error.__cause__ or error)
        )

    def _reopen(self) -> None:
        self._stream = self._opener(**self._settings)
        if self._position and self._settings.get("block_size") != 0:
            self._stream.seek(self._position)
            return
        left = self._position  # a download, which starts from the beginning
        while left:
            if not (block := self._stream.read(min(left, 1 << 20))):
                raise ValueError("it became shorter while it was read")
            left -= len(block)

    def _drop(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with suppress(Exception):  # a stale handle may not even close
                stream.close()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data = self._steadily(lambda stream: stream.read(size))
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        def move(stream: Any) -> int:
            stream.seek(offset, whence)
            return stream.tell()

        self._position = self._steadily(move)
        return self._position

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        self._drop()
        super().close()
