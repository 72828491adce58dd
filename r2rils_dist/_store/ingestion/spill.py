"""Arrays that one stage of ingest leaves for the next: in memory up to an allowance, then on disk."""

from __future__ import annotations

import os
import tempfile
import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._folders.arrays import checksum
from ..._folders.claims import Claim, remove_if_abandoned
from ..._folders.folder import Options
from ..._folders.place import Place
from ..._runtime.settings import setting

ArrayLoader = Callable[[], np.ndarray]


class Scratch:
    """A temporary directory, made on first use. Those that killed jobs left beside it are removed then."""

    PREFIX = "r2rils-"

    def __init__(self, parent: Any = None, storage_options: Options = None) -> None:
        self._parent, self._options = parent, storage_options
        self._claim: Claim | None = None
        self._lock, self._process = threading.Lock(), os.getpid()

    def place(self) -> Place:
        with self._lock:
            if self._claim is None:
                chosen = self._parent or setting("temporary-directory")
                parent = Place.of(chosen or tempfile.gettempdir(), self._options)
                with suppress(InputError, NotADirectoryError):
                    for name in parent.names():
                        remove_if_abandoned(parent, name, prefix=self.PREFIX)
                self._claim = Claim(parent, self.PREFIX)
                if not chosen and self._claim.place.local:
                    os.chmod(self._claim.place.local, 0o700)
            return self._claim.place

    def remove(self) -> None:
        if self._claim is not None and os.getpid() == self._process:
            self._claim.place.remove()
            self._claim.release()


class InMemory:
    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self.arrays = list(arrays)
        self.size = sum(array.nbytes for array in arrays)

    def loader(self, k: int) -> ArrayLoader:
        return partial(np.asarray, self.arrays[k])


@dataclass(frozen=True)
class OnDisk:
    file: Place
    dtypes: tuple[np.dtype, ...]  # of each array, or one for all
    offsets: np.ndarray
    checksums: np.ndarray

    def loader(self, k: int) -> ArrayLoader:
        start, stop = self.offsets[k : k + 2].tolist()
        dtype = self.dtypes[k % len(self.dtypes)]
        return partial(_read, self.file, start, stop - start, dtype, int(self.checksums[k]))


Parcel = InMemory | OnDisk


def _read(file: Place, start: int, size: int, dtype: np.dtype, expected: int) -> np.ndarray:
    data = file.read(start, size) if size else np.empty(0, np.uint8)
    if data is None or int(checksum(data), 16) != expected:
        raise OSError(f"The temporary file {file} was removed or changed while in use. Run the job again.")
    return data.view(dtype)


class Spill:
    """Shared by threads. The copy that a worker gets has no allowance, and so writes everything."""

    def __init__(self, place: Place | Callable[[], Place], allowance: float = 0) -> None:
        self._place, self.allowance = place, allowance
        self._lock = threading.Lock()
        self.overflowed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Spill, (self.place,)

    @property
    def place(self) -> Place:
        return self._place if isinstance(self._place, Place) else self._place()

    def put(self, arrays: Sequence[np.ndarray]) -> Parcel:
        held = InMemory(arrays)
        with self._lock:
            if held.size <= self.allowance:
                self.allowance -= held.size
                return held
            self.overflowed = True
        data = [array.view(np.uint8) for array in arrays]
        file = self.place / uuid.uuid4().hex
        file.write(data)
        dtypes = tuple(array.dtype for array in arrays)
        return OnDisk(
            file,
            dtypes[:1] if len(set(dtypes)) == 1 else dtypes,
            np.cumsum([0, *map(len, data)]),
            np.array([int(checksum(part), 16) for part in data], np.uint64),
        )

    def discard(self, parcel: Parcel) -> None:
        if isinstance(parcel, OnDisk):
            parcel.file.remove()
        else:
            parcel.arrays.clear()
            with self._lock:
                self.allowance += parcel.size
