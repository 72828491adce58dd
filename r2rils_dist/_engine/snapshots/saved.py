"""Arrays in a temporary folder, as one Zarr array for each block."""

from __future__ import annotations

import errno
import logging
import os
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Context
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..._errors import ClusterError, DamagedError, InputError, StorageError
from ..._folders.arrays import METADATA, Record, read_array, write_array
from ..._folders.folder import Options, group
from ..._folders.local import link_files
from ..._folders.place import Place
from ..._folders.tall import Tall
from ..._folders.visible import blind_worker
from ..._runtime.parallel import ordered_map
from ..._runtime.probe import probed_workers
from ..._runtime.scheduler import in_background
from ..._store.ingestion.spill import Scratch

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.engine")

T = TypeVar("T")

_RESTARTS = 2
_CURE = "Name a scratch folder that has room and is left alone (--scratch, or Dask's temporary-directory)"


class ScratchLost(StorageError):
    """A temporary file has gone, and nobody has a copy. The fit must go back to its checkpoint."""


def scratch_lost(problem: str) -> ScratchLost:
    return ScratchLost(errno.EIO, f"{problem} {_CURE}, and run the job again.")


def despite_lost_scratch(fit: Callable[[], T]) -> T:
    """``fit()``, begun again if it loses its temporary files. It gives the same bits each time."""
    for _ in range(_RESTARTS):
        try:
            return fit()
        except ScratchLost as error:
            problem = str(error).partition(f" {_CURE}")[0]
            log.warning("%s The fit goes back to its checkpoint, or else to its start.", problem)
    return fit()


def read_piece(place: Place, record: Record) -> np.ndarray:
    try:
        return read_array(place, record)
    except DamagedError:
        raise scratch_lost(f"The temporary array {place} was removed or changed while in use.") from None


class Snapshots:
    """The folder goes when this object and all its arrays have gone, or else with the next job beside it."""

    def __init__(
        self, parent: Any = None, storage_options: Options = None, client: Client | None = None
    ) -> None:
        scratch = Scratch(parent, storage_options)
        self.parent, self.place, self._numbers = parent, scratch.place(), count()
        self.is_lost = False
        self.arrays: weakref.WeakSet[Saved] = weakref.WeakSet()
        self._client = None if client is None else weakref.ref(client)
        self._blind: set[str] = set()  # the folders that the workers were found not to see
        weakref.finalize(self, scratch.remove)
        self.mark.write([group({})])

    @property
    def mark(self) -> Place:
        """The folder's oldest file, so whatever clears the folder takes it."""
        return self.place / METADATA

    def new_place(self) -> Place:
        return self.place / f"rows-{next(self._numbers)}"

    def write(self, array: Tall) -> Saved:
        """From this process, a piece at a time."""
        place = self.new_place()
        try:
            records = array.write_pieces([place / str(k) for k in range(len(array.loaders))], durable=False)
        except (InputError, OSError):
            place.remove()
            raise
        return Saved(self, place, array.starts, records)

    def copy(self, jobs: list[tuple[Place, Record, Place]], durable: bool) -> list[Record]:
        """On the workers, if any are free and they see where the copies go."""
        client, target = None if self._client is None else self._client(), jobs[0][2]
        if client is not None and target.url not in self._blind:
            with suppress(ClusterError, ScratchLost):
                if any(not status.holdup for status in probed_workers(client).workers.values()):
                    if not blind_worker(target.beside(METADATA), client, write=True):
                        return list(ordered_map(_copy, jobs, client, label="save-rows", shared=(durable,)))
                    self._blind.add(target.url)
        return [_copy(job, durable) for job in jobs]


class ClientMemory(Snapshots):
    """Stands in for a folder when none is left: the workers send the client what they would have written."""

    def __init__(self) -> None:
        self.is_lost, self.arrays = False, weakref.WeakSet()

    def new_place(self) -> Place:
        raise scratch_lost("No folder that the workers share takes any more files.")

    def write(self, array: Tall) -> Saved:
        return Saved(self, None, array.starts, [np.array(piece) for piece in array.pieces()])


class Saved(Tall):
    """Its files last as long as it does. ``pieces`` are their records, or arrays if there is no ``place``."""

    def __init__(
        self, folder: Snapshots, place: Place | None, starts: np.ndarray, pieces: Sequence[Any]
    ) -> None:
        self._snapshots = folder
        if place is None:
            self._files = []
            super().__init__(
                starts, [partial(np.array, each) for each in pieces], pieces[0].shape[1:], pieces[0].dtype
            )
        else:
            self._files = [(place / str(k), record) for k, record in enumerate(pieces)]
            loaders = [partial(read_piece, *file) for file in self._files]
            super().__init__(starts, loaders, tuple(pieces[0]["shape"][1:]), pieces[0]["dtype"])
            weakref.finalize(self, _remove, place, os.getpid()).atexit = False
        self._kept: list[Any] = []
        folder.arrays.add(self)

    @property
    def is_lost(self) -> bool:
        return self._snapshots.is_lost

    def become(self, copy: Saved) -> Saved:
        """Be read from the files of ``copy`` from now on. A worker may still be reading the old ones."""
        self._kept += [self._snapshots, copy]
        self._snapshots.arrays.discard(self)
        copy._snapshots.arrays.discard(copy)
        self._snapshots, self._files, self.loaders = copy._snapshots, copy._files, copy.loaders
        self._snapshots.arrays.add(self)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Tall, (self.starts, self.loaders, self.shape[1:], self.dtype)

    def write_pieces(self, places: Sequence[Place], durable: bool) -> list[Record]:
        if not self._files:
            return super().write_pieces(places, durable)
        jobs = [(*file, place) for file, place in zip(self._files, places, strict=True)]
        if all(_linked(*job, durable) for job in jobs):
            return [record for _, record in self._files]
        return Context().run(self._snapshots.copy, jobs, durable)  # a stop waits for its checkpoint


def _linked(source: Place, record: Record, target: Place, durable: bool) -> bool:
    """Within one file system a second name for each file will do, since none is ever altered."""
    if not (source.local and target.local and link_files(source.local, record["files"], target.local)):
        return False
    for folder, _, files in os.walk(target.local, topdown=False) if durable else ():
        for path in (*(os.path.join(folder, name) for name in files), folder):
            Place(path).flush()
    return True


def _copy(job: tuple[Place, Record, Place], durable: bool) -> Record:
    return write_array(job[2], read_piece(*job[:2]), durable=durable)


def _remove(place: Place, owner: int) -> None:
    """The garbage collector may call this within the event loop that a remote file system needs."""
    if os.getpid() == owner:
        place.remove() if place.local else in_background(place.remove)
