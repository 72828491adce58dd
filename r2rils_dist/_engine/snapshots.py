"""Row arrays in a temporary folder that the client and the workers share: one Zarr array for each block."""

from __future__ import annotations

import os
import re
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from contextvars import Context
from dataclasses import replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import ClusterError, InputError
from .._folders.arrays import METADATA, Record, read_array, write_array
from .._folders.folder import Options, group
from .._folders.place import Place
from .._folders.tall import Tall
from .._runtime.parallel import ordered_map
from .._runtime.probe import usable_workers
from .._runtime.scheduler import in_background
from .._store.contents import BlockLoader
from .._store.ingestion.spill import Scratch
from .._store.matrix import Matrix
from .._store.visible import blind_worker

if TYPE_CHECKING:
    from distributed import Client


class Snapshots:
    """The folder goes when this object and all its arrays have gone, or else with the next job beside it."""

    def __init__(
        self, parent: Any = None, storage_options: Options = None, client: Client | None = None
    ) -> None:
        scratch = Scratch(parent, storage_options)
        self.place, self._numbers = scratch.place(), count()
        self._client = None if client is None else weakref.ref(client)
        self._blind: set[str] = set()  # the folders that the workers were found not to see
        weakref.finalize(self, scratch.remove)

    def new_place(self) -> Place:
        return self.place / f"rows-{next(self._numbers)}"

    def write(self, array: Tall) -> Saved:
        """From this process, a piece at a time."""
        place = self.new_place()
        records = array.write_pieces([place / str(k) for k in range(len(array.loaders))], durable=False)
        return Saved(self, place, array.starts, records)

    def copy(self, jobs: list[tuple[Place, Record, Place]], durable: bool) -> list[Record]:
        """On the workers, if there still are any and they see where the copies go."""
        client, target = None if self._client is None else self._client(), jobs[0][2]
        if client is not None and target.url not in self._blind:
            with suppress(ClusterError):
                mark = replace(target, inside=target.inside.rpartition("/")[0]) / METADATA
                if usable_workers(client) and not blind_worker(mark, client, write=True):
                    return list(ordered_map(_copy, jobs, client, label="save", shared=(durable,)))
                self._blind.add(target.url)
        return [_copy(job, durable) for job in jobs]


class Folders(NamedTuple):
    """Those that the user has named."""

    scratch: Any = None
    checkpoint: Any = None
    storage_options: Options = None


def shared_snapshots(client: Client, matrix: Matrix, folders: Folders) -> Snapshots | str:
    """In the first place that every worker can use; or else why there are none.

    That is the scratch folder, by default the temporary one; then beside the checkpoint or the store.
    """
    loader, options, problem = matrix.loaders[0], folders.storage_options, ""
    neighbours = [] if folders.checkpoint is None else [Place.of(folders.checkpoint, options)]
    neighbours += [loader.indptr.root] if isinstance(loader, BlockLoader) else []
    for parent in (folders.scratch, *filter(None, map(_parent, neighbours))):
        try:
            snapshots = Snapshots(parent, options, client)
            (snapshots.place / METADATA).write([group({})])
        except (InputError, OSError) as error:
            problem = problem or getattr(error, "strerror", None) or str(error)
            continue
        if not (blind := blind_worker(snapshots.place / METADATA, client, write=True)):
            return snapshots
        problem = problem or f"{snapshots.place}: {blind}"
    cure = "name one with --scratch or Dask's setting temporary-directory"
    return f"the workers share no folder for snapshots ({problem.rstrip('.')}); {cure}"


def _parent(place: Place) -> Place | None:
    """None for a bucket, and for a URL with a query or a chain."""
    if place.local:
        return Place(os.path.dirname(place.local))
    plain = re.fullmatch(r"[\w+.-]+://[^/?]+/(?!.*::)[^?]+", place.url + place.inside)
    return plain and Place(plain[0].rpartition("/")[0], place.options)


class Saved(Tall):
    """Its files last as long as it does."""

    def __init__(
        self, folder: Snapshots, place: Place, starts: np.ndarray, records: Sequence[Record]
    ) -> None:
        self._files = [(place / str(k), record) for k, record in enumerate(records)]
        loaders = [partial(read_array, *file) for file in self._files]
        super().__init__(starts, loaders, tuple(records[0]["shape"][1:]), records[0]["dtype"])
        self._snapshots = folder
        weakref.finalize(self, _remove, place, os.getpid()).atexit = False

    @classmethod
    def of(
        cls, folder: Snapshots, place: Place, starts: np.ndarray, parts: list[Mapping[int, Record]]
    ) -> Saved:
        """From the records of each shard's blocks."""
        records = {k: record for part in parts for k, record in part.items()}
        return cls(folder, place, starts, [records[k] for k in range(len(starts) - 1)])

    def __reduce__(self) -> tuple[Any, ...]:
        return Tall, (self.starts, self.loaders, self.shape[1:], self.dtype)

    def write_pieces(self, places: Sequence[Place], durable: bool) -> list[Record]:
        jobs = [(*file, place) for file, place in zip(self._files, places, strict=True)]
        if all(_linked(*job, durable) for job in jobs):
            return [record for _, record in self._files]
        return Context().run(self._snapshots.copy, jobs, durable)  # a stop waits for its checkpoint


def _linked(source: Place, record: Record, target: Place, durable: bool) -> bool:
    """Within one file system a second name for each file will do, since none is ever altered."""
    if not (source.local and target.local):
        return False
    try:
        for key in record["files"]:
            os.makedirs(os.path.dirname(os.path.join(target.local, key)), exist_ok=True)
            os.link(os.path.join(source.local, key), os.path.join(target.local, key))
    except OSError:
        target.remove()
        return False
    for folder, _, files in os.walk(target.local, topdown=False) if durable else ():
        for path in (*(os.path.join(folder, name) for name in files), folder):
            Place(path).flush()
    return True


def _copy(job: tuple[Place, Record, Place], durable: bool) -> Record:
    return write_array(job[2], read_array(*job[:2]), durable=durable)


def _remove(place: Place, owner: int) -> None:
    """The garbage collector may call this within the event loop that a remote file system needs."""
    if os.getpid() == owner:
        place.remove() if place.local else in_background(place.remove)
