"""From raw columns to a batch. Every reader ends here, so ids and values mean the same in all of them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._ids import BadId, as_arrow, canonical
from .faults import Faults, shown, warn
from .notation import Notation, ask_for_decimal, not_a_number, trimmed
from .source import Batch

BATCH_ENTRIES = 1 << 19
NO_VALUES = np.empty(0)
TOTALS = ("Total", "TOTAL", "Totals", "Grand Total", "Sum", "All")  # as spreadsheets and pandas end a table


class Serials:
    """Stands for ``np.arange(start, stop)`` as the numbers of records, which only a fault needs."""

    def __init__(self, start: int, stop: int) -> None:
        self._start, self._stop = start, stop

    def __len__(self) -> int:
        return self._stop - self._start

    def __getitem__(self, which: Any) -> Any:
        return np.arange(self._start, self._stop)[which]


Lines = np.ndarray | Serials


def is_text(array: pa.Array) -> bool:
    return array.type in (pa.string(), pa.large_string(), pa.string_view())


def is_plain_numbers(column: Any) -> bool:
    """Whether NumPy holds these values as they are, with no mask beside them."""
    dtype = getattr(column, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and not np.ma.isMaskedArray(column)


def batch_of(rows: Any, cols: Any, values: Any, lines: Lines, notation: Notation, faults: Faults) -> Batch:
    """Entries from array-likes of equal length. ``values`` is None where only pairs are wanted."""
    numbers, bad = (None, False) if values is None else numbers_of(values, lines, notation, faults)
    return checked_batch(rows, cols, numbers, bad, lines, faults)


def checked_batch(
    rows: Any, cols: Any, numbers: np.ndarray | None, bad: Any, lines: Lines, faults: Faults
) -> Batch:
    """Entries whose values ``numbers_of`` has read."""
    absent = np.zeros(len(lines), bool) if numbers is None else np.isnan(numbers)
    try:
        ids = [as_arrow(rows), as_arrow(cols)]
        blanks = [_blanks(side) for side in ids]
    except BadId as error:
        raise faults.error(lines[error.position], f"an id {error.problem}") from None
    for side, blank, other in zip(("row", "column"), blanks, blanks[::-1], strict=True):
        if blank is not False:
            blank = blank & ~(absent & other)  # a record with nothing at all in it is only missing
            faults.add(lines[blank], f"the {side} id is empty")
            bad = bad | blank
    bad_lines = faults.settle()
    if bad_lines or absent.any():
        keep = ~(absent | bad)
        absent = absent & np.logical_not(bad) if bad_lines else absent
        ids, lines = [side.filter(keep) for side in ids], lines[keep]
        numbers = None if numbers is None else numbers[keep]
    try:
        rows, cols = map(canonical, ids)
    except BadId as error:
        raise faults.error(lines[error.position], f"an id {error.problem}") from None
    if numbers is not None and len(rows) and (last := rows[-1].as_py()) in TOTALS:
        warn(f"{faults.locate(lines[-1])}: {shown(last)} is read as a row id. Remove it if it is a sum.")
    return Batch(
        rows, cols, NO_VALUES if numbers is None else numbers, int(np.count_nonzero(absent)), bad_lines
    )


def _blanks(ids: pa.Array) -> Any:
    """The mask of the ids that are null, NaN or empty, or False if there are none."""
    if pa.types.is_integer(ids.type) and not ids.null_count:
        return False
    if pa.types.is_dictionary(ids.type):
        blank = _blanks(ids.dictionary)
        blank = ids.is_null() if blank is False else pa.array(blank).take(ids.indices).fill_null(True)
    elif is_text(ids):
        blank = pc.equal(pc.binary_length(ids.cast(pa.string())), 0).fill_null(True)
    else:
        blank = ids.is_null(nan_is_null=True)
    return np.asarray(blank) if blank.true_count else False


def numbers_of(values: Any, lines: Lines, notation: Notation, faults: Faults) -> tuple[np.ndarray, Any]:
    """Values as floats, NaN where missing, and the mask of the bad ones (or False), noted in ``faults``."""
    bad: Any = False
    values = np.asarray(values) if is_plain_numbers(values) else _typed(values, lines, faults)
    if isinstance(values, np.ndarray):
        narrow = values.dtype.itemsize <= (4 if values.dtype.kind == "f" else 2)
        numbers = notation.unmarked(values.astype(np.float32 if narrow else np.float64, copy=False))
    else:
        numbers, bad = notation.parse(values)
        if bad.any():
            unread, where = values.filter(bad), lines[bad]
            if (undecided := np.flatnonzero(notation.undecided(unread))).size:
                raise faults.error(where[undecided[0]], ask_for_decimal(unread[undecided[0]].as_py()))
            faults.add(where, not_a_number(unread[0].as_py()))
    if (infinite := np.isinf(numbers)).any():
        faults.add(lines[infinite], "the value is infinite")
        bad = bad | infinite
    return numbers, bad


def _typed(values: Any, lines: Lines, faults: Faults) -> np.ndarray | pa.Array:
    """Any other column of values as a NumPy array of numbers, or as trimmed strings."""
    array = values_as_arrow(values)
    kind = array.type
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not array.null_count):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if pa.types.is_decimal(kind):
        return array.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
    if is_text(array) or len(array) == 0:
        return trimmed(array.cast(pa.string()) if len(array) else pa.array([], pa.string()))
    raise faults.error(lines[0], f"the values are of type {kind}, not numbers. Pick others with --columns")


def values_as_arrow(values: Any) -> pa.Array:
    """One plain Arrow array. Python objects of mixed types become their texts."""
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
            texts = ("" if value is np.ma.masked else str(value) for value in values)
            values = pa.array([text.encode(errors="replace") for text in texts], pa.string())
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
