"""A function and its arguments, frozen as they are now, for the workers and for a replay.

A large array is taken out of the message as an ``Attachment``, which is named by its contents. So a worker
gets it once, for all its threads and for all the passes in a row that use it.
"""

from __future__ import annotations

import io
import math
import pickle
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from ..._folders.arrays import checksum
from ..._kernels import layout
from ..thin import Thin, whole

_ATTACHMENT_BYTES = 2**16

_opening = threading.Lock()


class Attachment:
    def __init__(self, contents: np.ndarray | Thin) -> None:
        self.contents = contents

    def opened(self) -> np.ndarray:
        """Whole and in the kernels' layout, both of which an array may lose on its way to a worker."""
        with _opening:
            array = whole(self.contents)
            if not array.flags.writeable or array.ctypes.data % layout.ALIGNMENT:
                array = _copy(array)
            self.contents = array
        return np.asarray(array)


@sizeof.register(Attachment)
def _size_of_attachment(attachment: Attachment) -> int:
    """Once it is opened."""
    if isinstance(contents := attachment.contents, Thin):
        return contents.length * contents.values.itemsize * math.prod(contents.values.shape[1:])
    return contents.nbytes


def frozen(value: Any) -> tuple[bytes, dict[str, np.ndarray]]:
    """The message, and its large arrays by name. These are not copied: see ``kept``."""
    file = io.BytesIO()
    writer = _Writer(file)
    writer.dump(value)
    return file.getvalue(), writer.arrays


def thawed(message: bytes, attachments: Mapping[str, Attachment]) -> Any:
    return _Reader(message, lambda name: attachments[name].opened()).load()


def kept(arrays: Mapping[str, np.ndarray], known: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Copies that no caller can alter. They are taken from ``known``, or added to it."""
    known.update({name: _copy(array) for name, array in arrays.items() if name not in known})
    return {name: known[name] for name in arrays}


def _copy(array: np.ndarray) -> np.ndarray:
    copy = layout.empty(array.shape, array.dtype)
    copy[...] = array
    return copy


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.arrays: dict[str, np.ndarray] = {}

    def persistent_id(self, item: Any) -> str | None:
        if type(item) is not np.ndarray or item.nbytes < _ATTACHMENT_BYTES:
            return None
        if not item.flags.c_contiguous or item.dtype.kind not in "biuf":
            return None
        name = f"{checksum(item.data)}-{item.dtype.str}-{item.shape}"
        self.arrays[name] = item
        return name


class _Reader(pickle.Unpickler):
    def __init__(self, pickled: bytes, array_named: Callable[[str], np.ndarray]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._array_named = array_named

    def persistent_load(self, name: Any) -> np.ndarray:
        return self._array_named(name)
