"""MATLAB's .mat files, up to version 7.

SciPy parses them, but trusts the type in each element's tag, and a damaged one crashes the process.
So the tags are walked here first, and only the numeric variables that pass are loaded.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import Any

from ..faults import reading
from ..options import ReadOptions
from .siblings import Opened
from .streams import File
from .variables import open_variables

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_SPARSE_CLASS, _NUMERIC_CLASSES, _COMPLEX_FLAG = 5, range(5, 16), 0x800
_BYTE_ORDERS = {b"\0\x01IM": "<", b"\x01\0MI": ">"}


def is_mat(name: str, head: bytes) -> bool:
    """Version 4 has no mark of its own."""
    return head[124:128] in _BYTE_ORDERS or (name.endswith(".mat") and b"\0" in head[:4])


def open_mat(file: File, options: ReadOptions, pairs: bool) -> Opened:
    import scipy.io

    file = file.with_seeking()
    with file.open() as stream, reading(file.name):
        listed = scipy.io.whosmat(stream)
        stream.seek(0)
        head = stream.read(128)
        if b"\0" in head[:4]:  # version 4, which SciPy reads in plain Python
            sound = [kind != "char" for _, _, kind in listed]
        else:
            sound = list(_check_variables(stream, file.size, "<" if head[126:] == b"IM" else ">"))
        shapes = {name: shape for (name, shape, _), numeric in zip(listed, sound, strict=True) if numeric}
        if len({name for name, _, _ in listed}) < len(listed):
            raise ValueError("two variables have the same name")

    def load(variable: str) -> Any:
        with file.open() as stream, reading(file.name):
            return scipy.io.loadmat(stream, variable_names=[variable])[variable]

    return open_variables(file.name, shapes, load, options, pairs)


def _check_variables(stream: Any, file_size: int, order: str) -> Iterator[bool]:
    """For each variable, whether it is numeric. Raises if a numeric one is damaged."""
    while tag := stream.read(8):
        kind, size = struct.unpack(order + "II", tag)
        body = stream.read(min(size, file_size))
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            kind, size = struct.unpack(order + "II", inflater.decompress(body, 8))
            body = inflater.decompress(inflater.unconsumed_tail, size + 1)
        if kind != _MATRIX:
            raise ValueError("it holds something other than variables")
        (flags,) = struct.unpack_from(order + "I", body, 8)
        numeric = flags & 0xFF in _NUMERIC_CLASSES
        if numeric:  # dimensions, name and values; two index arrays if sparse; imaginary parts if complex
            _check_elements(
                body, 3 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG), order
            )
        yield numeric


def _check_elements(body: bytes, count: int, order: str) -> None:
    position = 16  # past the flags
    for _ in range(count):
        kind, size = struct.unpack_from(order + "II", body, position)
        if kind >> 16:  # a small element, whose data share these eight bytes
            kind, size = kind & 0xFFFF, 0
        if kind not in _NUMBER_TYPES or position + 8 + size > len(body):
            raise ValueError("a variable is damaged")
        position += 8 + size + -size % 8
