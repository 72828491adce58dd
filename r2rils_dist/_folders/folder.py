"""Reading the folders that hold stores, models and checkpoints. ``writer.py`` writes them.

    zarr.json           the completion mark: kind, format version, and the generations that are whole
    g-.../zarr.json     a generation's manifest: its attributes, and the checksum of every file
    g-.../NAME/         a Zarr array

A generation never changes. Replacing the mark, which is one atomic step, is what publishes it.
"""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DamagedError, InputError, StorageError
from .arrays import METADATA, Record, Seal, damaged, read_array, read_sealed
from .place import Place

if TYPE_CHECKING:
    from .._ids import Ids

log = logging.getLogger("r2rils_dist.store")

NAMESPACE = "r2rils"
# The newest format version of each kind. A folder is written in the oldest version that can hold it.
NEWEST_VERSIONS = {"store": 3, "model": 3, "checkpoint": 3}
KINDS = tuple(NEWEST_VERSIONS)
GENERATION = re.compile(r"g-(?P<born>[0-9]{10,})-(?P<machine>[0-9a-f]{8})-[0-9a-f]{12}")

Options = Mapping[str, Any] | None


@dataclass(frozen=True)
class Mark:
    kind: str
    generations: dict[str, Seal]  # of their manifests, newest first
    version: int  # that a reader needs for all of them

    def encode(self) -> bytes:
        generations = [{"name": name, "manifest": seal} for name, seal in self.generations.items()]
        return group({"kind": self.kind, "format_version": self.version, "generations": generations}, 1)


def group(attributes: Mapping[str, Any], indent: int | None = None) -> bytes:
    """The metadata of a Zarr group."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": {NAMESPACE: attributes}}
    return json.dumps(metadata, indent=indent, default=_plain).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")


def _attributes(data: np.ndarray) -> Any:
    metadata = json.loads(data.tobytes())
    if (metadata["zarr_format"], metadata["node_type"]) != (3, "group"):
        raise ValueError("not a group of Zarr format 3")
    return metadata["attributes"][NAMESPACE]


@contextmanager
def expecting_format(file: Place) -> Iterator[None]:
    """Report contents that this release cannot have written as damage to ``file``."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise damaged(file, "does not follow the format") from None


def generations_in(place: Place) -> list[str]:
    try:
        return [name for name in place.names() if GENERATION.fullmatch(name)]
    except NotADirectoryError:
        return []


def read_mark(place: Place) -> Mark | None:
    """The completion mark, or None if there is none of ours."""
    data = (place / METADATA).read()
    if data is None:
        return None
    try:
        with expecting_format(place / METADATA):
            fields = _attributes(data)
            kind, version = fields.get("kind"), fields["format_version"]
            newest = NEWEST_VERSIONS.get(kind, max(NEWEST_VERSIONS.values()))
            if version > newest:
                raise InputError(
                    f"{place} has format version {version}, which is newer than this release reads "
                    f"(up to {newest}). Upgrade r2rils-dist."
                )
            mark = Mark(kind, {g["name"]: Seal(*g["manifest"]) for g in fields["generations"]}, version)
            names_valid = mark.generations and all(map(GENERATION.fullmatch, mark.generations))
            if version not in range(1, newest + 1) or kind not in KINDS or not names_valid:
                raise ValueError("not a mark")
            return mark
    except DamagedError:
        if generations_in(place):
            raise
        return None


def kind_of(path: Any, storage_options: Options = None) -> str | None:
    """One of ``KINDS`` for a complete folder of ours; None for any other path."""
    mark = read_mark(Place.of(path, storage_options))
    return None if mark is None else mark.kind


@dataclass(frozen=True)
class ArrayReader:
    """Reads and verifies one array. It pickles small, so a worker can do the reading."""

    root: Place
    generation: str
    name: str
    record: Record

    def __call__(self) -> np.ndarray:
        place = self.root / self.generation / self.name
        try:
            with expecting_format(place / METADATA):
                return read_array(place, self.record)
        except DamagedError:
            check_still_there(self.root, self.generation)
            raise


def check_still_there(root: Place, generation: str) -> None:
    """Tell a folder that is out of sight, or has been replaced, from a damaged one."""
    mark = read_mark(root)
    if mark is None:
        raise InputError(
            f"This process cannot see {root}. If it has not been deleted, put it on a file system "
            "that the client and all workers share, or on a URL such as s3://."
        )
    if generation not in mark.generations:
        raise InputError(
            f"{root} was overwritten while in use, or is another folder on this machine. Open it again."
        )


class Folder:
    """One complete generation. Arrays are read, and verified, on demand."""

    def __init__(self, root: Place, kind: str, generation: str, manifest: Seal) -> None:
        self.root, self.kind, self.generation = root, kind, generation
        self.manifest = root / generation / METADATA
        with expecting_format(self.manifest):
            fields = _attributes(read_sealed(self.manifest, manifest))
            self.version = int(fields.get("format_version", 1))
            self.attrs: dict[str, Any] = dict(fields["attrs"])
            self.records: dict[str, Record] = dict(fields["arrays"])
            self._ranges: dict[str, list[int]] = dict(fields["ranges"])
            keys = [f"{name}/{key}" for name, record in self.records.items() for key in record["files"]]
            if any(".." in key for key in keys):
                raise ValueError("a path leads out of the folder")

    @property
    def location(self) -> str:
        """For messages: without credentials."""
        return str(self.root)

    def __contains__(self, name: str) -> bool:
        return name in self.records or name in self._ranges

    def reader(self, name: str) -> ArrayReader:
        with expecting_format(self.manifest):
            return ArrayReader(self.root, self.generation, name, self.records[name])

    def read(self, name: str) -> np.ndarray:
        return self.reader(name)()

    def read_ids(self, name: str) -> Ids:
        from .._ids import Ids

        with expecting_format(self.manifest):
            return Ids.range(*self._ranges[name]) if name in self._ranges else Ids(self.read(name))

    def size(self) -> int:
        """Bytes in the arrays' files."""
        return sum(size for record in self.records.values() for size, _ in record["files"].values())

    def verify(self) -> None:
        """Read every file, and raise DamagedError for the first that is not as it was written."""
        check_still_there(self.root, self.generation)
        for name, record in self.records.items():
            for key, expected in record["files"].items():
                read_sealed(self.root / self.generation / name / key, expected)


def open_folder(
    path: Any, kind: str | None = None, *, storage_options: Options = None, fall_back: bool = False
) -> Folder:
    """Open the newest generation; with ``fall_back``, the newest that verifies whole."""
    root = Place.of(path, storage_options)
    while True:
        mark = _required_mark(root, kind)
        try:
            if fall_back:
                return _newest_whole(root, mark)
            return Folder(root, mark.kind, *next(iter(mark.generations.items())))
        except StorageError:
            raise
        except InputError:
            if read_mark(root) == mark:  # or else a writer has replaced it this moment
                raise


def _required_mark(root: Place, kind: str | None) -> Mark:
    mark = read_mark(root)
    wanted = kind or "store, model or checkpoint"
    if mark is None and generations_in(root):
        raise DamagedError(
            f"{root} is incomplete: its completion mark, {METADATA}, is missing. "
            "The job that writes it is still running, or was killed. Wait for it, or run it again."
        )
    if mark is None:
        raise InputError(f"There is no {wanted} at {root}. Check the path.")
    if kind not in (None, mark.kind):
        raise InputError(f"{root} is a {mark.kind}, not a {kind}. Give the path of a {kind}.")
    return mark


def _newest_whole(root: Place, mark: Mark) -> Folder:
    errors: list[DamagedError] = []
    for generation, manifest in mark.generations.items():
        try:
            folder = Folder(root, mark.kind, generation, manifest)
            folder.verify()
        except DamagedError as error:
            errors.append(error)
            continue
        if errors:
            log.warning("The latest %s in %s is damaged. Using the one before it.", mark.kind, root)
        return folder
    raise errors[0]
