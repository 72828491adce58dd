"""A text file as chunks of whole lines in UTF-8, and as spans that can be read apart."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..faults import log, option, reading, shown, warn
from ..files.streams import MAX_LINE_BYTES, File
from .encoding import NotWestern, as_utf8, eastern_reading

CHUNK_BYTES = 2 << 20
SPAN_BYTES = 32 << 20
MAX_SPANS = 512
_WINDOW_BYTES = 1 << 16  # read around each cut between spans

LINE_END = re.compile(rb"\r\n?|\n")


class Chunk(NamedTuple):
    data: bytes  # ends with a line end
    first: int  # the number of its first line, from 1 at the start of the span
    lines: int

    def after(self, lines: int) -> Chunk:
        """The chunk without so many of its first lines."""
        if lines >= self.lines:
            return Chunk(b"", self.first + self.lines, 0)
        return Chunk(
            LINE_END.split(self.data, lines)[-1] if lines else self.data,
            self.first + lines,
            self.lines - lines,
        )


def count_lines(data: bytes) -> int:
    """The number of line ends: LF, CRLF or a bare CR."""
    codes = np.frombuffer(data, np.uint8)
    feeds = codes == ord("\n")
    count = np.count_nonzero(feeds)
    if b"\r" in data:
        count += np.count_nonzero((codes[:-1] == ord("\r")) > feeds[1:]) + data.endswith(b"\r")
    return int(count)


def with_line_feeds(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


@dataclass(frozen=True)
class Span:
    """Whole lines of a file, from one byte offset to another."""

    file: File
    encoding: str | None = None  # see encoding_of
    start: int = 0
    stop: int | None = None

    def locate(self, line: int) -> str:
        """Name a line of this span. The lines before the span are counted only now, for an error."""
        if self.start:
            line += sum(map(count_lines, Span(self.file, stop=self.start)._whole_lines(CHUNK_BYTES)))
        return f"{self.file.name}, line {line}"

    def chunks(self, size: int | None = None) -> Iterator[Chunk]:
        """A ``size`` is given only for a look at the first lines."""
        line, told, warned = 1, size is not None, size is not None
        try:
            for raw in self._whole_lines(size or CHUNK_BYTES):
                data, western = _as_text(raw)
                if western and not told:
                    log.info("%s: read as Windows-1252 where it is not UTF-8", self.file.name)
                    told = True
                warned = warned or (western and _warn_if_eastern(self.file.name, raw))
                chunk = Chunk(data, line, count_lines(data))
                yield chunk
                line += chunk.lines
        except _Unreadable as error:
            raise InputError(f"{self.locate(line + error.lines)}: {error.problem}.") from None

    def _whole_lines(self, size: int) -> Iterator[bytes]:
        held: list[bytes] = []
        for block in self._blocks(size):
            # A CR at the very end may be half of a CRLF.
            cut = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            if cut:
                yield b"".join([*held, memoryview(block)[:cut]])
                held = []
            held.append(block[cut:])
            if sum(map(len, held)) > MAX_LINE_BYTES:
                raise _Unreadable(
                    f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. "
                    "Write one entry, or one row of a wide table, on each line"
                )
        if rest := b"".join(held).removesuffix(b"\x1a"):  # the end-of-file mark of DOS
            yield rest + b"\n"

    def _blocks(self, size: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)() if self.encoding else None
        left = float("inf") if self.stop is None else self.stop - self.start
        with self.file.open(briefly=size < CHUNK_BYTES) as stream:
            if self.start:
                with reading(self.file.name):
                    stream.seek(self.start)
            while True:
                with reading(self.file.name):
                    block = stream.read(int(min(size, left)))
                left -= len(block)
                yield _decoded(decoder, block, self.encoding) if decoder else block
                if not block:
                    break
        if self.stop is not None and left:
            raise InputError(f"{self.file.name} became shorter while it was read. Let its writer finish.")

    def cut(self, quotes: bool = True) -> list[Span]:
        """Spans of about ``SPAN_BYTES``. None starts near a quoted field that holds a line end."""
        size, file = self.file.size, self.file
        count = min(size // SPAN_BYTES, MAX_SPANS)
        if count < 2 or self.encoding not in (None, "utf-8") or not file.seekable:
            return [self]
        cuts = {0}
        with file.open(briefly=True) as stream, reading(file.name):
            for offset in range(size // count, size - size // count + 1, size // count):
                stream.seek(offset)
                head, *lines = stream.read(_WINDOW_BYTES).splitlines(keepends=True)[:-1] or [b""]
                if len(lines) >= 2 and not (quotes and any(line.count(b'"') % 2 for line in lines)):
                    cuts.add(offset + len(head) + sum(map(len, lines[: len(lines) // 2])))
        bounds: list[int | None] = [*sorted(cuts), None]
        return [replace(self, start=start or 0, stop=stop) for start, stop in pairwise(bounds)]


class _Unreadable(Exception):
    def __init__(self, problem: str, lines: int = 0) -> None:
        self.problem, self.lines = problem, lines


def _decoded(decoder: codecs.IncrementalDecoder, block: bytes, encoding: str | None) -> bytes:
    try:
        return decoder.decode(block, final=not block).encode()
    except UnicodeError as error:
        good = error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
        raise _Unreadable(
            f"the text is not valid {encoding}. Name its encoding with --encoding, or write it again",
            count_lines(good.replace(b"\0", b"")),
        ) from None


def _warn_if_eastern(name: str, data: bytes) -> bool:
    if readings := eastern_reading(data):
        warn(
            f"{name} is not UTF-8, and is read as Windows-1252, which gives {shown(readings[0])}. If that "
            f"should be {shown(readings[1])}, use {option('encoding', 'cp1250')}. If it is right, "
            "--encoding cp1252 ends this warning."
        )
    return bool(readings)


def _as_text(data: bytes) -> tuple[bytes, bool]:
    """Whole lines as sound UTF-8, and whether any were Windows-1252."""
    if b"\0" in data:
        raise _Unreadable(
            "it holds a NUL byte, so the file is damaged or not text. If it is text, "
            f"name its encoding, as in {option('encoding', 'utf-16')}",
            count_lines(data[: data.index(0)]),
        )
    if data.isascii():
        return data, False
    data = data.replace(codecs.BOM_UTF8, b"")  # also within the file, where cat leaves them
    try:
        return as_utf8(data)
    except NotWestern as error:
        raise _Unreadable(
            "the text is neither UTF-8 nor Windows-1252. Name its encoding, "
            f"as in {option('encoding', 'cp1251')} or shift_jis",
            count_lines(data[: error.position]),
        ) from None
