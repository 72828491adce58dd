"""Compute a lazy result into its files, on threads or on a cluster."""

from __future__ import annotations

import math
import shutil
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from ..._errors import InputError
from ..._folders.place import Place
from ..._readers.files.streams import File
from ..._runtime.activity import activity
from ..._runtime.heap import trim_above
from ..._runtime.machine import local_threads
from ..._runtime.waiting import wait_for_workers
from ..._store.visible import blind_worker
from ..tiles import TILE_CELLS, Chunks, is_lazy, tiling

_THREAD_BYTES = 160 * TILE_CELLS
_LOOK_SECONDS = 1.0


@dataclass(frozen=True)
class Site:
    """Where the work runs, and where it may put temporary files."""

    client: Any  # False for this machine's threads
    memory: int
    scratch: Callable[[], Place]

    def on_disk(self, file: File, place: Place) -> str:
        """The path of the file, or of a copy if it is remote, compressed or a pipe."""
        if place.local and file.codec is None and Path(place.local).is_file():
            return place.local
        path = self.temporary()
        with file.open() as stream, open(path, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        return path

    def temporary(self) -> str:
        if (folder := self.scratch().local) is None:
            raise InputError(
                "fill needs a folder on a file system for its temporary files. Give it as --scratch."
            )
        return str(Path(folder, uuid.uuid4().hex))

    def check_visible(self, file: Place, write: bool = False) -> None:
        """A worker would read a Zarr folder that it cannot see as empty, and write one on its own disk."""
        if self.client and (blind := blind_worker(file, self.client, write)):
            raise InputError(
                f"The workers cannot see {file}. {blind} Keep the input, the output and --scratch on a file "
                "system that all workers share."
            )

    def check_writable(self, folder: Path) -> None:
        if self.client:
            (probe := Place.of(folder) / f"probe-{uuid.uuid4().hex}").write([b"probe"])
            self.check_visible(probe, write=True)
            probe.remove()

    def compute(self, work: Any, here: bool = False) -> None:
        import dask

        if not self.client or here:
            threads = min(local_threads(), max(self.memory // _THREAD_BYTES, 1))
            with activity("writing"):
                dask.compute(work, scheduler="threads", num_workers=threads)
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it holds the factors
            futures = self.client.compute(list(work) if isinstance(work, tuple | list) else [work])
        try:
            with activity("writing"):
                for future in futures:
                    self._wait(future)
        finally:
            with suppress(OSError):
                self.client.cancel(futures)

    def _wait(self, future: Any) -> None:
        """Dask itself repeats the tasks of a lost worker, but would wait for ever if none were left."""
        looked = time.monotonic()
        while future.status in ("pending", "lost"):
            time.sleep(0.02)
            if time.monotonic() > looked + _LOOK_SECONDS:
                workers = list(wait_for_workers(self.client))
                with suppress(OSError, TimeoutError):
                    self.client.run(_trim, workers=workers, on_error="ignore", callback_timeout=10)
                looked = time.monotonic()
        future.result()

    def to_zarr(self, arrays: list[Any], paths: list[Any], likes: list[dict[str, Any]]) -> list[Any]:
        """One task writes each stored chunk or shard, whole."""
        import dask.array as da
        import zarr

        targets = [
            zarr.create_array(str(path), shape=array.shape, dtype=array.dtype, **like)
            for array, path, like in zip(arrays, paths, likes, strict=True)
        ]
        if is_lazy(arrays[0]):
            for path in paths:
                self.check_writable(Path(path).parent)
        sources = [
            da.asarray(a).rechunk(task_chunks(a.shape, z.shards or z.chunks))
            for a, z in zip(arrays, targets, strict=True)
        ]
        writes = da.store(sources, cast(Any, targets), lock=False, compute=False)
        self.compute(writes, here=not is_lazy(arrays[0]))
        return targets

    def fetched(self, arrays: list[Any]) -> list[Any]:
        """For a single file, which only this process can write: a cluster first leaves the result in Zarr."""
        if not (self.client and is_lazy(arrays[0])):
            return arrays
        import dask.array as da

        likes = [{"chunks": array.chunksize, "compressors": None} for array in arrays]
        return [
            da.from_zarr(each) for each in self.to_zarr(arrays, [self.temporary() for _ in arrays], likes)
        ]


def _trim(dask_worker: Any) -> None:
    """Tiles leave holes in the heap, for which Dask would pause a worker and never resume it."""
    trim_above(0.6 * (dask_worker.memory_manager.memory_limit or math.inf))


def task_chunks(shape: tuple[int, ...], unit: tuple[int, ...] | None) -> Chunks:
    """Chunks for Dask that are made of whole stored ones."""
    from dask.array.core import normalize_chunks

    stored = None if unit is None else normalize_chunks(tuple(unit), shape)
    if unit is not None and math.prod(unit) > TILE_CELLS // 2:
        return tuple(stored or ())
    return tiling(shape, [0] * len(shape), TILE_CELLS, stored)
