"""What one task works on: a run of blocks, and whatever the memory plan lets it keep between passes.

All that a shard keeps can be made again from the store and the pass's arguments, to the same bits. So a
task is in effect a pure function, and a lost or spilled shard costs only time.
"""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof

from .._kernels import layout
from .._kernels.gram import Roots, gram_roots
from .._kernels.holdout import Entries, hold_out
from .._runtime.blas import one_blas_thread
from .._store.matrix import Block, Matrix
from .plan import ROOTS_AT_A_TIME, Plan
from .tree import Sums, tree_sum

_VALUES_AT_A_TIME = 2**16  # few enough to stay in the cache
_SCRATCH = -1  # the slot of the roots that are not kept


class View(NamedTuple):
    """How a fit sees the entries: as ``(x − shift) / scale`` in ``dtype``, with a share held out."""

    dtype: np.dtype
    shift: float = 0.0
    scale: float = 1.0
    held_share: float = 0.0
    seed: int = 0

    def apply(self, block: Block, first_row: int, overwrite: bool) -> tuple[Entries, Entries | None]:
        """``overwrite`` allows the block's own values to be changed, which saves fresh pages."""
        given = block.values
        values = given if overwrite and given.dtype == self.dtype else np.empty(len(given), self.dtype)
        wider = np.promote_types(given.dtype, self.dtype)  # float32 might not reach the values as they are
        scratch = np.empty(min(len(given), _VALUES_AT_A_TIME), wider)
        for start in range(0, len(given), _VALUES_AT_A_TIME):
            some = slice(start, start + _VALUES_AT_A_TIME)
            shifted = np.subtract(given[some], self.shift, out=scratch[: len(given) - start], dtype=wider)
            np.divide(shifted, self.scale, out=values[some], casting="same_kind")
        entries = (_plain(block.indptr), _plain(block.indices), values)
        return (
            hold_out(entries, first_row, self.held_share, self.seed) if self.held_share else (entries, None)
        )


def _plain(array: np.ndarray) -> np.ndarray:
    """Numba would compile each kernel again for a read-only or strided array."""
    return array if array.flags.writeable and array.flags.c_contiguous else array.copy()


@dataclass(frozen=True, eq=False)
class Operand:
    """What stays fixed over several passes, and so travels once. A shard gets only its own ``rows``."""

    rows: np.ndarray
    common: Any = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


class Pass(NamedTuple):
    """``function(piece, *args)`` for each block, which may write ``out_width`` numbers for each row."""

    name: str
    function: Callable[..., Sums]
    args: tuple[Any, ...] = ()
    out_width: int = 0


class Outcome(NamedTuple):
    sums: Any  # Sums; None from a shard without blocks
    rows: np.ndarray


class Piece(NamedTuple):
    """One block, as a pass sees it."""

    entries: Entries
    held: Entries | None
    R: np.ndarray
    common: Any
    out: np.ndarray
    runs: Callable[..., Iterator[tuple[slice, Entries, Roots]]]  # (V, penalty, lanes); see Shard._runs


class Shard:
    def __init__(self, matrix: Matrix, blocks: range, view: View, plan: Plan) -> None:
        self.loaders = [matrix.loaders[k] for k in blocks]
        self.row_starts = np.array(matrix.row_starts[blocks.start : blocks.stop + 1])
        self.view, self.on_disk = view, matrix.location is not None
        self.resident_blocks = int(plan.resident_entries * len(blocks))
        self.resident_rows = int(plan.resident_roots * (self.rows.stop - self.rows.start))
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.Lock()  # an abandoned task may still be running when the next one starts
        self._entries: dict[int, tuple[Entries, Entries | None]] = {}
        self._roots: dict[int, tuple[str, Roots]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    @property
    def rows(self) -> slice:
        return slice(int(self.row_starts[0]), int(self.row_starts[-1]))

    def cut(self, operand: Operand) -> Operand:
        return Operand(operand.rows[self.rows], operand.common, operand.token)

    def run(self, operand: Operand, work: Pass) -> Outcome:
        """One pass over the blocks, with ``operand`` already cut to this shard's rows."""
        starts = self.row_starts - self.row_starts[0]
        out = layout.empty((int(starts[-1]), work.out_width), self.view.dtype)
        common, args = _aligned(operand.common), _aligned(work.args)

        def terms() -> Iterator[Sums]:
            for k, (entries, held) in enumerate(self._blocks()):
                rows = slice(starts[k], starts[k + 1])
                runs = self._runs(entries, int(starts[k]), operand.token)
                piece = Piece(entries, held, _plain(operand.rows[rows]), common, out[rows], runs)
                yield tuple(term.astype(np.float64, copy=False) for term in work.function(piece, *args))

        with self._lock, one_blas_thread():
            return Outcome(tree_sum(terms(), len(self.loaders)), out)

    def _load(self, k: int) -> tuple[Entries, Entries | None]:
        if k in self._entries:
            return self._entries[k]
        loaded = self.view.apply(self.loaders[k](), int(self.row_starts[k]), overwrite=self.on_disk)
        if k < self.resident_blocks:
            self._entries[k] = loaded
        return loaded

    def _blocks(self) -> Iterator[tuple[Entries, Entries | None]]:
        """Each block in turn, the next one being read while this one is in use."""
        count = len(self.loaders)
        if count == 1 or len(self._entries) == count:
            yield from map(self._load, range(count))
            return
        with ThreadPoolExecutor(1, "r2rils-read") as reader:
            ahead = reader.submit(self._load, 0)
            for k in range(1, count):
                block, ahead = ahead.result(), reader.submit(self._load, k)
                yield block
            yield ahead.result()

    def _runs(self, entries: Entries, offset: int, token: str) -> Callable[..., Iterator[Any]]:
        """The block in runs of rows, each with its Gram roots: kept from the last pass, or built."""
        indptr, indices, values = entries

        def runs(V: np.ndarray, penalty: np.ndarray, lanes: int) -> Iterator[tuple[slice, Entries, Roots]]:
            step = max(1, ROOTS_AT_A_TIME // (lanes * V[0].nbytes))
            for start in range(0, len(indptr) - 1, step):
                pointers = indptr[start : start + step + 1]
                stop = start + len(pointers) - 1
                built_for, roots = self._roots.get(offset + start, ("", None))
                if roots is None or built_for != token:
                    slot = offset + start if offset + stop <= self.resident_rows else _SCRATCH
                    spent = self._roots.pop(slot, ("", None))[1]
                    roots = gram_roots(pointers, indices, V, penalty, lanes, spent)
                    self._roots[slot] = token, roots
                yield slice(start, stop), (pointers, indices, values), roots

        return runs


def _aligned(value: Any) -> Any:
    """Restore the kernels' layout, which an array loses on its way to a worker."""
    if isinstance(value, np.ndarray):
        return layout.padded(value, value.shape[1], value.dtype) if value.ndim == 2 else _plain(value)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_aligned, value))
    return value


@sizeof.register(Operand)
def _size_of_operand(operand: Operand) -> int:
    return int(operand.rows.nbytes + sizeof(operand.common))
