"""The columns of delimited text, chunk by chunk, with comments left out and bad lines noted."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._ids import holds_any, plain_integers, unescaped
from ..faults import Faults, option, shown
from ..notation import Notation, matches, trimmed
from ..options import WHITESPACE
from ..tables.preview import NUMBER
from ..times import TimeFormat
from .fast_path import read_clean
from .fields import SEPARATOR, Fields, split
from .lines import Chunk, Span

SURE_COMMENT = r"^[#%]+(\s|$)"

_DELIMITER_NAMES = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", WHITESPACE: "spaces"}

Scanned = tuple[list[pa.Array], np.ndarray, Faults]  # columns, the line of each record, and the bad lines


def delimiter_name(delimiter: str) -> str:
    return _DELIMITER_NAMES.get(delimiter, repr(delimiter))


@dataclass(frozen=True)
class Scanner:
    """Reads the lines of a table whose form is known."""

    delimiter: str
    width: int
    ids: tuple[int, ...]  # the columns to give as ids
    values: Sequence[int]  # the columns to give as values, after the ids and all in one array
    notation: Notation
    skip_bad_lines: bool
    pairs: bool
    preamble: int = 0  # lines before the first record
    header: tuple[str, ...] = ()  # the first names in the header, which files joined by cat repeat
    least: int | None = None  # fields that a record must have, if it may stop short of the width
    weight: int | None = None  # the column to give after the values
    time: int | None = None  # the column to give last
    time_format: TimeFormat | None = None

    def scan(self, span: Span, chunks: Iterable[Chunk] | None = None) -> Iterator[Scanned]:
        held = Chunk(b"", 1, 0)
        for chunk in span.chunks() if chunks is None else chunks:
            if span.start == 0 and chunk.first <= self.preamble:
                chunk = chunk.after(self.preamble + 1 - chunk.first)
            if held.lines:
                chunk = Chunk(held.data + chunk.data, held.first, held.lines + chunk.lines)
            elif not chunk.lines:
                continue
            elif clean := self._clean_columns(chunk):
                yield *clean, self._faults(span.locate)
                continue
            fields, held = split(chunk, self.delimiter, final=False)
            yield self._careful_columns(fields, self._faults(span.locate))
        if held.lines:
            faults = self._faults(span.locate)
            if span.stop is not None and held.lines > 1 and self._closes_later(span):
                raise faults.error(
                    held.first, "a quoted field is too long to read in parallel. Compress the file with gzip"
                )
            yield self._careful_columns(split(held, self.delimiter)[0], faults)

    def _closes_later(self, span: Span) -> bool:
        """Whether the quote that is open at the end of a span is closed in the next."""
        for chunk in Span(span.file, span.encoding, span.stop or 0).chunks():
            if b'"' in chunk.data:
                return bool(split(chunk._replace(data=b'"' + chunk.data), self.delimiter)[0].quoted[0])
        return False

    def _faults(self, locate: Callable[[int], str]) -> Faults:
        return Faults(locate, skip=self.skip_bad_lines, skippable=not self.pairs)

    def _clean_columns(self, chunk: Chunk) -> tuple[list[pa.Array], np.ndarray] | None:
        numbers = [k for k in (*self.values[:1], self.weight) if k is not None]
        types = dict.fromkeys(self.ids, pa.string()) | dict.fromkeys(numbers, pa.float64())
        if self.time is not None and self.time_format is not None:
            types[self.time] = self.time_format.parsed_as or pa.string()
        found = len(self.values) <= 1 and read_clean(chunk, self.delimiter, self.width, types, self.notation)
        if not found:
            return None
        columns, lines = found
        for position, k in enumerate(self.ids):
            ids = plain_integers(columns[position])
            if ids is None:
                text = trimmed(columns[position])
                empty_or_header = pc.is_in(text, pa.array(["", *self.header[k : k + 1]]))
                if empty_or_header.true_count or holds_any(text, SEPARATOR):
                    return None
                ids = self._as_ids(text)
            columns[position] = ids
        return columns, lines

    def _as_ids(self, text: pa.Array) -> pa.Array:
        decimal_commas = self.notation.decimal == "," or (self.delimiter == ";" and not self.values)
        if decimal_commas and holds_any(text, b","):
            text = pc.replace_substring_regex(text, r"^(-?[1-9][0-9]*|0),0+$", r"\1")
        return unescaped(text)

    def _careful_columns(self, fields: Fields, faults: Faults) -> Scanned:
        filled = fields.filled()
        fits = (fields.counts >= (self.least or self.width)) & (filled <= self.width)
        # An empty line is no row, but a row of a wide table may be all gaps.
        keep = (filled > 0) | (fits & (len(self.values) > 1) & (not self.ids))
        keep &= ~self._comments(fields, fits, faults) & ~self._headers(fields)
        if (misfits := np.flatnonzero(keep & ~fits)).size:
            faults.add(fields.lines[misfits], self._misfit(fields, misfits[0]))
        self._check_quoted_line_ends(fields, faults)
        fields = fields[keep & fits]
        for k in self.ids:
            text = fields.column(k)
            if holds_any(text, b'"'):
                unclosed = matches(text, r'^"([^"]|"")*$') & ~fields.quoted[fields.starts + k]
                faults.add(fields.lines[unclosed], "a quote is opened and never closed")
                fields = fields[~unclosed]
        columns = [self._as_ids(fields.column(k)) for k in self.ids]
        if self.values:
            columns.append(fields.select(self.values))
        columns += [fields.column(k) for k in (self.weight, self.time) if k is not None]
        return columns, fields.lines, faults

    def _misfit(self, fields: Fields, i: int) -> str:
        count, text = fields.counts[i], self.delimiter.join(fields.record(i, 30))
        one_too_many = self.delimiter == "," and count == self.width + 1 and text.rpartition(",")[2].isdigit()
        hint = " (decimal commas need quotes or another delimiter)" if one_too_many else ""
        if self.notation.interactions and (count > self.width or (count > 1 and not self.values)):
            hint = f" (if each line is a row id and then its column ids, use {option('layout', 'lists')})"
        return (
            f"{shown(text)} has {count} field{'' if count == 1 else 's'} between "
            f"{delimiter_name(self.delimiter)}, where the table has {self.width}{hint}"
        )

    def _comments(self, fields: Fields, fits: np.ndarray, faults: Faults) -> np.ndarray:
        """Lines that start with # or %, unless they are entries whose first id starts so."""
        marked = fields.marked()
        if not marked.any():
            return marked
        first = fields.column(0)
        sure = marked & matches(first, SURE_COMMENT)
        entries = marked & ~sure & fits
        if self.values:
            entries &= ~self.notation.parse(fields.column(self.values[-1]))[1]
        if not entries.any():
            return marked
        others, bare = first.filter(fits & ~marked), pc.utf8_slice_codeunits(first, 1)
        doubtful = np.asarray(pc.is_in(bare, others))
        if len(others) and plain_integers(others) is not None:
            doubtful = doubtful | matches(bare, r"^[0-9]+$")
        doubtful = doubtful & entries
        if doubtful.any():
            faults.add(
                fields.lines[doubtful],
                f"{shown(first[doubtful.argmax()])} may start a comment or be an id. A comment needs a "
                "space after its mark, and such an id needs quotes",
            )
        return sure | doubtful

    def _headers(self, fields: Fields) -> np.ndarray:
        repeats = np.full(len(fields), bool(self.header))
        for k, name in enumerate(self.header):
            if repeats.any():
                repeats &= np.asarray(pc.equal(fields.column(k), name))
        return repeats

    def _check_quoted_line_ends(self, fields: Fields, faults: Faults) -> None:
        """Two stray quotes make one field of all the entries between them."""
        if self.width < 3 or not holds_any(fields.cells, b"\n"):
            return
        cells = np.flatnonzero(np.asarray(pc.match_substring(fields.cells, "\n")))
        separator = None if self.delimiter == WHITESPACE else self.delimiter
        for i in np.unique(np.searchsorted(fields.starts, cells, side="right") - 1):
            lines = [line.split(separator) for line in self.delimiter.join(fields.record(i)).split("\n")]
            if all(len(line) == self.width for line in lines):
                k = self.values[0] if self.values else self.ids[0]
                if matches(trimmed(pa.array([line[k] for line in lines])), NUMBER).all():
                    raise faults.error(
                        fields.lines[i],
                        "a quote opens here and closes on a later line, yet each of these lines looks "
                        "like an entry. Remove the stray quotes, or quote the fields that hold them",
                    )
