"""The arrays of a saved model. A large one is kept in pieces, and read as it is needed.

NAME            the whole array; or else
NAME_starts     piece K holds the lines NAME_starts[K] to NAME_starts[K + 1]
NAME_K          that piece
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..._folders.folder import ArrayReader, Folder, expecting_format
from ..._folders.place import Place
from ..._folders.tall import Tall, in_pieces
from ..._folders.writer import FolderWriter

WHOLE_BYTES = 64 << 20  # the most in an array that is written in one piece, or held after loading
PIECE_BYTES = 8 << 20


def write_array(writer: FolderWriter, name: str, array: Any) -> None:
    if not isinstance(array, Tall):
        if array.nbytes <= WHOLE_BYTES:
            writer.write(name, array)
            return
        array = in_pieces(array, PIECE_BYTES)
    names = [f"{name}_{k}" for k in range(len(array.starts) - 1)]
    records = array.write_pieces([writer.place / each for each in names], writer.durable)
    for each, record in zip(names, records, strict=True):
        writer.add(each, record)
    writer.write(f"{name}_starts", array.starts)


def read_array(folder: Folder, name: str, below: int | None = None) -> Any:
    """An array, a ``Tall`` one, or None if the folder has no such array. Its numbers must lie ``below``."""
    if name in folder:
        return _checked(folder.reader(name), folder.manifest, below)
    if f"{name}_starts" not in folder:
        return None
    starts = folder.read(f"{name}_starts")
    readers = [folder.reader(f"{name}_{k}") for k in range(len(starts) - 1)]
    row, dtype = readers[0].record["shape"][1:], readers[0].record["dtype"]
    expected = [([height, *row], dtype) for height in np.diff(starts).tolist()]
    if starts[0] != 0 or [(r.record["shape"], r.record["dtype"]) for r in readers] != expected:
        raise ValueError("the pieces do not cover the lines")
    array = _Saved(starts, readers, folder, below)
    return array if array.nbytes > WHOLE_BYTES else np.asarray(array)


def _checked(reader: ArrayReader, manifest: Place, below: int | None) -> np.ndarray:
    array = reader()
    with expecting_format(manifest):
        if not np.isfinite(array).all():
            raise ValueError("a number is not finite")
        if below is not None and array.max(initial=0) >= below:  # the kernels check no bounds
            raise ValueError("a position does not exist")
    return array


class _Saved(Tall):
    """Pairs in random order touch every piece in every batch, so a local piece is read whole only once.

    That reading verifies it. Afterwards its file is mapped for the moment that some rows are taken.
    """

    def __init__(
        self, starts: np.ndarray, readers: list[ArrayReader], folder: Folder, below: int | None
    ) -> None:
        record = readers[0].record
        loaders = [partial(_checked, reader, folder.manifest, below) for reader in readers]
        super().__init__(starts, loaders, tuple(record["shape"][1:]), record["dtype"])
        self.folder, self._readers = folder.root.url, readers
        self._verified = np.zeros(len(readers), bool)

    def _take_from(self, k: int, rows: np.ndarray) -> np.ndarray:
        reader = self._readers[k]
        file = (reader.root / reader.generation / reader.name / ("c" + "/0" * self.ndim)).local
        if file is None:
            return super()._take_from(k, rows)
        if self._verified[k]:
            with suppress(OSError, ValueError):  # the loader says what has become of the file
                shape = tuple(reader.record["shape"])
                return np.asarray(np.memmap(file, self.dtype.newbyteorder("<"), "r", shape=shape))[rows]
        piece = self.loaders[k]()
        self._verified[k] = True
        return piece[rows]
