"""Columns of values and of weights as numbers, with the bad ones noted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._ids import plain_arrow
from .faults import Faults, Lines, option
from .notation import Notation, ask_for_decimal, not_a_number, trimmed


class Values(NamedTuple):
    numbers: np.ndarray  # NaN where there is no entry
    bad: Any  # the mask of the records that are noted as faults, or False
    weights: np.ndarray | None = None


def is_text(array: pa.Array) -> bool:
    return array.type in (pa.string(), pa.large_string(), pa.string_view())


def is_plain_numbers(column: Any) -> bool:
    """Whether NumPy holds these values as they are, with no mask beside them."""
    dtype = getattr(column, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and not np.ma.isMaskedArray(column)


def read_values(values: Any, weights: Any, lines: Lines, notation: Notation, faults: Faults) -> Values:
    """From array-likes of equal length. ``weights`` may be None."""
    numbers, bad = _numbers(values, "value", lines, notation, faults)
    if (infinite := np.isinf(numbers)).any():
        faults.add(lines[infinite], "the value is infinite")
        bad = bad | infinite
    if notation.interactions and (negative := (numbers < 0) & ~infinite).any():
        faults.add(
            lines[negative],
            f"the value {numbers[negative.argmax()]:g} is negative, as a return may be, and implicit "
            f"feedback takes counts or strengths. To fit ratings, use {option('feedback', 'explicit')}",
        )
        bad = bad | negative
    return (
        Values(numbers, bad) if weights is None else weighed(numbers, bad, weights, lines, notation, faults)
    )


def weighed(
    numbers: np.ndarray, bad: Any, column: Any, lines: Lines, notation: Notation, faults: Faults
) -> Values:
    """The values with their weights. Only a value that is there needs one."""
    weights, unread = _numbers(column, "weight", lines, notation.of_weights(), faults)
    faulty = ~(np.isnan(numbers) | unread) & ~(np.isfinite(weights) & (weights >= 0))
    if faulty.any():
        first = weights[faulty.argmax()]
        what = "missing" if np.isnan(first) else "infinite" if first > 0 else f"negative ({first:g})"
        faults.add(lines[faulty], f"the weight is {what}")
    numbers = np.where(weights == 0, np.nan, numbers)
    return Values(numbers, bad | unread | faulty, weights.astype(np.float64, copy=False))


def _numbers(
    column: Any, noun: str, lines: Lines, notation: Notation, faults: Faults
) -> tuple[np.ndarray, Any]:
    """Floats, NaN where missing, and the mask of the unreadable (or False)."""
    column = np.asarray(column) if is_plain_numbers(column) else _typed(column, noun, lines, faults)
    if isinstance(column, np.ndarray):
        narrow = column.dtype.itemsize <= (4 if column.dtype.kind == "f" else 2)
        return notation.unmarked(column.astype(np.float32 if narrow else np.float64, copy=False)), False
    numbers, bad = notation.parse(column)
    if bad.any():
        unread, where = column.filter(bad), lines[bad]
        if (undecided := np.flatnonzero(notation.undecided(unread))).size:
            raise faults.error(where[undecided[0]], ask_for_decimal(unread[undecided[0]].as_py()))
        faults.add(where, not_a_number(unread[0].as_py(), noun))
    return numbers, bad


def _typed(column: Any, noun: str, lines: Lines, faults: Faults) -> np.ndarray | pa.Array:
    """Any other column as a NumPy array of numbers, or as trimmed strings."""
    array = values_as_arrow(column)
    kind = array.type
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not array.null_count):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if pa.types.is_decimal(kind):
        return array.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
    if is_text(array) or len(array) == 0:
        return trimmed(array.cast(pa.string()) if len(array) else pa.array([], pa.string()))
    flag = "--columns" if noun == "value" else "--weights"
    raise faults.error(lines[0], f"the {noun}s are of type {kind}, not numbers. Pick others with {flag}")


def values_as_arrow(values: Any) -> pa.Array:
    """One plain Arrow array. Python objects of mixed types become their texts."""
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
            texts = ("" if value is np.ma.masked else str(value) for value in values)
            values = pa.array([text.encode(errors="replace") for text in texts], pa.string())
    values = plain_arrow(values)
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
