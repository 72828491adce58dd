"""A whole table with its names, from delimited text or Parquet: for tables that are not entries."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .._ids import unescaped
from .faults import Faults, shown
from .files.listing import Archive, find_files
from .files.parquet import is_parquet, whole_parquet
from .files.streams import File
from .formats import is_zip, refuse_foreign, unpacked
from .notation import Notation, matches
from .options import ReadOptions
from .tables.names import names_labels
from .tables.preview import PREVIEW_LINES, Preview, check_width
from .text.dialect import contents_of, even_delimiter, read_head, usual, without_excel_line
from .text.encoding import encoding_of
from .text.fields import Fields, split
from .text.header import is_like
from .text.lines import Chunk, Span
from .text.scan import delimiter_name

Keep = Callable[[list[str]], Sequence[int]]


def whole_table(path: Any, options: ReadOptions, keep: Keep | None = None) -> pa.Table:
    """The table in a file, or in a folder of like files.

    Parquet keeps its types, with a pandas index first. Of text, the first column is strings, since it holds
    ids. Each other column is ``float64`` if all its cells are numbers, and else strings; gaps are nulls.
    With no header, columns are called by their position from 1. ``keep`` picks the columns of text
    that are read, from their names; the first always is.
    """
    files = find_files(path, options.storage_options)
    if len(files) == 1 and is_zip(unpacked(files[0])[1]):
        files = Archive(unpacked(files[0])[0]).data_files()
    tables = [_read_file(file, options, keep) for file in files]
    for file, table in zip(files, tables, strict=True):
        if twice := [name for name, count in Counter(table.column_names).items() if count > 1]:
            raise InputError(f"{file.name} has two columns named {shown(twice[0])}. Rename one of them.")
        if table.column_names != tables[0].column_names:
            raise InputError(f"{file.name} does not have the columns of {files[0].name}. Name one file.")
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException:
        raise InputError(
            f"{files[0].name} and the files beside it differ in their columns' types. Join them into one."
        ) from None


def _read_file(file: File, options: ReadOptions, keep: Keep | None) -> pa.Table:
    file, start = unpacked(file)
    refuse_foreign(file, start)
    if is_parquet(start):
        return whole_parquet(file)
    span = Span(file, encoding_of(start, options.encoding))
    head, stated = without_excel_line(read_head(span))
    delimiter = options.delimiter or stated or even_delimiter(head)
    chunks = list(span.chunks())
    text = Chunk(b"".join(chunk.data for chunk in chunks), 1, sum(chunk.lines for chunk in chunks))
    records = contents_of(split(text.after(int(stated is not None)), delimiter)[0])
    if len(records) == 0:
        raise InputError(f"{file.name} is empty. Give a table with a line for each id.")
    width = usual(records.counts)
    check_width(file.name, width)
    records = records[int(np.argmax(records.filled() >= min(2, records.filled().max()))) :]  # past titles
    names = [str(k + 1) for k in range(width)]
    if _has_header(file.name, records, width, options):
        names, records = records.record(0), records[1:]
        while len(names) > 1 and not names[-1] and len(names) > records.filled().max(initial=0):
            names.pop()
        names = ["", *names] if len(names) == records.filled().max(initial=0) - 1 == width - 1 else names
    names = [name or f"column {k}" for k, name in enumerate(names, 1)]
    wanted = [k for k in (keep(names) if keep else range(len(names))) if k]
    records = _fitting(records, len(names), delimiter, Faults(span.locate, skip=options.skip_bad_lines))
    columns = [unescaped(records.column(0))]
    columns += [_typed(records.column(k), delimiter, Notation.of(options)) for k in wanted]
    return pa.table(columns, names=[names[k] for k in (0, *wanted)])


def _has_header(name: str, records: Fields, width: int, options: ReadOptions) -> bool:
    """Such tables mostly have one, so the first line is a header unless it is made like those below."""
    if options.header is not None:
        return options.header
    table = Preview(name, None, width, records[:PREVIEW_LINES].table(width), Notation.of(options))
    below, corner = table.under_header(), table.line(0)[0]
    if not corner or names_labels(corner) or (table.texts[0] & below.numeric).any():
        return True
    return not (below.numeric.any() or is_like(corner, below.column(0)))


def _fitting(records: Fields, width: int, delimiter: str, faults: Faults) -> Fields:
    fits = (records.counts >= width) & (records.filled() <= width)
    if not fits.all():
        i = int(fits.argmin())
        faults.add(
            records.lines[~fits],
            f"{shown(delimiter.join(records.record(i, 30)))} has {records.counts[i]} fields between "
            f"{delimiter_name(delimiter)}, where the table has {width}",
        )
        faults.settle()
    return records[fits]


def _typed(cells: pa.Array, delimiter: str, notation: Notation) -> pa.Array:
    numbers, unread = notation.learn(cells, delimiter).parse(cells)
    if not (unread.any() or matches(cells, r"^0[0-9]+$").any()):  # 01234 is a code
        return pa.array(numbers, from_pandas=True)
    return pc.if_else(pc.is_in(cells, pa.array(notation.words)), None, cells)
