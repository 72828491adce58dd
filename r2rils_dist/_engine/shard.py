"""What one task works on: a run of blocks, and whatever the memory plan lets it keep between passes.

All that a shard keeps can be made again from the store and the pass's arguments, to the same bits. So a
task is in effect a pure function, and a lost or spilled shard costs only time.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._kernels import layout
from .._kernels.entries import Entries
from .._kernels.gram import Roots, gram_roots
from .._runtime.blas import one_blas_thread
from .._runtime.heap import trim_above
from .._store.matrix import Block, Matrix
from .plan import Plan
from .sizes import ROOTS_AT_A_TIME
from .tree import Sums, subtrees, tree_sum
from .view import View, plain
from .work import Pass, PassResult, Slot

_SCRATCH = -1  # the slot of the roots that are not kept

Loaded = tuple[Entries, Entries | None, Block | None]
Runs = Iterator[tuple[slice, Entries, Roots]]


class BlockData(NamedTuple):
    """One block, as a pass sees it."""

    entries: Entries
    held: Entries | None
    stored: Block | None  # if the pass asked for it
    first_row: int
    out: np.ndarray
    runs: Callable[[str, np.ndarray, np.ndarray, int], Runs]  # (key, V, penalty, lanes); see Shard._runs
    scales: Callable[[], Any]  # of each training entry, under the view


class Shard:
    """``branch`` is the number of its subtree; see ``tree.py``."""

    def __init__(self, matrix: Matrix, blocks: range, view: View, plan: Plan, branch: int = 1) -> None:
        self.numbers, self.branch = blocks, branch
        self.loaders = [matrix.loaders[k] for k in blocks]
        self.row_starts = np.array(matrix.row_starts[blocks.start : blocks.stop + 1])
        self.view, self.on_disk = view.of_rows(self.rows), matrix.location is not None
        self.resident_blocks = int(plan.resident_entries * len(blocks))
        self.resident_rows = int(plan.resident_rows * len(blocks))  # counted in blocks
        self.resident_roots = int(plan.resident_roots * (self.rows.stop - self.rows.start))
        self.easy = plan.easy
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.Lock()  # an abandoned task may still be running when the next one starts
        self._entries: dict[int, Loaded] = {}
        self._roots: dict[int, tuple[str, Roots]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    @property
    def rows(self) -> slice:
        return slice(int(self.row_starts[0]), int(self.row_starts[-1]))

    def run(self, work: Pass, operands: Sequence[Any], out: np.ndarray | None = None) -> PassResult:
        """One pass over the blocks. ``operands`` fill its slots, and are cut to this shard's rows."""
        starts = (self.row_starts - self.row_starts[0]).tolist()
        if out is None:
            out = layout.empty((starts[-1], work.out_width), self.view.dtype)
        by_rows = [isinstance(arg, Slot) and arg.by_rows for arg in work.args]
        args = [operands[arg.place] if isinstance(arg, Slot) else arg for arg in work.args]
        args = [arg if cut else aligned(arg) for arg, cut in zip(args, by_rows, strict=True)]

        def term(block: BlockData, start: int, stop: int) -> Sums:
            own = (plain(arg[start:stop]) if cut else arg for arg, cut in zip(args, by_rows, strict=True))
            return work.function(block._replace(out=out[start:stop]), *own)

        with self._lock, one_blas_thread():
            terms = map(term, self.blocks(work.as_stored), starts, starts[1:])
            return PassResult(tree_sum(terms, len(self.loaders)), out)

    def blocks(self, as_stored: bool) -> Iterator[BlockData]:
        """Each block in turn, with nowhere to write."""
        for k, (entries, held, stored) in enumerate(self._blocks(as_stored)):
            trim_above(self.easy)
            first = int(self.row_starts[k])
            runs, scales = (partial(f, entries, first - self.rows.start) for f in (self._runs, self._scales))
            yield BlockData(entries, held, stored, first, np.empty((0, 0)), runs, scales)

    def _scales(self, entries: Entries, offset: int) -> Any:
        return self.view.units_of(entries, slice(0, len(entries.values)), offset)[1]

    def _load(self, as_stored: bool, k: int) -> Loaded:
        if k in self._entries and not as_stored:
            return self._entries[k]
        block, first = self.loaders[k](), int(self.row_starts[k])
        entries, held = self.view.apply(block, first, first - self.rows.start, self.on_disk and not as_stored)
        if k < self.resident_blocks:
            self._entries[k] = entries, held, None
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

    def _runs(
        self, entries: Entries, offset: int, key: str, V: np.ndarray, penalty: np.ndarray, lanes: int
    ) -> Runs:
        """The block in runs of rows, each with its Gram roots: kept from a pass with this key, or built."""
        step = max(1, ROOTS_AT_A_TIME // (lanes * V[0].nbytes))
        for start in range(0, entries.rows, step):
            rows = slice(start, min(start + step, entries.rows))
            built_for, roots = self._roots.get(offset + start, ("", None))
            if roots is None or built_for != key:
                slot = offset + start if offset + rows.stop <= self.resident_roots else _SCRATCH
                spent = self._roots.pop(slot, ("", None))[1]
                roots = gram_roots(entries.of_rows(rows), V, penalty, lanes, spent)
                self._roots[slot] = key, roots
            yield rows, entries.of_rows(rows), roots


def shards_of(matrix: Matrix, view: View, plan: Plan) -> list[Shard]:
    groups = subtrees(len(matrix.loaders), plan.threads)
    return [Shard(matrix, blocks, view, plan, len(groups) + i) for i, blocks in enumerate(groups)]


def aligned(value: Any) -> Any:
    """Restore the kernels' layout, which an array loses on its way to a worker."""
    if isinstance(value, np.ndarray):
        return layout.padded(value, value.shape[1], value.dtype) if value.ndim == 2 else plain(value)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(aligned, value))
    return value
