"""One Zarr array in a folder, with the size and checksum of each of its files.

Zarr itself reads a missing chunk as zeros, so every file is checked before it is decoded. A numeric
array is one uncompressed chunk, whose bytes are the array's: loading it is one read and no copy.
"""

from __future__ import annotations

import functools
import json
from typing import Any, NamedTuple, TypedDict

import numpy as np
import xxhash

from .._errors import DamagedError
from .place import Place

METADATA = "zarr.json"
TEXT = "string"
TEXT_CHUNK = 2**18


class Seal(NamedTuple):
    size: int
    checksum: str


class Record(TypedDict):
    """What a folder's manifest says of an array."""

    dtype: str
    shape: list[int]
    files: dict[str, Seal]


def checksum(data: Any) -> str:
    return xxhash.xxh3_64_hexdigest(data)


def seal(data: Any) -> Seal:
    return Seal(len(data), checksum(data))


def as_bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)


def read_sealed(file: Place, expected: Seal) -> np.ndarray:
    size, wanted = expected
    data = file.read()
    if data is None:
        problem = "is missing"
    elif len(data) != size:
        problem = f"has {len(data):,} bytes where {size:,} were written"
    elif checksum(data) != wanted:
        problem = "fails its checksum"
    else:
        return data
    raise damaged(file, problem)


def damaged(file: Place, problem: str) -> DamagedError:
    what = "chunk" if "/c/" in file.inside or file.inside.endswith("/c") else "file"
    return DamagedError(
        f"{Place(file.url)} is damaged: the {what} {file.inside.lstrip('/')} {problem}. "
        "Restore the folder from a copy, or write it again."
    )


def write_array(place: Place, array: np.ndarray, *, durable: bool = True) -> Record:
    """Write an array of numbers or of ``str``. It is safe to repeat, and to call on a worker."""
    array = np.asarray(array)
    is_text = array.dtype.kind in "OUT"
    files = _encode_text(array) if is_text else _encode_numbers(array)
    for key, data in files.items():
        (place / key).write([data], durable=durable)
    if durable:
        paths = [key.split("/") for key in files]
        for directory in {tuple(path[:depth]) for path in paths for depth in range(len(path))}:
            functools.reduce(Place.__truediv__, directory, place).flush()
    return Record(
        dtype=TEXT if is_text else array.dtype.name,
        shape=list(array.shape),
        files={key: seal(data) for key, data in files.items()},
    )


def read_array(place: Place, record: Record) -> np.ndarray:
    """A new, writable array. Text comes as ``str`` objects."""
    if record["dtype"] == TEXT:
        return _decode_text({key: read_sealed(place / key, s) for key, s in record["files"].items()})
    dtype, shape = np.dtype(record["dtype"]), record["shape"]
    if 0 in shape:
        return np.empty(shape, dtype)
    key = _chunk_key(len(shape))
    data = read_sealed(place / key, record["files"][key])
    return data.view(dtype.newbyteorder("<")).astype(dtype, copy=False).reshape(shape)


def _chunk_key(ndim: int) -> str:
    return "c" + "/0" * ndim


def _encode_numbers(array: np.ndarray) -> dict[str, Any]:
    if array.dtype.kind not in "biuf":
        raise TypeError(f"a folder holds numbers and text, not {array.dtype}")
    metadata = {METADATA: _metadata(array.shape, array.dtype.name)}
    return metadata | {_chunk_key(array.ndim): as_bytes(array)} if array.size else metadata


@functools.lru_cache(maxsize=64)
def _metadata(shape: tuple[int, ...], dtype: str) -> bytes:
    import zarr
    from zarr.codecs import BytesCodec

    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=shape,
        dtype=dtype,
        chunks=tuple(max(n, 1) for n in shape),
        serializer=BytesCodec(endian="little"),
        compressors=None,
        zarr_format=3,
    )
    return files[METADATA].to_bytes()


def _encode_text(array: np.ndarray) -> dict[str, Any]:
    import zarr

    files: dict[str, Any] = {}
    chunk = max(1, min(len(array), TEXT_CHUNK))
    stored = zarr.create_array(files, shape=(len(array),), dtype=str, chunks=(chunk,), zarr_format=3)
    for start in range(0, len(array), chunk):
        stored[start : start + chunk] = array[start : start + chunk].astype(np.dtypes.StringDType())
    return {key: data.to_bytes() for key, data in files.items()}


def _decode_text(files: dict[str, np.ndarray]) -> np.ndarray:
    import zarr
    from zarr.buffer.cpu import Buffer

    # Zarr would run any codec that the metadata names, and one of those that it can find unpickles.
    codecs = {codec["name"] for codec in json.loads(files[METADATA].tobytes())["codecs"]}
    if not codecs <= {"vlen-utf8", "zstd"}:
        raise ValueError("the text has an unknown encoding")
    held: Any = {key: Buffer.from_bytes(data.tobytes()) for key, data in files.items()}
    return np.asarray(zarr.open_array(held, mode="r", zarr_format=3)[:]).astype(object)
