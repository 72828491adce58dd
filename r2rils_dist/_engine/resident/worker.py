"""A worker's side of rows that stay there: make arrays from those at hand, block by block, and keep some.

Dask cannot hold these arrays for us. It would keep the task behind each, and all the tasks behind that, for
the whole fit. So they are a cache beside the worker's share, and the client knows how to fill it again.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._folders.arrays import write_array
from ..._folders.place import Place
from ..._kernels import layout
from ..._runtime.heap import trim
from ..._runtime.waiting import WorkerLost
from ..cluster.share import Share
from ..graph import Part
from ..shard import BlockData, Shard, aligned
from ..snapshots import read_piece
from ..tree import Sums
from ..work import BlockNumber
from .messages import Attachment, thawed

_KEEPER_SECONDS = 0.2

Held = dict[int, list[Any]]  # by an array's number, for each block: its rows, or a function that reads them
Sources = Mapping[int, Mapping[int, Callable[[], np.ndarray]]]  # such functions, by array and block


class Input(NamedTuple):
    """In a message, stands for one block's rows of an array."""

    number: int


class Step(NamedTuple):
    """One map, sum or pass. A ``width`` of None is a sum, which makes no array."""

    number: int  # of the array that it makes
    message: bytes  # a function and its arguments
    inputs: tuple[int, ...]
    width: int | None
    dtype: np.dtype
    sweeps: bool = False  # whether the function takes the block's entries, or else only its output
    as_stored: bool = False
    all_columns: bool = True


class Request(NamedTuple):
    """All that the workers are to do in one round of tasks."""

    steps: tuple[Step, ...]
    reports: bool  # whether the last step's sums are wanted
    keep: frozenset[int]
    save: Mapping[int, Place | None]  # block k goes to ``place / k``, or else into the reply
    attachments: tuple[str, ...] = ()  # the names of those that come with it
    columns: int = 0  # their number, if each worker is to tell which of them it has entries in


@dataclass
class Reply:
    """What a worker tells beside its sums."""

    worker: str = ""
    saved: dict[tuple[int, int], Any] = field(default_factory=dict)  # by array and block: a record, or rows
    saving_seconds: float = 0.0  # of all its threads
    failure: str | None = None  # why it could not save; it then keeps the rows
    columns: np.ndarray | None = None  # one mark for each


def carry_out(
    shard: Shard,
    held: Held,
    request: Request,
    sources: Sources,
    attachments: Mapping[str, Attachment],
    reply: Reply,
) -> Sums:
    """``sources`` are the saved arrays that the shard does not have."""
    work, steps = _ShardWork(shard, held, request, attachments, reply), request.steps
    for number in held.keys() - request.keep - work.last_use.keys():
        del held[number]
    held.update({number: [loaders[k] for k in shard.numbers] for number, loaders in sources.items()})
    held.update({step.number: [None] * len(shard.numbers) for step in steps})
    if not held.keys() >= {*work.last_use, *request.save}:  # Dask has moved the share away and back
        raise WorkerLost("a worker no longer has its rows")
    sweeps, as_stored = any(step.sweeps for step in steps), any(step.as_stored for step in steps)
    sums = shard.sum(work.block, entries=sweeps, as_stored=as_stored)
    for number in held.keys() - request.keep:
        del held[number]
    return sums


class _ShardWork:
    def __init__(
        self, shard: Shard, held: Held, request: Request, attachments: Mapping[str, Attachment], reply: Reply
    ) -> None:
        self.shard, self.held, self.request, self.reply = shard, held, request, reply
        self.calls = [thawed(step.message, attachments) for step in request.steps]
        self.last_use = {
            number: k for k, step in enumerate(request.steps) for number in (step.number, *step.inputs)
        }

    def block(self, k: int, entries: BlockData | None) -> Sums:
        sums, request = None, self.request
        for place, step in enumerate(request.steps):
            sums = self._apply(step, self.calls[place], k, entries)
            for number in {step.number, *step.inputs} - request.keep:
                if self.last_use[number] == place:
                    self.held[number][k] = None
        if entries and self.reply.columns is not None:
            for part in filter(None, (entries.entries, entries.held)):
                self.reply.columns[part.indices] = True
        for number in request.keep & self.held.keys() if k < self.shard.resident_rows else ():
            self._rows(number, k)  # so that they outlive the folder
        self._save(k)
        return sums if sums and request.reports else ()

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
        began, block, reply = time.monotonic(), self.shard.numbers[k], self.reply
        for number, folder in self.request.save.items() if reply.failure is None else ():
            rows = self._rows(number, k)
            if folder is None:
                reply.saved[number, block] = rows
                continue
            try:
                record = reply.saved[number, block] = write_array(folder / str(block), rows, durable=False)
            except (InputError, OSError) as error:
                reply.failure = getattr(error, "strerror", None) or str(error)
                break
            if k >= self.shard.resident_rows:
                self.held[number][k] = partial(read_piece, folder / str(block), record)
        reply.saving_seconds += time.monotonic() - began


_held: dict[
    Any, list[Held]
] = {}  # in this process, for each shard, by the key under which Dask has the share


def on_worker(share: Share, key: Any, request: Request, sources: Sources, *attachments: Attachment) -> Part:
    if key not in _held:
        from distributed import get_worker

        _held[key] = [{} for _ in share.shards]
        threading.Thread(target=_keep, args=(get_worker(), key), name="r2rils-keeper", daemon=True).start()
    held, named = _held[key], dict(zip(request.attachments, attachments, strict=True))
    reply = Reply(share.worker, columns=np.zeros(request.columns, bool) if request.columns else None)
    part = share.sum(lambda k, shard: carry_out(shard, held[k], request, sources, named, reply))
    reply.columns = None if reply.columns is None else np.packbits(reply.columns)
    return part._replace(notes=(*part.notes, reply))


def _keep(worker: Any, key: Any) -> None:
    """The rows outlast a spill of their share, but not its release, as when the client has been killed."""
    while key in worker.state.tasks and worker.status.name not in ("closing", "closed"):
        time.sleep(_KEEPER_SECONDS)
    del _held[key]
    trim()  # a worker that Dask has paused runs no task that would do it
