"""What the cells of a column mean, whether they come typed from a frame or as text from a file."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

LEAST_READABLE = 0.9  # text is numbers or dates if this share of it is; the rest then counts as missing
ISO = "ISO8601"

_GAPS = pa.array(["", "-", "?", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "\\n"])
_TRUTHS = pa.array(["false", "true", "no", "yes"])
_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_AMOUNT = r"^-?([$€£¥] ?[0-9]+(,[0-9]{3})*(\.[0-9]+)?|[0-9.]+ ?%)$"  # such as $1,200.50 or 15%
_CODE_WORD = (
    "ids?|codes?|cd|zip|zipcode|postcode|sku|category|cat|type|kind|class|group|genre|cluster|segment|"
    "occupation|region|country|state|city|department|aisle|brand|"
    "(user|item|movie|product|category|genre|brand|store|shop)(id|code)"
)
_COUNT_WORDS = frozenset(["n", "num", "number", "count", "total", "per", "by"])
_TICKS_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def is_number(kind: pa.DataType) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def as_text(column: pa.Array) -> pa.Array:
    """Trimmed, and null where empty. A type that has no text is null throughout."""
    if pa.types.is_dictionary(column.type):
        return as_text(column.dictionary).take(column.indices)
    try:
        text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    except pa.ArrowException:
        return pa.nulls(len(column), pa.string())
    return pc.if_else(pc.equal(text, ""), None, text)


def without_gaps(column: pa.Array) -> pa.Array:
    """As text, with the words that stand for a missing number or date made null."""
    text = as_text(column)
    return pc.if_else(pc.is_in(pc.ascii_lower(text), _GAPS), None, text)


def as_numbers(column: pa.Array, date_format: str | None = None) -> np.ndarray:
    """As float64, and NaN where missing, infinite or unreadable. Times and durations count in seconds."""
    kind = column.type
    if pa.types.is_date(kind):
        return as_numbers(column.cast(pa.timestamp("ms")))
    if pa.types.is_temporal(kind) and hasattr(kind, "unit"):
        ticks = column.cast(pa.int32() if kind.bit_width == 32 else pa.int64())
        return as_numbers(ticks) / _TICKS_A_SECOND[kind.unit]
    if date_format is not None:
        return _seconds(without_gaps(column), date_format)
    if not is_number(kind):
        text = as_text(column)
        amounts = pc.match_substring_regex(text, _AMOUNT)
        text = pc.if_else(amounts, pc.replace_substring_regex(text, "[$€£¥%, ]", ""), text)
        truths = pc.bit_wise_and(pc.index_in(pc.ascii_lower(text), _TRUTHS), 1).cast(pa.string())
        column = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, truths)
    numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isinf(numbers), np.nan, numbers) if np.isinf(numbers).any() else numbers


def as_flags(column: pa.Array, empty: bool) -> np.ndarray:
    """0.0 for a zero, "false" or "no", ``empty`` for an empty cell, and 1.0 for anything else."""
    numbers = as_numbers(column)
    missing = np.isnan(numbers) if is_number(column.type) else np.asarray(without_gaps(column).is_null())
    return np.where(missing, empty, numbers != 0).astype(np.float64)


def as_integers(column: pa.Array) -> pa.Array | None:
    """A column of numbers as int64, if all are whole. Gaps make a reader give such a column as floats."""
    if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        return None
    try:
        return (pc.if_else(pc.is_nan(column), None, column)).cast(pa.int64())
    except pa.ArrowException:
        return None


def _seconds(text: pa.Array, date_format: str) -> np.ndarray:
    import pandas as pd

    def read(form: str) -> np.ndarray:
        times = pd.to_datetime(text.to_pandas(), format=form, errors="coerce", utc=True)
        return as_numbers(pa.array(times))

    seconds = read(date_format)
    return seconds if date_format == ISO else np.where(np.isnan(seconds), read(ISO), seconds)


def holds_codes(text: pa.Array) -> bool:
    """Digits with a leading zero, such as postcodes, name something and measure nothing."""
    return bool(pc.any(pc.match_substring_regex(text, r"^0[0-9]+$")).as_py())


def has_code_name(name: str) -> bool:
    """Whether a column's name, such as ``aisle_id`` or ``ZipCode``, says that its numbers are codes."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    if not words or _COUNT_WORDS.intersection(words):
        return False
    return words[0] == "id" or re.fullmatch(_CODE_WORD, words[-1]) is not None


def readable_share(text: pa.Array, date_format: str | None = None) -> float:
    """Of ``text``, which has no nulls."""
    return float(np.isfinite(as_numbers(text, date_format)).mean())


def date_format_of(text: pa.Array) -> str | None:
    """The format that reads the most of ``text``, which has no nulls, if that is nearly all."""
    from pandas.tseries.api import guess_datetime_format

    forms = [ISO]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on a day that cannot come first
        for cell in text[:5].to_pylist():
            for day_first in (False, True):
                with suppress(ValueError, OverflowError):
                    form = guess_datetime_format(cell[:64], dayfirst=day_first)
                    if form and "%y" in form.lower() and form not in forms:
                        forms.append(form)
    shares = [readable_share(text, form) for form in forms]
    return forms[int(np.argmax(shares))] if max(shares) >= LEAST_READABLE else None


def as_lists(column: pa.Array) -> pa.Array:
    """Text that is all in brackets, as a CSV file holds lists, as lists. Any other column stays as it is."""
    if not is_text(column.type):
        return column
    for text in map(as_text, (column[:100], column)):
        if pc.all(pc.match_substring_regex(text, r"(?s)^\[.*\]$")).as_py() is False:
            return column
    if text.null_count == len(text):
        return column
    inner = pc.utf8_trim_whitespace(pc.utf8_slice_codeunits(text, 1, -1))
    as_numpy_prints = pc.all(pc.match_substring_regex(inner, r"^[-+.0-9eE\s]*$")).as_py()
    lists = pc.split_pattern_regex(inner, r"\s+" if as_numpy_prints else r"\s*,\s*")
    items = pc.utf8_trim(lists.flatten(), "'\"")
    with suppress(pa.ArrowInvalid):
        if pc.any(pc.match_substring(items, ".")).as_py():
            items = pc.if_else(pc.equal(items, ""), None, items).cast(pa.float64())
    return pa.ListArray.from_arrays(lists.offsets, items, mask=lists.is_null())


def vector_length(column: pa.Array) -> int:
    """The length of the embeddings in a column, or 0 if it holds something else."""
    kind = column.type
    if not is_list(kind) or not is_number(kind.value_type):
        return 0
    if pa.types.is_fixed_size_list(kind):
        return int(kind.list_size)
    lengths = set(pc.unique(pc.list_value_length(column)).to_pylist()) - {None, 0}
    whole = pa.types.is_integer(kind.value_type)  # these are tags, unless there are always many
    return lengths.pop() if len(lengths) == 1 and (not whole or min(lengths) >= 16) else 0


def holds_vectors(column: pa.Array, length: int) -> bool:
    """Whether every cell is a list of this length, or empty."""
    if not is_list(column.type):
        return False
    return set(pc.unique(pc.list_value_length(column)).to_pylist()) <= {None, 0, length}


def as_labels(column: pa.Array, separator: str) -> tuple[np.ndarray, pa.Array]:
    """Every label of every cell: the position of its cell, ascending, and its text."""
    lists = column
    if not is_list(column.type):
        whole = as_integers(column)  # so that 7.0 and 7 are one label
        text = as_text(column if whole is None else whole)
        if not separator:
            return np.flatnonzero(text.is_valid()), text.drop_null()
        lists = pc.split_pattern(text, separator)
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    labels = as_text(lists.flatten())
    return np.repeat(np.arange(len(lists)), lengths)[np.asarray(labels.is_valid())], labels.drop_null()
