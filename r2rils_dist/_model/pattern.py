"""Which columns some rows have, in CSR form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._store.blocks import index_type, offsets


class Pattern(NamedTuple):
    """Rows in CSR form, without values.

    ``history`` is how much each entry counts in its row's neighbours and repeats: in its first column where
    rated columns are excluded, and in its second where they compete. None stands for ones.
    """

    indptr: np.ndarray
    indices: np.ndarray
    history: np.ndarray | None = None

    @classmethod
    def empty(cls, rows: int) -> Pattern:
        return cls(np.zeros(rows + 1, np.int64), np.empty(0, np.uint16))

    @classmethod
    def stacked(cls, patterns: Sequence[Pattern]) -> Pattern:
        if len(patterns) < 2:
            return patterns[0] if patterns else cls.empty(0)
        counts = np.concatenate([np.diff(pattern.indptr) for pattern in patterns])
        indices = np.concatenate([pattern.indices for pattern in patterns])
        if all(pattern.history is None for pattern in patterns):
            return cls(offsets(counts), indices)
        return cls(offsets(counts), indices, np.concatenate([each.full_history() for each in patterns]))

    @property
    def nbytes(self) -> int:
        return self.indices.nbytes + (0 if self.history is None else self.history.nbytes)

    def full_history(self) -> np.ndarray:
        return np.ones((len(self.indices), 2), np.float32) if self.history is None else self.history

    def weights(self, repeats: bool) -> np.ndarray:
        """One column of the history."""
        return (
            np.ones(len(self.indices), np.float32) if self.history is None else self.history[:, int(repeats)]
        )

    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))

    def cells(self) -> np.ndarray:
        """A number for each entry, which orders the entries by row and then by column."""
        return self.rows() << 32 | self.indices

    def take(self, rows: np.ndarray) -> Pattern:
        """A copy of these rows, in this order."""
        counts = self.indptr[rows + 1] - self.indptr[rows]
        indptr = offsets(counts)
        if len(rows) and (np.diff(rows) == 1).all():
            entries = slice(self.indptr[rows[0]], self.indptr[rows[-1] + 1])
            history = None if self.history is None else self.history[entries].copy()
            return Pattern(indptr, self.indices[entries].copy(), history)
        return self._with(indptr, np.arange(indptr[-1]) + np.repeat(self.indptr[rows] - indptr[:-1], counts))

    def where(self, kept: np.ndarray) -> Pattern:
        """Only the entries in this mask."""
        entries = np.flatnonzero(kept)
        return self._with(np.searchsorted(entries, self.indptr), entries)

    def renumbered(self, positions: np.ndarray) -> Pattern:
        """Column j becomes ``positions[j]``, and is left out where that is -1."""
        indices = positions[self.indices]
        return self._replace(indices=indices).where(indices >= 0)

    def _with(self, indptr: np.ndarray, entries: np.ndarray) -> Pattern:
        history = None if self.history is None else self.history.take(entries, axis=0)
        return Pattern(indptr, self.indices[entries], history)


def pattern_of(
    rows: np.ndarray, cols: np.ndarray, history: np.ndarray | None, shape: tuple[int, int]
) -> Pattern:
    """From entries in any order. Of a repeated pair the first is kept."""
    _, entries = np.unique(rows.astype(np.int64) << 32 | cols, return_index=True)
    indptr = offsets(np.bincount(rows[entries], minlength=shape[0]))
    indices = cols[entries].astype(index_type(shape[1]))
    return Pattern(indptr, indices, None if history is None else history[entries])
