"""The user's ids: what makes two of them the same, and the map between ids and positions.

An id is an ``int64`` or a text. 7, "7", 7.0, "7.0" and "7e+00" are one id, whatever the source; "007",
"+7" and "NA" are texts. In an array that holds any text, an integer stands as its digits.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ._errors import InputError

MAX_ID_BYTES = 4096

_INT64_MAX = np.iinfo(np.int64).max
_INTEGER = r"(0|-?[1-9][0-9]*)"
# As R and numpy.savetxt write whole numbers. The "+" keeps hashes such as "12e45" apart.
_EXPONENT_FORM = r"^-?[0-9](\.[0-9]+)?[eE]\+[0-9]{2}$"
# As a spreadsheet saves a number of twelve digits or more: rounded to six.
_SPREADSHEET_FORM = r"^[1-9]([.,][0-9]{1,5})?E\+1[1-9]$"


class BadId(InputError):
    """A value that cannot be an id. Readers turn ``position`` into a line or a record."""

    def __init__(self, problem: str, position: int) -> None:
        super().__init__(problem, position)
        self.problem, self.position = problem, position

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
    if pa.types.is_integer(kind) and (kind != pa.uint64() or pc.max(array).as_py() <= _INT64_MAX):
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


def _refuse(where: Any, problem: str) -> None:
    where = np.asarray(where)
    if where.any():
        raise BadId(problem, int(where.argmax()))


def as_arrow(values: Any) -> pa.Array:
    """Ids as they are, in one Arrow array; None and NaN become nulls."""
    if isinstance(values, pa.ChunkedArray):
        return values.combine_chunks()
    if isinstance(values, pa.Array):
        return values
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
    _refuse(lengths > MAX_ID_BYTES, f"is longer than the limit of {MAX_ID_BYTES:,} bytes; use a shorter id")
    if holds_any(text, b"."):
        whole = pc.match_substring_regex(text, rf"^{_INTEGER}\.0+$")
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


def spreadsheet_safe(ids: pa.Array) -> pa.Array:
    """Escape ids for CSV output. ``unescaped``, which the text readers apply, is the inverse.

    An apostrophe goes before what a spreadsheet would run as a formula, and outside white space at
    either end, which a reader would trim. Negative integers and ids such as '71 stay as they are.
    """
    if not (pa.types.is_string(ids.type) or pa.types.is_large_string(ids.type)):
        return ids
    escaped = pc.replace_substring_regex(ids, r"^('*[\s\pZ=+\-@])", r"'\1")
    escaped = pc.replace_substring_regex(escaped, r"([\s\pZ]'*)$", r"\1'")
    return pc.if_else(pc.match_substring_regex(ids, f"^{_INTEGER}$"), ids, escaped)


def unescaped(text: pa.Array) -> pa.Array:
    """Undo ``spreadsheet_safe``."""
    if not holds_any(text, b"'"):
        return text
    text = pc.replace_substring_regex(text, r"^'('*[\s\pZ=+\-@])", r"\1")
    return pc.replace_substring_regex(text, r"([\s\pZ]'*)'$", r"\1")


class Ids:
    """Distinct canonical ids in the order of their positions."""

    def __init__(self, array: Any) -> None:
        array = as_arrow(array)
        if array.type not in (pa.int64(), pa.string()) or len(array) == 0:
            array = canonical(array)
        self._count = len(array)
        self.first: int | None = _start_of_range(array)  # the ids are first, first + 1, ... if not None
        self._array = array if self.first is None else None

    @classmethod
    def range(cls, n: int, first: int = 0) -> Ids:
        """The ids ``first`` to ``first + n - 1``, which take no memory."""
        ids = cls.__new__(cls)
        ids._count, ids.first, ids._array = int(n), int(first), None
        return ids

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<{self._count:,} ids>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_index"}

    @property
    def array(self) -> pa.Array:
        return self.take(np.arange(self._count)) if self._array is None else self._array

    def to_numpy(self) -> np.ndarray:
        """The ids as ``int64``, or as an array of ``str`` objects."""
        return self.array.to_numpy(zero_copy_only=False)

    def take(self, positions: Any) -> pa.Array:
        positions = np.asarray(positions, np.int64)
        if len(positions) and not (positions.min() >= 0 and positions.max() < self._count):
            raise IndexError(f"a position lies outside 0 to {self._count - 1}")
        return pa.array(positions + self.first) if self._array is None else self._array.take(positions)

    def positions(self, ids: Any) -> np.ndarray:
        """The position of each id as ``int64``, or -1 where it is unknown."""
        query = canonical(ids)
        if self._array is not None and self._array.type == pa.string():
            distinct = query.dictionary_encode()
            found = self._index(distinct.dictionary.cast(pa.string()).to_numpy(zero_copy_only=False))
            return found[distinct.indices.to_numpy()]
        if query.type == pa.int64():
            return self._index(query.to_numpy())
        is_integer = _fits_int64(query)
        positions = np.full(len(query), -1, np.int64)
        positions[is_integer] = self._index(query.filter(is_integer).cast(pa.int64()).to_numpy())
        return positions

    def extended(self, ids: Any) -> Ids:
        """These ids, followed by those of ``ids`` that are new, in the order of their first appearance."""
        query = canonical(ids)
        new = canonical(pc.unique(query.filter(self.positions(query) < 0)))
        if len(new) == 0:
            return self
        old = self.array
        kind = pa.int64() if old.type == new.type == pa.int64() else pa.string()
        return Ids(pa.concat_arrays([old.cast(kind), new.cast(kind)]))

    @cached_property
    def _index(self) -> Callable[[np.ndarray], np.ndarray]:
        """A look-up by subtraction for a range, by a table for dense integers, and else by hashing."""
        if self.first is not None:
            first, last = self.first, self.first + self._count - 1
            return lambda query: np.where((query >= first) & (query <= last), query - first, -1)
        known = self.to_numpy()
        if known.dtype == np.int64 and int(known.max()) - int(known.min()) < 8 * len(known):
            span = Ids.range(known.max() - known.min() + 1, known.min())
            table = np.full(len(span) + 1, -1, np.min_scalar_type(-len(known)))  # the last stays -1
            table[span._index(known)] = np.arange(len(known))
            return lambda query: table[span._index(query)].astype(np.int64)
        import pandas as pd

        index = pd.Index(known, dtype=known.dtype)
        index.get_indexer(index[:1])  # builds the hash table, before several threads can ask at once
        return lambda query: index.get_indexer(pd.Index(query, dtype=known.dtype)).astype(np.int64)


def _start_of_range(array: pa.Array) -> int | None:
    if array.type != pa.int64():
        return None
    numbers = array.to_numpy()
    if len(numbers) == 0:
        return 0
    consecutive = int(numbers[-1]) - int(numbers[0]) == len(numbers) - 1 and (np.diff(numbers) == 1).all()
    return int(numbers[0]) if consecutive else None


def _fits_int64(text: pa.Array) -> np.ndarray:
    """Which of these canonical strings are integers that ``int64`` holds."""
    fits = np.array(pc.match_substring_regex(text, r"^(0|-?[1-9][0-9]{0,18})$"))
    long = np.flatnonzero(fits & (pc.binary_length(text).to_numpy() >= 19))
    fits[long] = [-_INT64_MAX - 1 <= int(digits) <= _INT64_MAX for digits in text.take(long).to_pylist()]
    return fits
