"""JSON Lines: one object, or one array, for each entry."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from ..._errors import InputError
from ..entries import batch_of
from ..faults import Faults, shown
from ..files.siblings import Opened, Taken, roles_after
from ..notation import Notation
from ..options import ReadOptions
from ..source import Batch, Source
from ..tables.names import Roles
from ..tables.preview import PREVIEW_LINES, check_width
from ..tables.typed import preview_of
from ..times import TimeFormat
from .lines import Chunk, Span, with_line_feeds

_START = re.compile(
    rb'\A(?:\s*+(?:#|//|```).*+)*+\s*(\{\s*["}]|\[\s*[\[{]|\[[^\n]*,[^\n]*\][ \t]*\n\s*(\[|\Z))'
)
_ARROW_TYPES = {int: pa.int64(), str: pa.string(), float: pa.float64()}


def is_json(head: Chunk) -> bool:
    return bool(_START.match(head.data))


def _parsed(line: bytes) -> dict | None:
    """A line as a dictionary; the keys of an array are its positions."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return (
        dict(enumerate(record)) if isinstance(record, list) else record if isinstance(record, dict) else None
    )


def open_json_lines(
    span: Span, head: Chunk, options: ReadOptions, pairs: bool, first: Taken | None
) -> Opened:
    name = span.file.name
    lines = [line for line in head.data.split(b"\n") if line.strip()][:PREVIEW_LINES]
    parsed = [record for record in map(_parsed, lines) if record]
    nested = parsed and all(isinstance(value, dict | list) for value in parsed[0].values())
    if nested or len(parsed) < len(lines) / 2 or not parsed:
        raise InputError(
            f"{name} is not JSON Lines, which has one flat object on each line. "
            'Convert it, as with jq -c ".[]" or to_json(orient="records", lines=True) in pandas.'
        )
    keys = list(dict.fromkeys(key for record in parsed for key in record))
    check_width(name, len(keys) * len(parsed) // 10)
    names = None if all(isinstance(key, int) for key in keys) else keys
    preview = preview_of(name, names, [[record.get(key) for record in parsed] for key in keys], options)
    roles = roles_after(first, preview, options, pairs)
    if roles is None or options.layout in ("wide", "lists"):
        raise InputError(f"{name} is a wide table in JSON. Write it as CSV, or as one object for each entry.")
    used = [keys[k] for k in roles.used]
    kinds = [
        next((type(record[key]) for record in parsed if record.get(key) is not None), str) for key in used
    ]
    time_format = preview.time_format(roles, options)
    reader = _Reader(roles, used, kinds, Notation.of(options), time_format, options.skip_bad_lines, pairs)
    source = Source(
        name,
        [partial(reader.read, part) for part in span.cut(quotes=False)],
        span.file.portable,
        **roles.traits(),
    )
    return Opened(source, f"{preview.describe(roles)} (JSON Lines)", Taken(preview, roles))


@dataclass(frozen=True)
class _Reader:
    roles: Roles
    keys: list[Any]
    kinds: list[type]  # of their values in the first lines
    notation: Notation
    time_format: TimeFormat | None
    skip_bad_lines: bool
    pairs: bool

    def read(self, span: Span) -> Iterator[Batch]:
        for chunk in span.chunks():
            faults = Faults(span.locate, skip=self.skip_bad_lines, skippable=not self.pairs)
            columns, lines = self._with_arrow(chunk) or self._line_by_line(chunk, faults)
            yield batch_of(self.roles.placed(columns), lines, self.notation, faults, self.time_format)

    def _with_arrow(self, chunk: Chunk) -> tuple[list[Any], np.ndarray] | None:
        """The fast way, for as long as every line is an object and every key keeps its type."""
        kinds = self.kinds[:2] + [float if kind is int else kind for kind in self.kinds[2:]]
        if float in kinds[:2] or not set(kinds) <= _ARROW_TYPES.keys() or not isinstance(self.keys[0], str):
            return None
        if chunk.data.startswith(b"{") + chunk.data.count(b"\n{") != chunk.lines:
            return None
        try:
            schema = pa.schema(zip(self.keys, map(_ARROW_TYPES.get, kinds), strict=True))
            table = pyarrow.json.read_json(
                pa.BufferReader(chunk.data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk.data) + 1),
                pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
            )
            table.validate(full=True)
        except (pa.ArrowException, TypeError, UnicodeError):
            return None
        if table.num_rows != chunk.lines or table[0].null_count:
            return None
        return table.columns, np.arange(chunk.first, chunk.first + chunk.lines)

    def _line_by_line(self, chunk: Chunk, faults: Faults) -> tuple[list[Any], np.ndarray]:
        records, good, bad, problem = [], [], [], ""
        for number, line in enumerate(with_line_feeds(chunk.data).split(b"\n"), chunk.first):
            if not line.strip():
                continue
            record = _parsed(line)
            cells = [record.get(key) for key in self.keys] if record else []
            if cells and cells[0] is not None and not any(isinstance(cell, dict | list) for cell in cells):
                records.append(cells)
                good.append(number)
            else:
                bad.append(number)
                wanted = ", ".join(map(shown, self.keys))
                problem = problem or f"{shown(line.decode())} is not JSON with plain values for {wanted}"
        faults.add(np.array(bad), problem)
        columns = [[cells[k] for cells in records] for k in range(len(self.keys))]
        return columns, np.array(good, np.int64)
