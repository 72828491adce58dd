"""From raw columns to a batch. Every reader ends here, so ids and values mean the same in all of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .._ids import BadId, as_arrow, canonical
from .faults import Faults, Lines, shown, warn
from .notation import Notation
from .options import ReadOptions
from .source import Batch, Source
from .times import TimeFormat, Times
from .values import Values, is_text, read_values, weighed

BATCH_ENTRIES = 1 << 19
NO_VALUES = np.empty(0)
TOTALS = ("Total", "TOTAL", "Totals", "Grand Total", "Sum", "All")  # as spreadsheets and pandas end a table


def check_taken(source: Source, options: ReadOptions) -> None:
    """Weights or times that a reader did not take are refused, never ignored."""
    if options.weights is not None and not source.weighted:
        raise InputError(
            f"weights names a column, and {source.name} has no column of weights. Give a table with an entry "
            "on each line (row, column, value, weight), or in Python a matrix with weights of its shape."
        )
    if options.time is not None and not source.timed:
        raise InputError(
            f"time names a column, and {source.name} has no column of times. Leave it out, or give a table "
            "with an entry on each line (row, column, value, time)."
        )


def batch_of(
    columns: Sequence[Any],
    lines: Lines,
    notation: Notation,
    faults: Faults,
    time_format: TimeFormat | None = None,
) -> Batch:
    """Entries from array-likes of equal length: row ids, column ids, values, weights and times.

    Each of the last three may be None, or left off the end.
    """
    rows, cols, values, weights, times = (*columns, None, None, None)[:5]
    if values is None and weights is None and times is None:
        return checked_batch(rows, cols, None, lines, faults)
    if values is None and weights is None:
        read = Values(np.ones(len(lines), np.float32), False)
    elif values is None:
        read = weighed(np.ones(len(lines), np.float32), False, weights, lines, notation, faults)
    else:
        read = read_values(values, weights, lines, notation, faults)
    if times is not None:
        times = (time_format or TimeFormat()).read(times, ~np.isnan(read.numbers), lines, notation, faults)
    return checked_batch(rows, cols, read, lines, faults, times)


def checked_batch(
    rows: Any, cols: Any, values: Values | None, lines: Lines, faults: Faults, times: Times | None = None
) -> Batch:
    """Entries whose values are read. A fault takes every entry of its line with it."""
    absent = np.zeros(len(lines), bool) if values is None else np.isnan(values.numbers)
    try:
        ids = [as_arrow(rows), as_arrow(cols)]
        empty = [blanks(side) for side in ids]
    except BadId as error:
        raise faults.error(lines[error.position], f"an id {error.problem}") from None
    for side, blank, other in zip(("row", "column"), empty, empty[::-1], strict=True):
        if blank is not False:
            blank = blank & ~(absent & other)  # a record with nothing at all in it is only missing
            faults.add(lines[blank], f"the {side} id is empty")
    (rows, cols), kept, missing = _sound_ids(ids, absent, lines, faults)
    bad_lines = faults.settle()
    if values is None:
        return Batch(rows, cols, NO_VALUES, 0, bad_lines)
    if len(rows) and (last := rows[-1].as_py()) in TOTALS:
        where = faults.locate(lines[kept][-1])
        warn(f"{where}: {shown(last)} is read as a row id. Remove it if it is a sum.")
    weights = None if values.weights is None else values.weights[kept]
    batch = Batch(rows, cols, values.numbers[kept], missing, bad_lines, weights)
    return batch if times is None else batch._replace(times=times.numbers[kept], time_kind=times.kind)


def _sound_ids(
    ids: list[pa.Array], absent: np.ndarray, lines: Lines, faults: Faults
) -> tuple[list[pa.Array], Any, int]:
    """The canonical ids of the entries that are kept, an index of these, and the count of missing values."""
    while True:
        left_out, missing = absent, absent
        if len(noted := faults.lines()):
            bad = np.isin(lines[:], noted)
            left_out, missing = absent | bad, absent & ~bad
        kept: Any = ~left_out if left_out.any() else slice(None)
        try:
            sound = [canonical(side if isinstance(kept, slice) else side.filter(kept)) for side in ids]
            return sound, kept, int(np.count_nonzero(missing))
        except BadId as error:
            if error.spoilt is None:
                faults.settle()
                raise faults.error(lines[kept][error.position], f"an id {error.problem}") from None
            faults.add(lines[kept][error.spoilt], f"an id {error.problem}")


def blanks(ids: pa.Array) -> Any:
    """The mask of the ids that are null, NaN or empty, or False if there are none."""
    if pa.types.is_integer(ids.type) and not ids.null_count:
        return False
    if pa.types.is_dictionary(ids.type):
        blank = blanks(ids.dictionary)
        blank = ids.is_null() if blank is False else pa.array(blank).take(ids.indices).fill_null(True)
    elif is_text(ids):
        blank = pc.equal(pc.binary_length(ids.cast(pa.string())), 0).fill_null(True)
    else:
        blank = ids.is_null(nan_is_null=True)
    return np.asarray(blank) if blank.true_count else False
