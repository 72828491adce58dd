"""Ids from any source in one form: ``int64``, or strings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError

MAX_ID_BYTES = 4096

INT64_MAX = np.iinfo(np.int64).max
INTEGER = r"(0|-?[1-9][0-9]*)"
# As R and numpy.savetxt write whole numbers. The "+" keeps hashes such as "12e45" apart.
_EXPONENT_FORM = r"^-?[0-9](\.[0-9]+)?[eE]\+[0-9]{2}$"
# As a spreadsheet saves a number of twelve digits or more: rounded to six.
_SPREADSHEET_FORM = r"^[1-9]([.,][0-9]{1,5})?E\+1[1-9]$"


class BadId(InputError):
    """A value that cannot be an id. Readers turn ``position`` into a line or a record."""

    def __init__(self, problem: str, position: int, spoilt: np.ndarray | None = None) -> None:
        super().__init__(problem, position)
        self.problem, self.position = problem, position
        self.spoilt = spoilt  # the mask of all such ids, if the fault is theirs and not their column's

    def __str__(self) -> str:
        return f"The id at position {self.position} {self.problem}."


def canonical(values: Any) -> pa.Array:
    """One id or an array-like of ids as ``int64``, or as strings if any of them is no such integer."""
    array = as_arrow(values)
    kind = array.type
    if len(array) == 0:
        return pa.array([], pa.int64())
    if array.null_count:
        _refuse(array.is_null(), "is missing; fill it in or drop the entry")
    if pa.types.is_dictionary(kind):
        return _from_categories(array)
    if pa.types.is_integer(kind) and (kind != pa.uint64() or pc.max(array).as_py() <= INT64_MAX):
        return array.cast(pa.int64())
    if pa.types.is_floating(kind):
        return _from_floats(array.to_numpy())
    return _from_text(_as_text(array))


def plain_integers(text: pa.Array) -> pa.Array | None:
    """The strings as ``int64``, if each is just the digits that its number prints as."""
    try:
        pc.cast(text[:16], pa.int64())  # a cast that fails is slow, since it goes on to the end
        numbers = pc.cast(text, pa.int64())
    except pa.ArrowInvalid:
        return None
    if len(text) == 0 or text.null_count:
        return None
    # The cast also takes 007, 0x1F, -0 and +7. Each starts with a byte below "1".
    offsets = np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)
    first_bytes = np.frombuffer(text.buffers()[2], np.uint8).take(offsets[:-1])
    odd = np.flatnonzero(first_bytes < ord("1"))
    if len(odd) and not numbers.take(odd).cast(text.type).equals(text.take(odd)):
        return None
    return numbers


def _refuse(where: Any, problem: str, *, singly: bool = False) -> None:
    where = np.asarray(where)
    if where.any():
        raise BadId(problem, int(where.argmax()), where if singly else None)


def plain_arrow(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, in types that all of Arrow's kernels take: polars gives views of strings."""
    kind = array.type
    if pa.types.is_dictionary(kind) and kind.value_type == pa.string_view():
        chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
        chunks = [chunk.dictionary.cast(pa.string()).take(chunk.indices) for chunk in chunks]
        array = pa.chunked_array(chunks, pa.string())
    elif kind in (pa.string_view(), pa.binary_view()):
        array = array.cast(pa.string() if kind == pa.string_view() else pa.binary())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def as_arrow(values: Any) -> pa.Array:
    """Ids as they are, in one Arrow array; None and NaN become nulls."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return plain_arrow(values)
    if hasattr(values, "__arrow_c_stream__") and hasattr(values, "to_arrow") and hasattr(values, "dtype"):
        return plain_arrow(values.to_arrow())  # a polars series, which NumPy would rob of its time zone
    if isinstance(values, str | bytes) or not hasattr(values, "__iter__"):
        values = [values]
    elif not hasattr(values, "dtype"):
        values = list(values)
    elif isinstance(values, np.ndarray) or not hasattr(values, "isna"):
        values = np.atleast_1d(values)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if getattr(values, "ndim", 1) != 1:
        raise InputError(f"Ids must form a flat list, but these have the shape {values.shape}.")
    try:
        array = pa.array(values, from_pandas=True)
        # Arrow widens a list of integers and floats to floats, which rounds large integers.
        if not (pa.types.is_floating(array.type) and getattr(values, "dtype", object) == np.dtype(object)):
            return as_arrow(array)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass
    return _spell_each(values)


def _spell_each(values: Any) -> pa.Array:
    """The slow way, for Python objects of mixed or unusual types."""
    import pandas as pd

    texts: list[str | None] = []
    for position, value in enumerate(values):
        if pd.api.types.is_list_like(value):
            raise BadId(f"is a {type(value).__name__}; use one integer or one text as an id", position)
        if pd.isna(value):
            texts.append(None)
            continue
        try:
            if isinstance(value, float | np.floating):
                value = _from_floats(np.array([value]))[0].as_py()
            texts.append((value if isinstance(value, bytes) else str(value).encode()).decode())
        except BadId as error:
            raise BadId(error.problem, position) from None
        except UnicodeError:
            raise BadId("is not valid UTF-8; turn the ids into text first", position) from None
    return pa.array(texts, pa.string())


def _from_categories(array: pa.DictionaryArray) -> pa.Array:
    if len(array.dictionary) < len(array):
        try:
            ids = canonical(array.dictionary).take(array.indices)
        except BadId:
            pass  # perhaps in a category that is not used
        else:
            numbers = ids if ids.type == pa.int64() else plain_integers(ids)
            return ids if numbers is None else numbers
    return canonical(array.dictionary_decode())


def _from_floats(numbers: np.ndarray) -> pa.Array:
    _refuse(~np.isfinite(numbers), "is missing or infinite; fill it in or drop the entry")
    _refuse(
        np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1),
        f"is too large for {numbers.dtype} to hold exactly; keep such ids as integers or as text",
    )
    whole = numbers.astype(np.int64)
    if (whole == numbers).all():
        return pa.array(whole)
    return pa.array(np.where(whole == numbers, whole.astype(str), numbers.astype(str)), pa.string())


def _as_text(array: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(array.type):  # as pandas writes them: a midnight is its date
        return pc.replace_substring_regex(array.cast(pa.string()), r"( 00:00:00)?(\.0+)?$", "")
    if not (pa.types.is_boolean(array.type) or isinstance(array.type, pa.BaseExtensionType)):
        try:
            return array.cast(pa.string())
        except pa.ArrowException:
            pass
    return _spell_each(array.to_pandas())


def _from_text(text: pa.Array) -> pa.Array:
    numbers = plain_integers(text)
    if numbers is not None:
        return numbers
    lengths = pc.binary_length(text).to_numpy()
    _refuse(lengths == 0, "is empty; fill it in or drop the entry")
    _refuse(
        lengths > MAX_ID_BYTES,
        f"is longer than the limit of {MAX_ID_BYTES:,} bytes; use a shorter id",
        singly=True,
    )
    if holds_any(text, b"."):
        whole = pc.match_substring_regex(text, rf"^{INTEGER}\.0+$")
        text = pc.if_else(whole, pc.ascii_rtrim(pc.ascii_rtrim(text, "0"), "."), text)
    if holds_any(text, b"+"):
        text = _without_exponents(text)
    numbers = plain_integers(text)
    return text if numbers is None else numbers


def _without_exponents(text: pa.Array) -> pa.Array:
    numbers = pc.if_else(pc.match_substring_regex(text, _EXPONENT_FORM), text, "nan").cast(pa.float64())
    numbers = numbers.to_numpy()
    _refuse(
        (np.abs(numbers) >= 2.0**53) | np.asarray(pc.match_substring_regex(text, _SPREADSHEET_FORM)),
        "has lost digits to an exponent form such as 1.23457E+11; export the ids again, as text",
        singly=True,
    )
    whole = numbers == np.rint(numbers)
    return pc.if_else(whole, pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string()), text)


def holds_any(text: pa.Array, characters: bytes) -> bool:
    """Whether any of these ASCII characters occurs in a string array: a quick test before a slow pattern."""
    if len(text) == 0 or text.buffers()[2] is None:
        return False
    start, stop = np.frombuffer(text.buffers()[1], np.int32)[[text.offset, text.offset + len(text)]]
    data = np.frombuffer(text.buffers()[2], np.uint8)[start:stop]
    return any((data == character).any() for character in characters)
