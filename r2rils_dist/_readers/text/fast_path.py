"""The fast way through a chunk: Arrow's CSV parser, wherever each line is one plain record.

It declines whatever it might read otherwise than ``fields`` does, and so never has an error to report.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..notation import Notation
from ..options import WHITESPACE
from .fields import with_one_byte
from .lines import LINE_END, Chunk, with_line_feeds

_MAX_WIDTH = 4096  # Arrow's cost for each column outweighs its speed beyond this


def read_clean(
    chunk: Chunk, delimiter: str, width: int, types: Mapping[int, pa.DataType], notation: Notation
) -> tuple[list[pa.Array], np.ndarray] | None:
    """The columns in ``types`` and the line of each record, or None if the chunk needs more care."""
    data, separator = with_one_byte(chunk.data, delimiter)
    if width > _MAX_WIDTH or notation.doubtful or _may_hold_comments(data):
        return None
    if delimiter == WHITESPACE:
        if b'"' in data:
            return None
        data = _single_spaced(data)
    if b'"' in data and not _plainly_quoted(data, separator):
        return None
    first_line = data[: end.start()] if (end := LINE_END.search(data)) else data
    if b'"' not in first_line and first_line.count(separator) == width:  # a trailing separator
        types, width = {**types, width: pa.null()}, width + 1
    names = [str(k) for k in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator.decode()),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types={names[k]: kind for k, kind in types.items()},
                include_columns=[names[k] for k in types],
                null_values=[""] if pa.null() in types.values() else list(notation.words),
                decimal_point=notation.decimal or ".",
            ),
        )
    except pa.ArrowInvalid:
        return None
    lines = np.arange(chunk.first, chunk.first + chunk.lines)
    if table.num_rows != len(lines):
        ends = np.flatnonzero(np.frombuffer(with_line_feeds(data), np.uint8) == ord("\n"))
        lines = (
            lines[np.diff(ends, prepend=-1) > 1] if len(ends) == len(lines) else lines
        )  # Arrow skips empty ones
    if table.num_rows != len(lines) or table.num_rows == 0:
        return None
    columns = [column for column in table.columns if column.type != pa.null()]
    return [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in columns
    ], lines


def _may_hold_comments(data: bytes) -> bool:
    if b"#" not in data and b"%" not in data:
        return False
    codes = np.frombuffer(b"\n" + data, np.uint8)
    marks = np.flatnonzero((codes == ord("#")) | (codes == ord("%")))
    before = codes[marks - 1]
    padded = (before <= ord(" ")) & (codes[marks - 2] <= ord(" "))  # a mark after a word is part of a text
    return bool(((before == ord("\n")) | (before == ord("\r")) | padded).any())


def _single_spaced(data: bytes) -> bytes:
    """Lines whose fields stand one space apart, with none before the first."""
    codes = np.frombuffer(data.replace(b"\t", b" ") if b"\t" in data else data, np.uint8)
    spare = codes == ord(" ")
    spare[1:] &= codes[:-1] <= ord(" ")
    codes = codes[~spare] if spare.any() else codes
    trailing = (codes[:-1] == ord(" ")) & (codes[1:] < ord(" "))
    return (codes[np.append(~trailing, True)] if trailing.any() else codes).tobytes()


def _plainly_quoted(data: bytes, separator: bytes) -> bool:
    """Whether every quote opens or closes a whole field, or is doubled inside one."""
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    outside = np.zeros(256, bool)
    outside[list(separator + b'"\r\n')] = True
    before, after = codes[quotes[0::2] - 1], codes[quotes[1::2] + 1]  # at -1 stands the last line end
    return len(quotes) % 2 == 0 and bool(outside[before].all() and outside[after].all())
