"""Where the table of a text file starts, below its titles and comments, and how wide it is."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..faults import warn
from ..notation import Notation, matches
from ..options import WHITESPACE, ReadOptions
from ..tables.names import names_a_time
from ..tables.preview import NUMBER, Preview, check_width, preview_lines
from .dialect import contents_of, usual
from .fields import Fields
from .header import are_telling, is_header, is_like

_MAX_TITLE_LINES = 100
_MAX_TELLING = 100  # names looked at in a line


class TableStart(NamedTuple):
    """The start of a table."""

    preview: Preview
    preamble: int  # the number of lines before the first record
    lines: np.ndarray  # of the records in the preview


def find_start(name: str, fields: Fields, delimiter: str, options: ReadOptions) -> TableStart | None:
    """None if the file holds nothing but blank lines and comments."""
    # Columns with no name and no cell are trailing separators. With no header, later lines may fill them.
    most = int(contents_of(fields).filled().max(initial=0)) + 1
    if (fields.counts > most).any():
        table = _find_start(name, replace(fields, counts=np.minimum(fields.counts, most)), delimiter, options)
        if table and table.preview.names:
            return table
    return _find_start(name, fields, delimiter, options)


def _find_start(name: str, fields: Fields, delimiter: str, options: ReadOptions) -> TableStart | None:
    contents = contents_of(fields)
    if len(contents) == 0:
        return None
    cut = contents.counts[contents.counts > 1]
    count = usual(cut) if len(cut) >= len(contents) / 10 and len(cut) else 1
    check_width(name, count)
    finder = _Finder(name, contents, count, delimiter, options)
    header = None if options.header is False else finder.named_header()
    start = finder.first_record() if header is None else header
    if header is None and options.header is not False and (options.header or finder.is_header(start)):
        header = start
    if header is not None:
        return finder.table_from(header + 1, _unmarked(contents.record(header), contents.marked()[header]))
    table = finder.table_from(finder.first_bad_line(start), None)
    names = None if options.header is False else _names_above(fields, table, delimiter, options)
    # Lines of bare delimiters just above are rows without entries, if the table is wide.
    above = fields[fields.lines <= table.preamble]
    written = above.lines[above.filled() > 0].max(initial=0)
    empty_rows = above.lines[(above.lines > written) & (above.counts == count) & (count > 1)]
    preamble = int(empty_rows.min(initial=table.preamble + 1)) - 1
    return TableStart(replace(table.preview, names=names), preamble, table.lines)


def _unmarked(names: list[str], marked: bool = True) -> list[str]:
    return [names[0].lstrip("#% \t") if marked else names[0], *names[1:]]


def _names_above(fields: Fields, table: TableStart, delimiter: str, options: ReadOptions) -> list[str] | None:
    """Names in a comment above the table, as ``numpy.savetxt`` writes them, or with another delimiter."""
    comments = fields[fields.lines <= table.preamble]
    for i in reversed(range(max(0, len(comments) - _MAX_TITLE_LINES), len(comments))):
        names = _unmarked(comments.record(i, _MAX_TELLING))
        names = names[1:] if delimiter == WHITESPACE and not names[0] else names
        for cells in (names, re.split(r"[\s,;|]+", " ".join(names).strip())):
            if len(cells) == table.preview.width and are_telling(cells, options):
                return cells
    return None


class _Finder:
    """Questions about the first lines of a table whose lines mostly have ``count`` fields."""

    def __init__(self, name: str, contents: Fields, count: int, delimiter: str, options: ReadOptions) -> None:
        self.name, self.contents, self.count = name, contents, count
        self.delimiter, self.options = delimiter, options
        self.filled = contents.filled()
        self.leading = range(min(len(contents), _MAX_TITLE_LINES))

    def _numbers_in(self, i: int) -> np.ndarray:
        return matches(self.contents[i : i + 1].table(min(self.contents.counts[i], 1000)), NUMBER)

    def _looks_like_entry(self, i: int) -> bool:
        """Whether a line has the usual width, and its numbers where the last line has them."""
        if self.contents.counts[i] != self.count or self.filled[i] < min(3, self.count):
            return False
        last = int(np.flatnonzero(self.contents.counts == self.count)[-1])
        mine, theirs = self._numbers_in(i), self._numbers_in(last)
        titled = not theirs.any() and " " in self.contents.record(i, 1)[0]
        return bool((mine >= theirs).all()) and not titled

    def named_header(self) -> int | None:
        """A line of telling names above the first entry. What stands before it is a title."""
        for i in self.leading:
            wide_enough = self.contents.counts[i] >= self.count - 1
            if wide_enough and are_telling(self.contents.record(i, _MAX_TELLING), self.options):
                if self.contents.counts[i] == self.count or i + 1 == len(self.contents):
                    return i
                if not are_telling(self.contents.record(i + 1, _MAX_TELLING), self.options):
                    return i
            elif self._looks_like_entry(i):
                break
        return None

    def first_record(self) -> int:
        """The first line that is as wide as the table, give or take a trailing separator or a corner."""
        counts, marked = self.contents.counts, self.contents.marked()
        for i in self.leading:
            one_cell = self.filled[i] == 1 and self.count > 2 and not self._numbers_in(i)[0]
            if one_cell or (marked[i] and counts[i] != self.count):
                continue
            if counts[i] == self.count:
                return i
            if abs(counts[i] - self.count) == 1 and self._is_uneven_header(i):
                return i
        return 0

    def _is_uneven_header(self, i: int) -> bool:
        """Whether a line with one field too many or too few is a header, rather than a title."""
        below = self.contents[i + 1 :]
        if self.contents.counts[i] < (2 if self.options.layout == "wide" else 3) or len(below) == 0:
            return False
        if self.delimiter == WHITESPACE and not self._has_row_names(below[below.counts == self.count]):
            return False
        return not self.is_header(i + 1) and bool(self.options.header or self.is_header(i))

    def first_bad_line(self, start: int) -> int:
        """With no header, lines above the table that are not plainly a title count as its bad lines."""
        marked = self.contents.marked()
        for i in range(start):
            first = self.contents.record(i, 1)[0]
            if " " in first:
                title = bool(re.search(r"[^\W\d_]{2}", first)) and not re.search(r"[,;|\t][-\d.]+$", first)
            else:
                title = not re.search(r"\d", first) and (self.filled[i] == 1 or self.delimiter == WHITESPACE)
            if not marked[i] and (not title or is_like(first, self.contents[start:].column(0))):
                return i
        return start

    def is_header(self, i: int) -> bool:
        below = self._preview(i + 1, self.count, None)[0]
        width = min(self.count, int(self.contents.counts[i]))
        line = replace(below, width=width, cells=self.contents[i : i + 1].table(width))
        return is_header(line, below, wide=self.options.layout == "wide")

    def _preview(self, start: int, width: int, names: list[str] | None) -> tuple[Preview, np.ndarray]:
        body = self.contents[start:]
        body = body[(body.counts >= min(width, self.count)) & (self.filled[start:] <= width)]
        body = body[~body.marked()] if not body.marked().all() else body
        body = body[: preview_lines(width)]
        return Preview(self.name, names, width, body.table(width), Notation.of(self.options)), body.lines

    def table_from(self, start: int, names: list[str] | None) -> TableStart:
        """The table whose records begin at line ``start`` of the contents."""
        contents = self.contents
        alike = contents.counts[start:] == self.count
        filled = self.filled[start:][alike]
        # A last column that is always empty is only a trailing separator, unless it has a name.
        width = self.count - int(len(filled) > 0 and filled.max() < self.count and self.count > 2)
        if names is None:
            width = self.count if self.count == 3 or self.options.layout == "wide" else width
            preamble = int(contents.lines[start]) - 1
        else:
            preamble = int(contents.lines[start - 1]) + sum(name.count("\n") for name in names)
            while len(names) > 1 and not names[-1] and (len(names) > width or len(filled) == 0):
                names = names[:-1]
            if len(names) == width - 1:
                names = self._with_absent_name(names, contents[start:][alike])
            width = len(names)
        preview, lines = self._preview(start, width, names)
        return TableStart(preview, preamble, lines)

    def _with_absent_name(self, names: list[str], body: Fields) -> list[str]:
        """A header that is one name short. Unless that is explained, the lines below it are bad lines."""
        ends_in_a_time = names_a_time(names[-1]) and matches(body.column(len(names)), ":").all()
        if self.delimiter == WHITESPACE and ends_in_a_time:
            return [*names, "time"]  # after the date
        if not self._has_row_names(body):
            return names
        if not (body.quoted[body.starts].all() or self.options.layout == "wide"):
            warn(f"{self.name}: the header is one name short, so the first column is taken for line numbers.")
        return ["", *names]

    def _has_row_names(self, body: Fields) -> bool:
        """R's write.table gives its row names no name in the header."""
        first = body.column(0)
        if len(body) == 0 or len(pc.unique(first)) < len(first):
            return False
        quoted = body.quoted[body.starts].all() and not body.quoted[body.starts + self.count - 1].any()
        numbered = (
            self.delimiter != ","
            and len(body) >= 3
            and first.equals(pa.array(map(str, range(1, len(body) + 1)), pa.string()))
        )
        return bool(quoted or numbered or self.options.layout == "wide")
