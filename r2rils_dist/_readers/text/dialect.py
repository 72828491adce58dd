"""The delimiter of a text file, from its first lines."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..files.streams import MAX_LINE_BYTES
from ..notation import matches
from ..options import WHITESPACE
from ..tables.names import familiar
from ..tables.preview import ENOUGH_LINES, NUMBER, PREVIEW_LINES
from .fields import Fields, split
from .lines import Chunk, Span, with_line_feeds
from .scan import SURE_COMMENT

DELIMITERS = ("::", "\t", ";", "|", ",")  # the earlier wins a tie: in "a;1,5;2,5" the commas are decimal
_HEAD_BYTES = 1 << 15
_MAX_BLANK_LINES = 1 << 20
_CONTENT = re.compile(rb"(?m)^[ \t]*+(?![#%]+\s)\S")
_EXCEL_LINE = re.compile(rb'\A"?sep=(.)"?[,;\t]*\n')


def read_head(span: Span) -> Chunk:
    """The start of a file, with line feeds: enough lines to judge by, however long they are."""
    pieces, size, lines, contents = [], 0, 0, 0
    for chunk in span.chunks(_HEAD_BYTES):
        pieces.append(with_line_feeds(chunk.data))
        size, lines = size + len(chunk.data), lines + chunk.lines
        contents += len(_CONTENT.findall(pieces[-1]))
        long_enough = contents >= PREVIEW_LINES or (size > 1 << 19 and contents > 2 * ENOUGH_LINES)
        if long_enough or size > MAX_LINE_BYTES or lines > _MAX_BLANK_LINES:
            if not contents:
                raise InputError(
                    f"{span.file.name} starts with {lines:,} blank or comment lines. Remove them."
                )
            break
    return Chunk(b"".join(pieces), 1, lines)


def without_excel_line(head: Chunk) -> tuple[Chunk, str | None]:
    """Excel takes the delimiter from a first line such as ``sep=;``."""
    stated = _EXCEL_LINE.match(head.data)
    return (head.after(1), stated[1].decode()) if stated else (head, None)


def contents_of(fields: Fields) -> Fields:
    """Without blank lines and plain comments."""
    return fields[(fields.filled() > 0) & ~(fields.marked() & matches(fields.column(0), SURE_COMMENT))]


def usual(counts: np.ndarray) -> int:
    """The commonest count; of several, the one that comes last, since titles come first."""
    values, positions, frequencies = np.unique(counts[::-1], return_index=True, return_counts=True)
    return int(values[np.lexsort((positions, -frequencies))[0]])


class _Trial(NamedTuple):
    """How well a delimiter cuts the lines that hold it. Greater is better."""

    named: bool  # it cuts a header into familiar names
    steady: bool
    three_columns: bool
    numbers: float  # in a line
    share: float  # of the table's lines that have the usual width
    lines: int  # that have it, anywhere
    delimiter: str


def _try(head: Chunk, delimiter: str) -> _Trial | None:
    if delimiter != WHITESPACE and delimiter.encode() not in head.data:
        return None
    fields = contents_of(split(head, delimiter)[0])
    cut = np.flatnonzero(fields.counts > 1)
    if len(cut) == 0:
        return None
    width = usual(fields.counts[cut])
    alike = fields.counts == width
    start = min(int(alike.argmax()), len(fields) // 2)  # what stands above the table does not count
    numbers = matches(fields[alike][-50:].table(min(width, 50)), NUMBER).mean() * min(width, 50)
    share = float(alike[start:].mean())
    steady = share >= 0.6 and numbers > 0
    headers = fields[alike][:2] if steady and width < 100 else fields[:0]
    named = any(len(familiar(headers.record(i))) >= 2 for i in range(len(headers)))
    return _Trial(named, steady, width >= 3, round(float(numbers)), share, int(alike.sum()), delimiter)


def find_delimiter(head: Chunk, pairs: bool) -> str:
    trials = [trial for delimiter in DELIMITERS if (trial := _try(head, delimiter))]
    best = max(trials, key=lambda trial: (*trial[:4], round(trial.share, 1)), default=None)
    if best and best.steady and best.three_columns and best.delimiter not in ",\t":
        return best.delimiter
    spaces = _try(head, WHITESPACE)
    if best is None or spaces is None:
        return best.delimiter if best else WHITESPACE if spaces else ","
    return WHITESPACE if _spaces_are_better(head, spaces, best, pairs) else best.delimiter


def even_delimiter(head: Chunk) -> str:
    """For a table that may hold no numbers: the delimiter that cuts nearly all lines alike."""
    likely = find_delimiter(head, pairs=True)
    for delimiter in sorted(DELIMITERS, key=lambda candidate: candidate != likely):
        counts = contents_of(split(head, delimiter)[0]).counts
        if len(counts) and counts[0] > 1 and (counts == counts[0]).mean() >= 0.9:
            return delimiter
    return likely


def _spaces_are_better(head: Chunk, spaces: _Trial, best: _Trial, pairs: bool) -> bool:
    """Ids may hold spaces, so these count only where the other delimiter is something else."""
    if best.share < 0.3 and spaces.share >= 0.6:  # it occurs in a title or in a few ids
        return True
    if not (spaces.steady and spaces.three_columns):
        return False
    too_few = not (pairs or best.three_columns) and spaces.numbers >= best.numbers
    if not best.named and (spaces.named or too_few):
        return True
    if best.delimiter == "\t":  # mixed with spaces, or repeated to align the columns
        return spaces.lines > best.lines or (not best.three_columns and spaces.numbers > best.numbers)
    words = contents_of(split(head, WHITESPACE)[0])[-50:].table(50)
    holders = matches(words, re.escape(best.delimiter))
    if best.delimiter == ",":
        holders = holders & ~matches(words, r"^[+-]?[0-9]*,[0-9]+([eE][+-]?[0-9]+)?$")
    return not holders.any()
