"""Wide tables in text or Parquet. They are held in memory, and only their gaps change."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._errors import InputError
from ..._ids import spreadsheet_safe, unescaped
from ..._readers import ReadOptions
from ..._readers.faults import reading, shown
from ..._readers.files.streams import File
from ..._readers.notation import not_a_number
from ..._readers.tables.wide import arrange
from ..._readers.tables.wide_edges import has_numbers_for_header
from ..._readers.text.dialect import find_delimiter, read_head, without_excel_line
from ..._readers.text.encoding import encoding_of
from ..._readers.text.fields import Fields, split
from ..._readers.text.lines import Chunk, Span
from ..._readers.text.table_start import find_start
from .output import Opened

_BYTES_A_CELL = 160  # as text, as a number, as an entry of the fit, and as text again


def _check_room(file: File, cells: int, memory: int) -> None:
    if cells * _BYTES_A_CELL > memory:
        raise InputError(
            f"{file.name} has too many cells for a table, which is filled in memory. Raise --memory, or "
            "convert it to Zarr, NetCDF or .npy, which are filled a piece at a time."
        )


@dataclass(frozen=True)
class _Text:
    names: Sequence[str] | None
    columns: list[pa.Array]
    values: Sequence[int]  # the positions of the columns of numbers
    known: np.ndarray  # by row and by such column
    delimiter: str
    decimal: str


def open_text(file: File, start: bytes, options: ReadOptions, memory: int) -> Opened:
    options, span = replace(options, layout="wide"), Span(file, encoding_of(start, options.encoding))
    head, stated = without_excel_line(read_head(span))
    delimiter = options.delimiter or stated or find_delimiter(head, False)
    table = find_start(file.name, split(head, delimiter)[0], delimiter, options)
    if table is None:
        raise InputError(f"{file.name} is empty. Give a table with a line for each row.")
    preview, preamble = table.preview, table.preamble
    if preview.names is None and options.header is None and has_numbers_for_header(preview):
        preview, preamble = preview.under_header(), int(table.lines[0])
    layout, chunks, lines = arrange(preview, options, False), [], 0
    for chunk in span.chunks():
        chunks.append(chunk.data)
        lines += chunk.lines
        _check_room(file, lines * preview.width, memory)
    records = _records(file, split(Chunk(b"".join(chunks), 1, lines), delimiter)[0], preamble, preview.width)
    cells = records.select(layout.values)
    notation = preview.notation.learn(cells[:20_000], delimiter)
    numbers, unread = (each.reshape(len(records), -1) for each in notation.parse(cells))
    if unread.any():
        k = int(unread.argmax())
        line = records.lines[k // len(layout.values)]
        raise InputError(f"{file.name}, line {line}: {not_a_number(cells[k].as_py(), 'value')}.")
    columns = [records.column(k) for k in range(preview.width)]
    columns = [each if k in layout.values else unescaped(each) for k, each in enumerate(columns)]
    labels = [columns[k].to_pandas() for k in layout.labels]
    index = _index(labels[0].str.cat(labels[1:], sep=" ") if labels[1:] else labels[0]) if labels else None
    if index is not None and preview.names:
        index.name = preview.names[layout.labels[0]] or None
    names = _index(pd.Series([preview.names[k] for k in layout.values])) if preview.names else None
    text = _Text(
        preview.names, columns, layout.values, ~np.isnan(numbers), delimiter, notation.decimal or "."
    )
    return Opened(pd.DataFrame(numbers, index, names), ("text", "Parquet"), partial(_write_from_text, text))


def _records(file: File, fields: Fields, preamble: int, width: int) -> Fields:
    """A line of bare delimiters is a row with no value, and a blank line or a comment is none."""
    records = fields[fields.lines > preamble]
    records = records[
        ((records.counts > 1) | (records.filled() > 0)) & ~(records.marked() & (records.counts != width))
    ]
    if (misfits := (records.counts < width) | (records.filled() > width)).any():
        k = int(misfits.argmax())
        raise InputError(
            f"{file.name}, line {records.lines[k]}: {shown(','.join(records.record(k, 30)))} has "
            f"{records.counts[k]} fields, where the table has {width}. Give every line as many."
        )
    return records


def _index(labels: pd.Series) -> pd.Index:
    """Numbers, if they all are, so that even ones have an order."""
    numbers = pd.to_numeric(labels, errors="coerce")
    plain = numbers.notna().all() and not labels.str.match(r"0\d").any()
    return pd.Index(numbers if plain else labels)


def _write_from_text(text: _Text, form: str, frames: list[pd.DataFrame], paths: list[Path]) -> None:
    for is_std, (frame, path) in enumerate(zip(frames, paths, strict=True)):
        columns: list[Any] = list(text.columns)
        for k, values, known in zip(text.values, frame.to_numpy().T, text.known.T, strict=True):
            columns[k] = pa.array(values, from_pandas=True)
            if form == "text":
                new = [None if x != x else f"{x:.10g}".replace(".", text.decimal) for x in values.tolist()]
                keep = np.isnan(values) if is_std else known | np.isnan(values)
                columns[k] = np.where(keep, text.columns[k].to_numpy(False), np.array(new, object))
        if form == "text":
            _write_text(path, text.names, columns, text.delimiter)
        else:
            import pyarrow.parquet as pq

            pq.write_table(pa.table(columns, list(text.names or map(str, range(len(columns))))), path)


def _write_text(path: Path, names: Sequence[str] | None, columns: list[Any], delimiter: str) -> None:
    """Columns of Arrow's text are the user's own, and are kept from running as formulas."""
    if ".tsv" in path.suffixes:
        delimiter = "\t"
    elif len(delimiter.encode()) > 1 or (".csv" in path.suffixes and delimiter == "\t"):
        delimiter = ","
    cells = [spreadsheet_safe(each).to_pylist() if isinstance(each, pa.Array) else each for each in columns]
    with pa.output_stream(path) as sink, io.TextIOWrapper(sink, "utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
        if names is not None:
            writer.writerow(spreadsheet_safe(unescaped(pa.array(names, pa.string()))).to_pylist())
        writer.writerows(zip(*cells, strict=True))


def open_parquet(file: File, options: ReadOptions, memory: int) -> Opened:
    import pyarrow.parquet as pq

    with file.with_seeking().open() as stream, reading(file.name):
        table = pq.ParquetFile(stream)
        _check_room(file, table.metadata.num_rows * table.metadata.num_columns, memory)
        frame = table.read(use_pandas_metadata=True).to_pandas()
    labels = list(frame.columns[:1] if options.first_column in ("labels", "skip") else options.labels)
    if absent := [name for name in labels if name not in frame.columns]:
        raise InputError(f"{file.name} has no column {shown(absent[0])}. Give --labels the names of columns.")
    if not labels and frame.index.name is None and frame.index.dtype.kind == "i" and frame.shape[1] > 1:
        first = frame.iloc[:, 0]
        counts_up = first.dtype.kind in "iu" and first.is_monotonic_increasing and first.is_unique
        if first.dtype.kind not in "iufb" or (counts_up and options.first_column == "auto"):
            labels = [first.name]
    data = frame.set_index(labels) if labels else frame
    return Opened(data, ("Parquet", "text"), partial(_write_from_parquet, frame, labels))


def _write_from_parquet(
    original: pd.DataFrame, labels: list[Any], form: str, frames: list[pd.DataFrame], paths: list[Path]
) -> None:
    for frame, path in zip(frames, paths, strict=True):
        frame = frame.reset_index()[original.columns].set_axis(original.index) if labels else frame
        if form == "Parquet":
            frame.to_parquet(path)
            continue
        frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index(allow_duplicates=True)
        columns = [
            column.astype(object).where(column.notna(), None).tolist()
            if column.dtype.kind in "iuf"
            else pa.array(column.astype("string"), pa.string())
            for _, column in frame.items()
        ]
        _write_text(path, list(map(str, frame.columns)), columns, ",")
