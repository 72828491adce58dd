"""Writing a folder (see ``folder.py``) so that a kill, a full disk or a second writer cannot harm it.

Each writer fills a generation of its own and then replaces the mark. Only generations are ever deleted,
so ``overwrite`` cannot touch anything that is not ours.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._errors import DamagedError, InputError
from .arrays import METADATA, Record, Seal, seal, write_array
from .claims import Claim, remove_if_abandoned
from .folder import GENERATION, Folder, Mark, Options, generations_in, group, kind_of, read_mark
from .local import absent_directories
from .place import Place
from .remote import PARTIAL

if TYPE_CHECKING:
    from .._ids import Ids


def check_output(
    path: Any, overwrite: bool, kind: str | None = None, storage_options: Options = None
) -> None:
    """Raise InputError now, before any work is done, if a folder could not be written at ``path``."""
    root = Place.of(path, storage_options)
    try:
        names = root.names()
    except NotADirectoryError:
        raise InputError(
            f"{root} already exists as a file, or lies inside one. Choose another path."
        ) from None
    try:
        mark = read_mark(root) if METADATA in names else None
    except DamagedError:
        if not overwrite:
            raise _exists(root) from None
    else:
        if mark is None and not all(map(GENERATION.fullmatch, names)):
            raise InputError(
                f"{root} already exists and holds files that r2rils did not write, "
                "so it is never overwritten. Choose another path."
            )
        if mark and kind not in (None, mark.kind):
            raise InputError(
                f"{root} already exists and holds a {mark.kind}, which a {kind} never overwrites. "
                "Choose another path."
            )
        if mark and not overwrite:
            raise _exists(root)
    if root.local:
        absent = absent_directories(root.local)
        nearest = os.path.dirname(absent[-1]) if absent else root.local
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write {root}: {nearest} is not writable. Choose another path.")


def _exists(root: Place) -> InputError:
    return InputError(
        f"{root} already exists. Choose another path, or replace it with overwrite=True (--overwrite)."
    )


def try_output(path: Any, overwrite: bool, kind: str, storage_options: Options = None) -> None:
    """``check_output`` and a trial write, which alone shows a missing bucket or keys that may only read."""
    with FolderWriter(path, kind, overwrite=overwrite, storage_options=storage_options):
        pass


def _published(root: Place) -> dict[str, Any]:
    with suppress(DamagedError):
        mark = read_mark(root)
        return mark.generations if mark else {}
    return {}


class FolderWriter:
    """A generation in the making. Leaving the ``with`` block without ``publish`` leaves no trace.

    With ``keep_previous``, the generation that it replaces stays for ``open_folder(fall_back=True)``.
    ``version`` is the oldest format version that holds the contents. It may be set until ``publish``.
    """

    def __init__(
        self,
        path: Any,
        kind: str,
        *,
        version: int = 1,
        overwrite: bool = False,
        storage_options: Options = None,
        keep_previous: bool = False,
        durable: bool = True,
    ) -> None:
        check_output(path, overwrite, kind, storage_options)
        self.root = Place.of(path, storage_options)
        self.kind, self.overwrite, self.keep_previous, self.durable = kind, overwrite, keep_previous, durable
        self.version = version
        self._records: dict[str, Record] = {}
        self._ranges: dict[str, list[int]] = {}
        self._publishing = False

    def __enter__(self) -> Self:
        self._created = absent_directories(self.root.local) if self.root.local else []
        with suppress(DamagedError):  # with a damaged mark, a whole generation would pass for a leftover
            self._sweep()
        self._claim = Claim(self.root)
        self.place = self._claim.place
        try:
            (self.place / METADATA).write([group({})])
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        # After an interrupt inside ``publish``, only the mark knows whether it took effect.
        with suppress(InputError):
            if not (self._publishing and self._claim.name in _published(self.root)):
                self.place.remove()
                with suppress(OSError):
                    for directory in self._created:
                        os.rmdir(directory)
        self._claim.release()

    def write(self, name: str, array: np.ndarray) -> None:
        self.add(name, write_array(self.place / name, array, durable=self.durable))

    def add(self, name: str, record: Record) -> None:
        """Take in an array that a task has written with ``write_array(writer.place / name, array)``."""
        self._records[name] = record

    def write_ids(self, name: str, ids: Ids) -> None:
        if ids.first is None:
            self.write(name, ids.to_numpy())
        else:
            self._ranges[name] = [len(ids), ids.first]

    def publish(self, attrs: Mapping[str, Any]) -> Folder:
        """Make the generation the folder's contents, with these JSON attributes."""
        stated = {"format_version": self.version} if self.version > 1 else {}
        manifest = group({"attrs": attrs, "arrays": self._records, "ranges": self._ranges, **stated})
        if (self.place / METADATA).read() is None:
            raise InputError(f"{self.root} was deleted while it was being written. Run the job again.")
        (self.place / METADATA).write([manifest], durable=self.durable)
        self._remove_drafts()
        self._flush(self.place, self.root)
        folder = Folder(self.root, self.kind, self._claim.name, seal(manifest))

        earlier = list(_published(self.root).items())
        kept = dict([(self._claim.name, seal(manifest)), *earlier[: self.keep_previous]])
        self._publishing = True
        try:
            mark = Mark(self.kind, kept, self._version_for(kept)).encode()
            (self.root / METADATA).write(
                [mark], durable=self.durable, exclusive=not self.overwrite, via=self.place
            )
        except FileExistsError:
            raise _exists(self.root) from None
        self._flush(self.root, *(Place(os.path.dirname(directory)) for directory in self._created))

        for name, _ in earlier[self.keep_previous :]:
            (self.root / name).remove()
        with suppress(InputError):
            self._sweep()
        return folder

    def _remove_drafts(self) -> None:
        """A worker that is killed inside ``write_array`` leaves one."""
        with suppress(OSError):
            for draft in Path(self.place.local).rglob(f"{PARTIAL}*") if self.place.local else ():
                draft.unlink()

    def _version_for(self, generations: Mapping[str, Seal]) -> int:
        versions = [self.version]
        for name in generations.keys() - {self._claim.name}:
            with suppress(DamagedError):
                versions.append(Folder(self.root, self.kind, name, generations[name]).version)
        return max(versions)

    def _flush(self, *places: Place) -> None:
        for place in places if self.durable else ():
            place.flush()

    def _sweep(self) -> None:
        """Remove what killed writers have left."""
        mark = read_mark(self.root)
        for name in generations_in(self.root):
            if mark is None or name not in mark.generations:
                remove_if_abandoned(self.root, name, lambda name: name in _published(self.root))


def remove_folder(path: Any, kind: str, storage_options: Options = None) -> None:
    """Delete the ``kind`` at ``path``, if there is one. Files that are not ours stay."""
    root = Place.of(path, storage_options)
    try:
        if kind_of(root) != kind:
            return
    except DamagedError:  # nothing says what it is
        return
    (root / METADATA).remove()
    for name in generations_in(root):
        (root / name).remove()
    if root.local:
        with suppress(OSError):
            os.rmdir(root.local)
