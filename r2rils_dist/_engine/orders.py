"""A worker's side of rows that stay there: make arrays from those at hand, block by block, and keep some.

Dask cannot hold these arrays for us. It would keep the task behind each, and all the tasks behind that, for
the whole fit. So they are a cache beside the shard, and the client knows how to fill it again.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .._folders.arrays import Record, read_array, write_array
from .._folders.place import Place
from .._kernels import layout
from .._runtime.blas import one_blas_thread
from .._runtime.heap import trim
from .._runtime.waiting import WorkerLost
from .messages import Attachment, Message
from .shard import BlockData, Shard, aligned
from .tree import Sums, tree_sum
from .work import PassResult

_KEEPER_SECONDS = 0.2

Held = dict[int, list[Any]]  # by an array's number, for each block: its rows, or a function that reads them


class Input(NamedTuple):
    """In a message, stands for one block's rows of an array."""

    number: int


class BlockNumber:
    """As an argument, stands for the block's place in the store."""


class Step(NamedTuple):
    """The message holds a function and its arguments. A ``width`` of None is a sum, which makes no array."""

    number: int  # of the array that it makes
    message: Message
    inputs: tuple[int, ...]
    width: int | None
    dtype: np.dtype
    sweeps: bool = False  # whether the function takes the block's entries, or else only its output
    as_stored: bool = False
    all_columns: bool = True


class Order(NamedTuple):
    """All that one shard is to do in one round."""

    steps: tuple[Step, ...]
    reports: bool  # whether the last step's sums are wanted
    keep: frozenset[int]
    save: Mapping[int, Place]  # block k goes to ``place / k``
    sources: Mapping[int, Sequence[Callable[[], np.ndarray]]]  # saved arrays that the shard does not have
    attachments: tuple[str, ...]  # the names of those that come with it
    columns: int = 0  # their number, if the shard is to tell which of them it has entries in


class Notes(NamedTuple):
    """What a shard tells beside its sums."""

    branch: int
    records: dict[int, dict[int, Record]]  # of what it saved, by array and block
    saving_seconds: float
    columns: np.ndarray | None  # one bit for each


def carry_out(shard: Shard, held: Held, order: Order, attachments: Mapping[str, Attachment]) -> PassResult:
    """The last of the sums is a list with the shard's ``Notes``."""
    if not shard.numbers:
        return PassResult(None, None)
    with one_blas_thread():
        run = _Run(shard, held, order, attachments)
        sums = tree_sum(map(run.block, range(len(shard.numbers)), run.entries()), len(shard.numbers))
    for number in held.keys() - order.keep:
        del held[number]
    columns = np.packbits(run.touched) if order.columns else None
    return PassResult((*(sums or ()), [Notes(shard.branch, run.records, run.seconds, columns)]), None)


class _Run:
    def __init__(self, shard: Shard, held: Held, order: Order, attachments: Mapping[str, Attachment]) -> None:
        self.shard, self.held, self.order = shard, held, order
        self.calls = [step.message.read(attachments) for step in order.steps]
        self.last_use = {
            number: k for k, step in enumerate(order.steps) for number in (step.number, *step.inputs)
        }
        for number in held.keys() - order.keep - self.last_use.keys():
            del held[number]
        held.update({number: list(loaders) for number, loaders in order.sources.items()})
        held.update({step.number: [None] * len(shard.numbers) for step in order.steps})
        if not held.keys() >= {*self.last_use, *order.save}:  # Dask has moved the shard away and back
            raise WorkerLost("a worker no longer has its rows")
        self.records: dict[int, dict[int, Record]] = {number: {} for number in order.save}
        self.seconds, self.touched = 0.0, np.zeros(order.columns, bool)

    def entries(self) -> Iterator[BlockData | None]:
        if any(step.sweeps for step in self.order.steps):
            return self.shard.blocks(any(step.as_stored for step in self.order.steps))
        return repeat(None)

    def block(self, k: int, entries: BlockData | None) -> Sums:
        sums = None
        for place, step in enumerate(self.order.steps):
            sums = self._apply(step, self.calls[place], k, entries)
            for number in {step.number, *step.inputs} - self.order.keep:
                if self.last_use[number] == place:
                    self.held[number][k] = None
        for part in (entries.entries, entries.held) if entries and self.order.columns else ():
            if part is not None:
                self.touched[part.indices] = True
        self._save(k)
        return sums if sums and self.order.reports else ()

    def _apply(self, step: Step, call: Any, k: int, entries: BlockData | None) -> Sums | None:
        function, args = call[0], [self._argument(arg, k, step.sweeps) for arg in call[1]]
        if step.width is None:
            return tuple(function(*args))
        height = int(self.shard.row_starts[k + 1] - self.shard.row_starts[k])
        out = self.held[step.number][k] = layout.empty((height, step.width), step.dtype)
        if step.sweeps and entries is not None:
            return tuple(function(entries._replace(out=out), *args))
        function(out, *args)
        return None

    def _argument(self, arg: Any, k: int, sweeps: bool) -> Any:
        if isinstance(arg, Input):
            return self._rows(arg.number, k)
        if isinstance(arg, BlockNumber):
            return self.shard.numbers[k]
        return aligned(arg) if sweeps else arg

    def _rows(self, number: int, k: int) -> np.ndarray:
        rows = self.held[number][k]
        if callable(rows):
            rows = aligned(rows())
            if k < self.shard.resident_rows:
                self.held[number][k] = rows
        return np.asarray(rows)

    def _save(self, k: int) -> None:
        began, block = time.monotonic(), self.shard.numbers[k]
        for number, folder in self.order.save.items():
            place = folder / str(block)
            record = self.records[number][block] = write_array(place, self._rows(number, k), durable=False)
            if k >= self.shard.resident_rows:
                self.held[number][k] = partial(read_array, place, record)
        self.seconds += time.monotonic() - began


_held: dict[Any, Held] = {}  # in this process, by the key under which Dask has the shard


def on_worker(shard: Shard, keyed: tuple[Any, Order], *attachments: Attachment) -> PassResult:
    key, order = keyed
    if key not in _held:
        from distributed import get_worker

        _held[key] = {}
        threading.Thread(target=_keep, args=(get_worker(), key), name="r2rils-keeper", daemon=True).start()
    return carry_out(shard, _held[key], order, dict(zip(order.attachments, attachments, strict=True)))


def _keep(worker: Any, key: Any) -> None:
    """The rows outlast a spill of their shard, but not its release, as when the client has been killed."""
    while key in worker.state.tasks and worker.status.name not in ("closing", "closed"):
        time.sleep(_KEEPER_SECONDS)
    del _held[key]
    trim()  # a worker that Dask has paused runs no task that would do it
