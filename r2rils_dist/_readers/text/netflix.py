"""The Netflix Prize layout: a line ``17:`` names a film, and lines ``user,rating,date`` follow."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._errors import InputError
from ..._ids import canonical
from ..entries import batch_of
from ..faults import option
from ..files.siblings import Opened
from ..notation import Notation
from ..options import ReadOptions
from ..source import Batch, Source
from ..tables.names import names_a_time
from ..times import TimeFormat
from .dialect import contents_of, usual
from .fields import split
from .lines import Chunk, Span, with_line_feeds
from .scan import Scanner

_START = re.compile(rb"\A(?:[ \t]*(?:[#%].*)?\n)*+[ \t]*[0-9]+:[ \t,]*\n")
_HEADING = re.compile(rb"[ \t]*([^\s,#%][^,\n]*?):[ \t,]*")


def is_netflix(head: Chunk) -> bool:
    return bool(_START.match(head.data))


def open_netflix(span: Span, head: Chunk, options: ReadOptions, pairs: bool) -> Opened:
    name, delimiter = span.file.name, options.delimiter or ","
    records = contents_of(split(head, delimiter)[0])
    headed = [line for line, _, _ in _headings(head)]
    records = records[~np.isin(records.lines, headed)]
    width = usual(records.filled()) if len(records) else 3
    if width < 2 and not (pairs or options.implicit):
        raise InputError(
            f"{name} lists users under each film, but no ratings. "
            "Use it with predict, or with implicit feedback."
        )
    values = range(0) if pairs or width < 2 else range(1, 2)
    time = _date_column(name, width, options.time)
    time_format = None if time is None else TimeFormat(options.dayfirst)
    scanner = Scanner(
        delimiter,
        width,
        (0,),
        values,
        Notation.of(options),
        options.skip_bad_lines,
        pairs,
        least=1 + len(values) if time is None else width,
        time=time,
        time_format=time_format,
    )
    source = Source(name, [partial(_read, scanner, span)], span.file.portable, timed=time is not None)
    return Opened(source, "the Netflix Prize layout, with users as rows and films as columns")


def _date_column(name: str, width: int, time: str | int | None) -> int | None:
    """The lines have no header, so any usual name of a time stands for their third field."""
    if time is None:
        return None
    if width < 3 or not (time in (2, "3") or names_a_time(str(time))):
        raise InputError(
            f"{name} has no column {time!r}. In the Netflix Prize layout, lines user,rating,date have their "
            f"times under {option('time', 'date')}."
        )
    return 2


def _headings(chunk: Chunk) -> Iterator[tuple[int, slice, str]]:
    """The number, the place and the film of each line that names one."""
    data, line, counted = chunk.data, chunk.first, 0
    for colon in re.finditer(rb":[ \t,]*\n", data):
        start = data.rfind(b"\n", 0, colon.start()) + 1
        if heading := _HEADING.fullmatch(data, start, colon.end() - 1):
            line, counted = line + data.count(b"\n", counted, start), start
            yield line, slice(start, heading.end()), heading[1].decode()


def _read(scanner: Scanner, span: Span) -> Iterator[Batch]:
    """A sound record stands in for each heading, so the scanner keeps its speed and its line numbers."""
    starts: list[int] = []
    films: list[str] = []
    stand_in = scanner.delimiter.join("0" * scanner.width).encode()

    def chunks() -> Iterator[Chunk]:
        for chunk in span.chunks():
            chunk = chunk._replace(data=with_line_feeds(chunk.data))
            pieces, end = [], 0
            for line, place, film in _headings(chunk):
                starts.append(line)
                films.append(film)
                pieces.append(chunk.data[end : place.start])
                end = place.stop
            yield chunk._replace(data=stand_in.join([*pieces, chunk.data[end:]]))

    for columns, lines, faults in scanner.scan(span, chunks()):
        under = np.searchsorted(starts, lines, side="right") - 1
        if len(lines) and under[0] < 0:
            raise faults.error(lines[0], "no line such as '17:' names the film of this rating. Add one above")
        entries = np.array(starts, np.int64)[under] != lines
        users, *values = (column.filter(entries) for column in columns)
        if scanner.time is not None:
            values.insert(1, None)  # no weights
        cols = canonical(films).take(under[entries])
        yield batch_of([users, cols, *values], lines[entries], scanner.notation, faults, scanner.time_format)
        done = int(under[-1]) if len(lines) else 0
        del starts[:done], films[:done]
