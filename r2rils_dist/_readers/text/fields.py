"""Lines cut into fields, whatever their padding, quoting and lengths, with the number of each line.

Quoted fields are lifted out first and put back last. Between, Arrow's kernels cut and trim plain text.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..files.streams import MAX_LINE_BYTES
from ..notation import trimmed
from ..options import WHITESPACE
from .lines import Chunk, with_line_feeds

SEPARATOR = b"\x1f"  # stands in for a delimiter of several bytes
_LIFTED = b"\0"  # stands in for a quoted field; no text that gets here holds one


@dataclass(frozen=True, eq=False)
class Fields:
    """Records of any lengths. A record is one line, unless a quoted field holds line ends."""

    cells: pa.Array  # trimmed and unquoted, record after record
    starts: np.ndarray
    counts: np.ndarray
    lines: np.ndarray  # where each record starts
    quoted: np.ndarray  # for each cell

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: np.ndarray | slice) -> Fields:
        return replace(self, starts=self.starts[which], counts=self.counts[which], lines=self.lines[which])

    def record(self, i: int, limit: int | None = None) -> list[str]:
        return self.cells.slice(self.starts[i], min(self.counts[i], limit or self.counts[i])).to_pylist()

    def column(self, k: int) -> pa.Array:
        """Field ``k`` of each record, empty where there is none."""
        return self._take(self.starts + k, self.counts <= k)

    def table(self, width: int) -> pa.Array:
        """The first fields of each record, record after record."""
        return self.select(range(width))

    def select(self, columns: Sequence[int]) -> pa.Array:
        """These fields of each record, record after record."""
        k = np.asarray(columns, np.int64)
        return self._take((self.starts[:, None] + k).ravel(), (self.counts[:, None] <= k).ravel())

    def _take(self, positions: np.ndarray, absent: np.ndarray) -> pa.Array:
        if not absent.any():
            return self.cells.take(positions)
        return self.cells.take(pa.array(positions, mask=absent)).fill_null("")

    def filled(self) -> np.ndarray:
        """The length of each record without its trailing empty fields."""
        lengths = pc.binary_length(self.cells).to_numpy()
        if lengths[self.starts + self.counts - 1].all():
            return self.counts
        last_filled = np.maximum.accumulate(
            np.where(lengths > 0, np.arange(1, len(lengths) + 1, dtype=np.int32), 0)
        )
        return np.maximum(last_filled[self.starts + self.counts - 1] - self.starts, 0)

    def marked(self) -> np.ndarray:
        """The records that start as comments do."""
        first = self.column(0)
        marked = np.asarray(pc.or_(pc.starts_with(first, "#"), pc.starts_with(first, "%")))
        return marked & ~self.quoted[self.starts]


@cache
def _quoted_field(separator: bytes, may_be_open: bool) -> re.Pattern[bytes]:
    if separator == WHITESPACE.encode():
        ends, padding = rb" \t\n", b""
    else:
        ends, padding = re.escape(separator) + rb"\n", b" *+" if separator == b"\t" else rb"[ \t]*+"
    closing = rb'"%s(?=[%s])' % (padding, ends) + (rb"|\Z" if may_be_open else b"")
    return re.compile(rb'(?<![^%s])%s"((?:[^"]++|"")*+)(?:%s)' % (ends, padding, closing))


def with_one_byte(data: bytes, delimiter: str) -> tuple[bytes, bytes]:
    """The text with a delimiter of a single byte, and that byte."""
    separator = delimiter.encode()
    return (data, separator) if len(separator) == 1 else (data.replace(separator, SEPARATOR), SEPARATOR)


def split(chunk: Chunk, delimiter: str, *, final: bool = True) -> tuple[Fields, Chunk]:
    """The records of a chunk, and its last lines if they open a quote that the next chunk may close."""
    data, separator = with_one_byte(with_line_feeds(chunk.data), delimiter)
    contents: list[bytes] = []
    if b'"' in data:
        pieces = _quoted_field(separator, not final).split(data)
        if not pieces[-1]:  # the last quote is open
            if len(pieces[-2]) > MAX_LINE_BYTES:
                return split(chunk, delimiter)
            del pieces[-2:]
            while b"\n" not in pieces[-1] and len(pieces) > 1:
                del pieces[-2:]
            pieces[-1] = pieces[-1][: pieces[-1].rfind(b"\n") + 1]
        data, contents = _LIFTED.join(pieces[0::2]), pieces[1::2]
    cells, offsets = _cut(data, separator)
    lines = chunk.first + np.arange(len(offsets))
    quoted = np.asarray(pc.equal(cells, _LIFTED.decode())) if contents else np.zeros(len(cells), bool)
    if contents:
        inside = pa.array(contents, pa.binary()).cast(pa.string())
        breaks = np.cumsum(np.append(0, pc.count_substring(inside, "\n")))
        lines += breaks[np.searchsorted(np.flatnonzero(quoted), offsets)]
        inside = pc.replace_substring(pc.replace_substring(inside, '""', '"'), separator.decode(), delimiter)
        cells = pc.replace_with_mask(cells, pa.array(quoted), trimmed(inside))
    fields = Fields(cells, offsets[:-1], np.diff(offsets), lines[:-1], quoted)
    return fields, chunk.after(int(lines[-1]) - chunk.first)


def _cut(data: bytes, separator: bytes) -> tuple[pa.Array, np.ndarray]:
    """The trimmed fields of plain lines, and the offset of each line among them."""
    text = pa.array([data], pa.binary()).view(pa.string())
    lines = pc.split_pattern(text, "\n").values[:-1]
    if separator == WHITESPACE.encode():
        records = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        records = pc.split_pattern(lines, separator.decode())
    return trimmed(records.values), records.offsets.to_numpy().astype(np.int64)
