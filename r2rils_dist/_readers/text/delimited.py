"""Delimited text files, as triplets or as wide tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from ..entries import batch_of
from ..files.siblings import Opened, Taken, roles_after
from ..options import ReadOptions
from ..source import Batch, Source
from ..tables.names import Roles
from ..tables.preview import Preview
from ..tables.typed import described
from ..tables.wide import Wide, arrange
from ..tables.wide_edges import has_numbers_for_header
from .dialect import find_delimiter, without_excel_line
from .fields import split
from .lines import Chunk, Span
from .scan import Scanner, delimiter_name
from .table_start import TableStart, find_start


def open_delimited(
    span: Span, head: Chunk, options: ReadOptions, pairs: bool, first: Taken | None
) -> Opened | None:
    """None for a file with no table in it. ``first`` is what was taken from the first file of several."""
    name = span.file.name
    size, lines = len(head.data), head.lines
    head, stated = without_excel_line(head)
    delimiter = (
        options.delimiter
        or stated
        or find_delimiter(head, pairs or options.implicit or options.layout == "pairs")
    )
    if delimiter == "::" and options.layout == "auto":  # MovieLens, whatever its last column holds
        options = replace(options, layout="triplets")
    start = find_start(name, split(head, delimiter)[0], delimiter, options)
    if start is None:
        return None
    roles = roles_after(first, start.preview, options, pairs)
    if roles is None and start.preview.names is None and options.header is None:
        start = _below_numbers(start) if has_numbers_for_header(start.preview) else start
    preview = start.preview
    layout = roles or arrange(preview, options, pairs)
    scanner = _scanner(start, layout, delimiter, options, pairs)
    entries = (
        span.file.size * lines // size * max(len(scanner.values), 1) if span.file.codec is None else None
    )
    if isinstance(layout, Roles):
        parts = [partial(_read_triplets, scanner, layout, part) for part in span.cut()]
    else:
        parts = [
            partial(_WideReader(scanner, layout).read, part)
            for part in (span.cut() if layout.labels else [span])
        ]
    notes = [f"separated by {delimiter_name(delimiter)}", "with a header" if preview.names else "no header"]
    if scanner.notation.decimal == ",":
        notes.append("decimal commas")
    if start.preamble > (preview.names is not None):
        notes.append(f"entries from line {start.preamble + 1}")
    traits = layout.traits() if isinstance(layout, Roles) else {}
    source = Source(name, parts, span.file.portable, entries_hint=entries, **traits)
    return Opened(source, f"{described(preview, layout)} ({', '.join(notes)})", Taken(preview, layout))


def _below_numbers(start: TableStart) -> TableStart:
    return TableStart(start.preview.under_header(), int(start.lines[0]), start.lines[1:])


def _scanner(
    start: TableStart, layout: Roles | Wide, delimiter: str, options: ReadOptions, pairs: bool
) -> Scanner:
    preview, least = start.preview, None
    values: Sequence[int]
    if isinstance(layout, Roles):
        ids, weight, time = tuple(layout.used[:2]), layout.weight, layout.time
        values, time_format = (
            [] if layout.value is None else [layout.value],
            preview.time_format(layout, options),
        )
        numbers = [k for k in (layout.value, weight) if k is not None]
        sample = pa.concat_arrays([preview.cells[:0], *map(preview.column, numbers)])
        least = _least_fields(preview, layout)
    else:
        ids, values, weight, time, time_format = layout.labels, layout.values, None, None, None
        sample = preview.cells.filter(np.tile(np.isin(np.arange(preview.width), values), len(preview)))[
            :20_000
        ]
    # A header of numbers could be mistaken for an entry further down, so only names are looked for there.
    names = tuple((preview.names or ())[:8])
    header = names if any(char.isalpha() for name in names for char in name) else ()
    notation = preview.notation.learn(sample, delimiter)
    return Scanner(
        delimiter,
        preview.width,
        ids,
        values,
        notation,
        options.skip_bad_lines,
        pairs,
        start.preamble,
        header,
        least,
        weight,
        time,
        time_format,
    )


def _least_fields(preview: Preview, roles: Roles) -> int:
    """A line may lack a last field of text. If it lacked one of numbers, the others might have shifted."""
    last = int(max([*roles.used, *np.flatnonzero(preview.numeric)]))
    return last + 1 if preview.numeric[last] else preview.width


def _read_triplets(scanner: Scanner, roles: Roles, span: Span) -> Iterator[Batch]:
    for columns, lines, faults in scanner.scan(span):
        yield batch_of(roles.placed(columns), lines, scanner.notation, faults, scanner.time_format)


@dataclass(frozen=True)
class _WideReader:
    scanner: Scanner
    wide: Wide

    def read(self, span: Span) -> Iterator[Batch]:
        count = 0
        for (*labels, cells), lines, faults in self.scanner.scan(span):
            # A line that is skipped keeps its number, so that the rows below it keep theirs.
            skipped = faults.lines()
            numbers = count + np.arange(len(lines)) + np.searchsorted(skipped, lines)
            count += len(lines) + len(skipped)
            yield self.wide.batch(labels or [numbers], cells, None, lines, self.scanner.notation, faults)
