"""Lists of interactions: a line is a row id and then its column ids."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError
from ..._ids import holds_any, plain_integers, unescaped
from ..entries import checked_batch
from ..faults import Faults, option, shown
from ..files.siblings import Opened
from ..notation import matches
from ..options import WHITESPACE, ReadOptions
from ..source import Batch, Source
from ..tables.preview import ENOUGH_LINES, PREVIEW_LINES
from .dialect import DELIMITERS, contents_of, without_excel_line
from .fields import Fields, split
from .header import are_telling
from .lines import Chunk, Span
from .scan import delimiter_name

_CODE = r"^[\pL_-]*[0-9][\pL0-9_-]*$"  # what is surely no value and no word: 17, i204, B00X4


@dataclass(frozen=True)
class _Start:
    delimiter: str
    preamble: int  # lines before the first list
    lists: Fields


def is_lists(name: str, head: Chunk, options: ReadOptions) -> bool:
    """Whether the lines are plainly lists. Only implicit feedback reads them unasked; else this raises."""
    lists = _start(head, options).lists[:PREVIEW_LINES]
    lengths, enough = lists.filled(), 3 if options.implicit else ENOUGH_LINES
    if len(lists) < enough or not _are_ragged(lengths) or len(pc.unique(lists.column(0))) < len(lists):
        return False
    cells, owners = _members(lists, skip_empty=False)
    if len(cells) == 0 or matches(cells, _CODE).mean() < 0.99:
        return False
    codes = cells.dictionary_encode().indices.to_numpy()
    if len(np.unique(owners * len(cells) + codes)) < 0.9 * len(cells):  # values repeat in a line, not ids
        return False
    if not _are_ragged(lists.counts):  # padded to one length, as a spreadsheet saves them
        if options.implicit:
            raise InputError(
                f"{name}: each line may list a row's column ids, or its values. Say which with "
                f"{option('layout', 'lists')} or --layout wide."
            )
        return False
    if not options.implicit:
        raise InputError(
            f"{name} has lines of many lengths, which look like lists: a row id and then its column ids, "
            f"with no values. To read each pair as the value 1, use {option('layout', 'lists')}. "
            f"To recommend from such interactions, fit them with {option('feedback', 'implicit')}."
        )
    return True


def _are_ragged(lengths: np.ndarray) -> bool:
    counts = np.unique(lengths, return_counts=True)[1]
    return len(counts) >= 3 and counts.max() < 0.85 * len(lengths)


def _start(head: Chunk, options: ReadOptions) -> _Start:
    head, stated = without_excel_line(head)
    delimiter = options.delimiter or stated or _delimiter(head)
    records = contents_of(split(head, delimiter)[0])
    above = 0 if options.header is False or len(records) == 0 else _lines_of_words(records, options)
    above = max(above, min(len(records), int(options.header is True)))
    return _Start(delimiter, int(records.lines[above - 1]) if above else head.first - 1, records[above:])


def _delimiter(head: Chunk) -> str:
    """The first that most lines hold. Tabs among spaces, between plain numbers, are only white space."""
    for delimiter in DELIMITERS:
        if delimiter.encode() in head.data:
            records = contents_of(split(head, delimiter)[0])
            if len(records) and (records.counts > 1).mean() >= 0.5:
                spaced = delimiter == "\t" and matches(records.column(1), r"^[0-9]+( +[0-9]+)+$").any()
                return WHITESPACE if spaced else delimiter
    return WHITESPACE


def _lines_of_words(records: Fields, options: ReadOptions) -> int:
    """How many of the first records are titles or a header."""
    codes = matches(records.column(0), _CODE)
    if codes.any() and codes[codes.argmax() :].all() and codes.argmax() <= len(records) / 2:
        return int(codes.argmax())
    return int(are_telling(records.record(0, 100), options))


def _members(lists: Fields, skip_empty: bool = True) -> tuple[pa.Array, np.ndarray]:
    """The column ids, and for each the record that lists it."""
    lengths = np.maximum(lists.filled() - 1, 0)
    owners = np.repeat(np.arange(len(lists)), lengths)
    cells = lists.cells.take(np.arange(len(owners)) + (lists.starts + 1 - lengths.cumsum() + lengths)[owners])
    written = pc.binary_length(cells).to_numpy() > 0
    return (cells.filter(written), owners[written]) if skip_empty and not written.all() else (cells, owners)


def open_lists(span: Span, head: Chunk, options: ReadOptions, pairs: bool) -> Opened | None:
    """None for a file with no list in it."""
    start, file = _start(head, options), span.file
    if len(start.lists) == 0:
        return None
    cells = _members(start.lists)[0]
    nested = matches(cells, r"^\[?[0-9]+([ ,;|]+[0-9]+){2,}\]?$")
    if nested.any() and not options.delimiter:
        raise InputError(
            f"{file.name}: {shown(cells[nested.argmax()])} stands where one column id should. "
            f"Separate all ids of a line alike, by {delimiter_name(start.delimiter)}."
        )
    read = partial(_read, start.delimiter, start.preamble, options.skip_bad_lines, pairs)
    entries = file.size * len(cells) // len(head.data) if file.codec is None else None
    source = Source(
        file.name, [partial(read, part) for part in span.cut()], file.portable, entries_hint=entries
    )
    note = f"lists of column ids after each row id (separated by {delimiter_name(start.delimiter)})"
    return Opened(source, note, layout="lists")


def _read(delimiter: str, preamble: int, skip: bool, pairs: bool, span: Span) -> Iterator[Batch]:
    for chunk in span.chunks():
        if span.start == 0 and chunk.first <= preamble:
            chunk = chunk.after(preamble + 1 - chunk.first)
        lists = contents_of(split(chunk, delimiter)[0]) if chunk.lines else None
        if lists:
            cells, owners = _members(lists)
            faults, lines = Faults(span.locate, skip=skip, skippable=not pairs), lists.lines[owners]
            if holds_any(cells, b"."):
                fractions = matches(cells, r"^-?[0-9]*\.[0-9]*[1-9][0-9]*$")
                if fractions.any():
                    problem = f"{shown(cells[fractions.argmax()])} is a fraction, and lists hold only ids"
                    faults.add(lines[fractions], problem)
            yield checked_batch(_ids(lists.column(0)).take(owners), _ids(cells), None, lines, faults)


def _ids(text: pa.Array) -> pa.Array:
    numbers = plain_integers(text)
    return unescaped(text) if numbers is None else numbers
