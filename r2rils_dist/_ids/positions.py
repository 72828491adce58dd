"""The map between ids and the positions of rows or columns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .meaning import INT64_MAX, as_arrow, canonical
from .times import one_spelling
from .twins import warn_of_unknown_twins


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
        return {name: value for name, value in vars(self).items() if name not in ("_index", "_times")}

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
            return self._of_texts(distinct.dictionary.cast(pa.string()))[distinct.indices.to_numpy()]
        if query.type == pa.int64():
            return self._index(query.to_numpy())
        is_integer = _fits_int64(query)
        positions = np.full(len(query), -1, np.int64)
        positions[is_integer] = self._index(query.filter(is_integer).cast(pa.int64()).to_numpy())
        return positions

    def extended(self, ids: Any) -> Ids:
        """These ids, followed by those of ``ids`` that are new, in the order of their first appearance."""
        query = canonical(ids)
        new = canonical(pc.unique(one_spelling(query.filter(self.positions(query) < 0))))
        if len(new) == 0:
            return self
        old = self.array
        kind = pa.int64() if old.type == new.type == pa.int64() else pa.string()
        return Ids(pa.concat_arrays([old.cast(kind), new.cast(kind)]))

    def _of_texts(self, texts: pa.Array) -> np.ndarray:
        """An id as it is written comes first, since a store may hold one time in two spellings."""
        found = self._index(texts.to_numpy(zero_copy_only=False))
        unknown = np.flatnonzero(found < 0)
        times = unknown[np.asarray(pc.match_substring_regex(texts.take(unknown), r"^\d\d(\d\d-|:)\d\d[-:]"))]
        if len(times):
            spellings, positions = self._times
            found[times] = positions[spellings._index(one_spelling(texts.take(times)).to_numpy(False))]
        if len(unknown):
            warn_of_unknown_twins(texts.filter(found < 0), self._index)
        return found

    @cached_property
    def _times(self) -> tuple[Ids, np.ndarray]:
        """The distinct ids in their one spelling, and the position of each, followed by -1."""
        coded = one_spelling(self.array).dictionary_encode()
        firsts = np.unique(coded.indices.to_numpy(), return_index=True)[1]
        return Ids(coded.dictionary), np.append(firsts, -1)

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
    fits[long] = [-INT64_MAX - 1 <= int(digits) <= INT64_MAX for digits in text.take(long).to_pylist()]
    return fits
