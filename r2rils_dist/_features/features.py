"""An encoded table of features. It is held compactly, and made dense only for the ids asked for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import xxhash

from .._ids import Ids
from .labels import Marks

if TYPE_CHECKING:
    from .encoding import Encoding


@dataclass(frozen=True, eq=False)
class Features:
    encoding: Encoding
    ids: Ids  # all that have features, ascending
    numbers: Any  # float32, ids x the encoding's numbers: an array, or a CSR matrix that lacks ``background``
    background: np.ndarray | None  # what the zeros of a sparse matrix are encoded as
    marks: tuple[Marks, ...]  # for each of the encoding's columns of labels

    @property
    def width(self) -> int:
        return self.encoding.width

    @property
    def nbytes(self) -> int:
        """The memory held. ``encoded`` takes up to twice its result besides."""
        ids = 0 if self.ids.first is not None else self.ids.array.nbytes
        return ids + sum(array.nbytes for array in self._arrays())

    @cached_property
    def digest(self) -> str:
        """Of the ids and their encoded features, whatever the order of the table's lines."""
        digest = xxhash.xxh3_128(self.encoding.to_json().encode())
        ids = self.ids.to_numpy()
        digest.update(ids.data if ids.dtype == np.int64 else "\0".join(ids).encode())
        for array in self._arrays():
            digest.update(array.ravel().data)
        return digest.hexdigest()

    def encoded(self, ids: pa.Array) -> np.ndarray:
        """Centred and scaled, as float32, ``len(ids)`` x ``width``. An id without features gets zeros."""
        positions = self.ids.positions(ids)
        out = np.zeros((len(positions), self.width), np.float32)
        if len(self.ids) == 0:
            return out
        lacking, positions, start = positions < 0, positions.clip(0), len(self.encoding.numbers)
        if self.background is None:
            out[:, :start] = self.numbers[positions]
        else:
            np.add(self.numbers[positions].toarray(), self.background, out=out[:, :start])
        for column, marks in zip(self.encoding.labels, self.marks, strict=True):
            column.encode(marks, positions, out[:, start : start + len(column.labels)])
            start += len(column.labels)
        out[lacking] = 0
        return out

    def _arrays(self) -> list[np.ndarray]:
        held = self.numbers
        numbers = [held] if self.background is None else [held.indptr, held.indices, held.data]
        return [*numbers, *(array for marks in self.marks for array in marks)]
