"""NumPy's .npy files and SciPy's sparse .npz files, read piece by piece and never unpickled."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from ..._errors import InputError
from ..entries import BATCH_ENTRIES
from ..faults import reading
from ..objects.arrays import Cells, check_indices, check_real, warn_of_triplets
from ..objects.kinds import is_table
from ..objects.sparse import expanded, open_sparse
from ..options import ReadOptions
from ..source import Batch, Source
from ..tables.preview import PREVIEW_LINES
from ..tables.typed import TablePlan, in_use, plan_table, preview_of
from .listing import Archive
from .streams import File

TABLE_RECORDS = 1 << 16
_MAX_TABLE_COLUMNS = 256
_MAX_HEADER_BYTES = 1 << 20


@dataclass(frozen=True)
class StoredArray:
    """An array in a .npy file, of which only the header has been read."""

    file: File
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    @classmethod
    def of(cls, file: File) -> StoredArray:
        with file.open() as stream, reading(file.name):
            array = cls(file, *_read_header(stream))
        if array.dtype.hasobject:
            raise InputError(
                f"{file.name} holds pickled Python objects, which are never loaded, since they can run code. "
                "Save an array of numbers, or a sparse matrix with scipy.sparse.save_npz."
            )
        too_large = file.codec is None and array.size * array.dtype.itemsize > file.size
        if too_large or min(array.shape, default=0) < 0 or not 0 < array.dtype.itemsize <= 1 << 16:
            raise _cut_short(file)
        return array

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def pieces(
        self, step: int | None = None, start: int = 0, stop: int | None = None
    ) -> Iterator[np.ndarray]:
        """The elements in their stored order."""
        step, stop = step or BATCH_ENTRIES, self.size if stop is None else stop
        with self.file.open() as stream:
            with reading(self.file.name):
                _read_header(stream)
            for first in range(0, start, step):
                self._read(stream, min(step, start - first))
            for first in range(start, stop, step):
                yield self._read(stream, min(step, stop - first))
            if stop == self.size:
                with reading(self.file.name):
                    stream.read(1)  # a zip member's checksum is tested at its end

    def _read(self, stream: Any, count: int) -> np.ndarray:
        with reading(self.file.name):
            data = stream.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise _cut_short(self.file)
        return np.frombuffer(data, self.dtype).astype(self.dtype.newbyteorder("="), copy=False)

    def whole(self) -> np.ndarray:
        flat = np.concatenate([np.empty(0, self.dtype.newbyteorder("=")), *self.pieces()])
        return flat.reshape(self.shape, order="F" if self.fortran else "C")

    def columns(self, step: int) -> Iterator[list[np.ndarray]]:
        """The columns of a table, ``step`` records at a time."""
        if self.dtype.names:
            return ([piece[name] for name in self.dtype.names or ()] for piece in self.pieces(step))
        m, n = self.shape
        if self.fortran:
            return map(list, zip(*(self.pieces(step, k * m, k * m + m) for k in range(n)), strict=True))
        return (list(piece.reshape(-1, n).T) for piece in self.pieces(step * n))


def _read_header(stream: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    version = npy_format.read_magic(stream)
    if version == (1, 0):
        return npy_format.read_array_header_1_0(stream)
    if version == (3, 0):  # as version 2, but in UTF-8, for which NumPy has no public reader
        size = int.from_bytes(stream.read(4), "little")
        header = stream.read(min(size, _MAX_HEADER_BYTES)).decode().encode("ascii", "backslashreplace")
        stream = io.BytesIO(len(header).to_bytes(4, "little") + header)
    return npy_format.read_array_header_2_0(stream)


def _cut_short(file: File) -> InputError:
    return InputError(f"{file.name} does not hold the array that it declares. Copy or write it again.")


def open_npy(array: StoredArray, options: ReadOptions, pairs: bool) -> Source:
    name, portable = array.file.name, array.file.portable
    if array.size == 0:
        raise InputError(f"{name} holds an empty array. Give one with entries.")
    records = bool(array.dtype.names) and len(array.shape) == 1
    if records or (is_table(array, options, pairs) and array.shape[1] <= _MAX_TABLE_COLUMNS):
        head = next(array.columns(PREVIEW_LINES))
        options = options if records else options.as_table()
        plan = plan_table(preview_of(name, array.dtype.names, head, options), options, pairs)
        return plan.source(
            [partial(_read_table, array, plan)], portable=portable, entries_hint=array.shape[0]
        )
    check_real(name, array.dtype)
    cells = Cells(name, array.shape, options, pairs)
    if array.shape[1] <= 4:
        warn_of_triplets(name, np.column_stack(next(array.columns(PREVIEW_LINES))), options)
    return cells.source([partial(_read_dense, array, cells)], portable=portable, entries_hint=array.size)


def _read_table(array: StoredArray, plan: TablePlan) -> Iterator[Batch]:
    for k, columns in enumerate(array.columns(TABLE_RECORDS)):
        yield from plan.batches(in_use(plan, columns), k * TABLE_RECORDS)


def _read_dense(array: StoredArray, cells: Cells) -> Iterator[Batch]:
    for k, piece in enumerate(array.pieces()):
        yield cells.consecutive(piece, k * BATCH_ENTRIES, array.fortran)


def is_sparse_npz(archive: Archive) -> bool:
    return {"format.npy", "shape.npy", "data.npy"} <= set(archive.names)


def open_sparse_npz(archive: Archive, options: ReadOptions, pairs: bool) -> Source:
    """A file of ``scipy.sparse.save_npz``. Its usual formats are streamed."""
    name = archive.name
    arrays = {member.removesuffix(".npy"): StoredArray.of(archive.member(member)) for member in archive.names}
    damaged = InputError(f"{name} is not a sound sparse matrix. Write it again with scipy.sparse.save_npz.")
    if arrays["format"].size != 1 or arrays["shape"].size > 64 or arrays["shape"].dtype.kind not in "iu":
        raise damaged
    form, data = arrays["format"].whole().item(), arrays["data"]
    form = form.decode(errors="replace") if isinstance(form, bytes) else form
    cells = Cells(name, arrays["shape"].whole().ravel(), options, pairs)
    check_real(name, data.dtype)
    indices = {"coo": ("row", "col"), "csr": ("indptr", "indices"), "csc": ("indptr", "indices")}.get(
        form, ()
    )
    if not indices or not set(indices) <= arrays.keys():
        return open_sparse(_load_sparse(archive), name, options, pairs)
    major, minor = (arrays[key] for key in indices)
    wanted = data.size if form == "coo" else cells.shape[form == "csc"] + 1
    if {major.dtype.kind, minor.dtype.kind} - set("iu") or (major.size, minor.size) != (wanted, data.size):
        raise damaged
    indptr = None if form == "coo" else major.whole().ravel().astype(np.int64)
    if indptr is not None and (indptr[0] or indptr[-1] != data.size or (np.diff(indptr) < 0).any()):
        raise damaged

    def read() -> Iterator[Batch]:
        starts = range(0, data.size, BATCH_ENTRIES)
        spans = ((k, min(k + BATCH_ENTRIES, data.size)) for k in starts)
        majors = major.pieces() if indptr is None else (expanded(indptr, *span) for span in spans)
        for one, other, values in zip(majors, minor.pieces(), data.pieces(), strict=True):
            yield cells.scattered(*((other, one) if form == "csc" else (one, other)), values)

    return cells.source([read], entries_hint=data.size)


def _load_sparse(archive: Archive) -> Any:
    import scipy.sparse

    with archive.file.open() as stream, reading(archive.name):
        matrix = scipy.sparse.load_npz(stream)
        if hasattr(matrix, "indptr"):
            check_indices(matrix)
    return matrix
