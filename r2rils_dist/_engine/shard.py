"""What one thread works on at a time: a subtree of blocks, and what the plan lets it keep between passes.

All that a shard keeps can be made again from the store and the pass's arguments, to the same bits. So a
task is in effect a pure function, and a lost or spilled shard costs only time.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .._kernels import layout
from .._kernels.entries import Entries
from .._kernels.gram import Roots, gram_roots
from .._runtime.blas import one_blas_thread
from .._runtime.heap import trim_above
from .._runtime.slices import row_slices
from .._store.matrix import Block, Matrix
from .column_sums import ColumnSums, spare_arrays
from .plan import Allowance
from .sizes import ROOTS_AT_A_TIME
from .tree import Sums, blocks_of, tree_sum
from .view import View, plain
from .work import Pass, PassResult, Slot

_SCRATCH = -1  # the slot of the roots that are not kept

Loaded = tuple[Entries, Entries | None, Block | None]
RootedSlices = Iterator[tuple[slice, Entries, Roots]]


class BlockData(NamedTuple):
    """One block, as a pass sees it."""

    entries: Entries
    held: Entries | None
    stored: Block | None  # if the pass asked for it
    first_row: int
    out: np.ndarray
    with_roots: Callable[[str, np.ndarray, np.ndarray, int], RootedSlices]  # see ``Shard._with_roots``
    scales: Callable[[], Any]  # of each training entry, under the view
    zeros: Callable[..., np.ndarray]  # for a sum over the columns; see ``ColumnSums.zeros``


class Shard:
    """``branch`` is the number of its subtree; see ``tree.py``. It keeps nothing until it is allowed to."""

    def __init__(self, matrix: Matrix, branch: int, view: View) -> None:
        self.branch, self.numbers = branch, blocks_of(branch, len(matrix.loaders))
        self.loaders = [matrix.loaders[k] for k in self.numbers]
        self.row_starts = np.array(matrix.row_starts[self.numbers.start : self.numbers.stop + 1])
        self.view, self.on_disk = view.of_rows(self.rows), matrix.location is not None
        self.resident_blocks = self.resident_rows = 0  # how many blocks keep their entries, and their rows
        self.resident_roots = 0  # how many rows keep their Gram roots
        self.comfortable_bytes = math.inf
        self.blocks_begun = 0  # in all passes
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.Lock()  # an abandoned task may still be running when the next one starts
        self._entries: dict[int, Loaded] = {}  # by the block's number in the store
        self._roots: dict[int, tuple[str, Roots]] = {}
        self._spare = spare_arrays()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    @property
    def rows(self) -> slice:
        return slice(int(self.row_starts[0]), int(self.row_starts[-1]))

    def allow(self, allowance: Allowance, before: int, earlier: Sequence[Shard] = ()) -> None:
        """Keep what a new plan allows, out of what this shard has and what ``earlier`` ones had.

        ``before`` counts the blocks of the process's other shards, so that shares round down only once.
        """
        self.resident_blocks, self.resident_rows = (
            int(share * (before + len(self.numbers))) - int(share * before)
            for share in (allowance.entries, allowance.rows)
        )
        self.resident_roots = int(allowance.roots * (self.rows.stop - self.rows.start))
        self.comfortable_bytes, kept = allowance.comfortable_bytes, self.numbers[: self.resident_blocks]
        with self._lock:
            self._entries = {
                k: block for shard in (self, *earlier) for k, block in shard._entries.items() if k in kept
            }
            self._roots = {}

    def run(self, work: Pass, operands: Sequence[Any], out: np.ndarray | None = None) -> PassResult:
        """One pass over the blocks. ``operands`` fill its slots, and are cut to this shard's rows."""
        starts = (self.row_starts - self.row_starts[0]).tolist()
        if out is None:
            out = layout.empty((starts[-1], work.out_width), self.view.dtype)
        by_rows = [isinstance(arg, Slot) and arg.by_rows for arg in work.args]
        args = [operands[arg.place] if isinstance(arg, Slot) else arg for arg in work.args]
        args = [arg if cut else aligned(arg) for arg, cut in zip(args, by_rows, strict=True)]

        def term(k: int, block: Any) -> Sums:
            rows = slice(starts[k], starts[k + 1])
            own = (plain(arg[rows]) if cut else arg for arg, cut in zip(args, by_rows, strict=True))
            return work.function(block._replace(out=out[rows]), *own)

        return PassResult(self.sum(term, as_stored=work.as_stored), out)

    def sum(
        self, term: Callable[[int, BlockData | None], Sums], *, entries: bool = True, as_stored: bool = False
    ) -> Sums:
        """The sum of ``term(k, block)`` over the shard's blocks. Without ``entries`` no block is read."""
        with self._lock, one_blas_thread():
            count = len(self.loaders)
            lender = ColumnSums(self._spare, count)
            blocks = self._block_data(as_stored, lender) if entries else repeat(None)

            def lent(k: int, block: BlockData | None) -> Sums:
                return lender.term(term(k, block), block)

            return lender.total(tree_sum(map(lent, range(count), blocks), count))

    def _block_data(self, as_stored: bool, lender: ColumnSums) -> Iterator[BlockData]:
        """Each block in turn, with nowhere to write."""
        for k, (entries, held, stored) in enumerate(self._blocks(as_stored)):
            trim_above(self.comfortable_bytes)
            self.blocks_begun += 1
            first = int(self.row_starts[k])
            offset = first - self.rows.start
            roots, scales = partial(self._with_roots, entries, offset), partial(self._scales, entries, offset)
            yield BlockData(entries, held, stored, first, np.empty((0, 0)), roots, scales, lender.zeros)

    def _scales(self, entries: Entries, offset: int) -> Any:
        return self.view.units_of(entries, slice(0, len(entries.values)), offset)[1]

    def _load(self, as_stored: bool, k: int) -> Loaded:
        if self.numbers[k] in self._entries and not as_stored:
            return self._entries[self.numbers[k]]
        block, first = self.loaders[k](), int(self.row_starts[k])
        entries, held = self.view.apply(block, first, first - self.rows.start, self.on_disk and not as_stored)
        if k < self.resident_blocks:
            self._entries[self.numbers[k]] = entries, held, None
        return entries, held, block if as_stored else None

    def _blocks(self, as_stored: bool) -> Iterator[Loaded]:
        """Each block in turn, the next one being read while this one is in use."""
        count, load = len(self.loaders), partial(self._load, as_stored)
        if count <= 1 or len(self._entries) == count:
            yield from map(load, range(count))
            return
        with ThreadPoolExecutor(1, "r2rils-read") as reader:
            ahead = reader.submit(load, 0)
            for k in range(1, count):
                block, ahead = ahead.result(), reader.submit(load, k)
                yield block
            yield ahead.result()

    def _with_roots(
        self, entries: Entries, offset: int, key: str, V: np.ndarray, penalty: np.ndarray, lanes: int
    ) -> RootedSlices:
        """The block in slices of rows, each with its Gram roots: kept from a pass with this key, or new."""
        for rows in row_slices(entries.rows, ROOTS_AT_A_TIME // (lanes * V[0].nbytes)):
            built_for, roots = self._roots.get(offset + rows.start, ("", None))
            if roots is None or built_for != key:
                slot = offset + rows.start if offset + rows.stop <= self.resident_roots else _SCRATCH
                spent = self._roots.pop(slot, ("", None))[1]
                roots = gram_roots(entries.of_rows(rows), V, penalty, lanes, spent)
                self._roots[slot] = key, roots
            yield rows, entries.of_rows(rows), roots


def allow_all(shards: Sequence[Shard], allowance: Allowance, earlier: Sequence[Shard] = ()) -> None:
    """For the shards of one process."""
    before = 0
    for shard in shards:
        shard.allow(allowance, before, earlier)
        before += len(shard.numbers)


def aligned(value: Any) -> Any:
    """Restore the kernels' layout, which an array loses on its way to a worker."""
    if isinstance(value, np.ndarray):
        return layout.padded(value, value.shape[1], value.dtype) if value.ndim == 2 else plain(value)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(aligned, value))
    return value
