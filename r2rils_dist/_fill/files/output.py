"""Where the filled data goes. It is written under a hidden name, and appears whole or not at all."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..._errors import InputError
from ..._folders.claims import draft_directory
from ..._folders.place import Place

_FORMATS = {
    "text": (".csv", ".tsv", ".txt"),
    "Parquet": (".parquet", ".pq"),
    "NumPy": (".npy",),
    "NetCDF": (".nc", ".nc4", ".cdf", ".netcdf"),
    "Zarr": (".zarr",),
}
_MARKS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")  # by which a reader knows a Zarr folder


class Opened(NamedTuple):
    """An input. ``write(format, arrays, paths)`` takes the filled data, and then any error bars."""

    data: Any
    formats: tuple[str, ...]  # that it can be written in, its own first
    write: Callable[[str, list[Any], list[Path]], None]
    holds_std: bool = False  # or else the error bars need an output of their own


def zarr_mark(place: Place) -> Place | None:
    """The file that makes this a Zarr folder, if it is one."""
    with suppress(InputError):
        if place.url.endswith(".zarr") or place.kind() == "directory":
            return next((place / name for name in _MARKS if (place / name).read(0, 1) is not None), None)
    return None


class Outputs:
    """Checked before the work, so that a bad destination costs nothing."""

    def __init__(self, target: Place, source: Place, opened: Opened, std: bool, overwrite: bool) -> None:
        self._overwrite = overwrite
        suffix, codec = _suffixes(target.url)
        named = (name for name, suffixes in _FORMATS.items() if suffix.lower() in suffixes)
        self.format = next(named, opened.formats[0])
        if self.format not in opened.formats or (codec and self.format != "text"):
            endings = " or ".join(_FORMATS[name][0] for name in opened.formats)
            raise InputError(
                f"{source} cannot be written as {suffix}{codec}. End the output's name in {endings}."
            )
        self.places = [target]
        if std and not opened.holds_std:
            stem = target.url.removesuffix(suffix + codec)
            self.places.append(Place.of(f"{stem}_std{suffix}{codec}", target.options))
        for place in self.places:
            if place.overlaps(source):
                same = place is target and _real(place) == _real(source)
                if not (same and overwrite):
                    cure = ", or pass --overwrite to replace it" if same else ""
                    raise InputError(f"{place} would overwrite the input. Choose another name{cure}.")
            self._check_free(place)

    def _check_free(self, place: Place) -> None:
        kind = place.kind()
        if kind == "directory" and not (self.format == "Zarr" and (zarr_mark(place) or not place.names())):
            raise InputError(f"{place} is a folder that holds something else. Choose another name.")
        if place.local and kind == "file" and not os.path.isfile(place.local):
            raise InputError(f"{place} is a device or a pipe. Give the name of a file.")
        if kind and not self._overwrite and (kind == "file" or place.names()):
            raise InputError(f"{place} exists. Choose another name, or pass --overwrite.")

    @contextmanager
    def drafts(self, scratch: Callable[[], Place]) -> Iterator[list[Path]]:
        """Local paths to write to, which become the outputs if nothing goes wrong."""
        with ExitStack() as stack:
            paths = []
            for place in self.places:
                parent = Place.of(Path(_real(place)).parent) if place.local else scratch()
                folder = stack.enter_context(draft_directory(parent))
                paths.append(Path(folder, "draft" + "".join(_suffixes(place.url))))
            yield paths
            for place in self.places:
                self._check_free(place)
            for path, place in reversed(list(zip(paths, self.places, strict=True))):
                (_rename if place.local else _upload)(path, place)


def _suffixes(name: str) -> tuple[str, str]:
    """That of the format, and that of its compression."""
    found = re.search(r"\.(gz|bz2|zst)$", name)
    codec = found[0] if found else ""
    return os.path.splitext(name.removesuffix(codec))[1], codec


def _real(place: Place) -> str:
    return os.path.realpath(place.local) if place.local else place.url


def _files(path: Path) -> list[Path]:
    return [each for each in path.rglob("*") if each.is_file()] if path.is_dir() else [path]


def _rename(draft: Path, place: Place) -> None:
    final = Path(_real(place))
    for file in _files(draft):
        Place.of(file).flush()
    if final.is_file() and draft.is_file():
        shutil.copymode(final, draft)
    elif final.exists():  # a folder cannot be replaced in one step; a kill between the two leaves both whole
        old = final.rename(final.with_name(f"{final.name}.replaced{draft.parent.name[-13:]}"))
        try:
            draft.rename(final)
        except BaseException:
            old.rename(final)
            raise
        Place.of(old).remove()
        return
    draft.replace(final)


def _upload(draft: Path, place: Place) -> None:
    """Nothing opens as Zarr without its marks, so the old ones go first and the new ones come last."""
    if draft.is_file():
        place.upload(str(draft))
        return
    for name in _MARKS:
        (place / name).remove()
    place.remove()
    for file in sorted(_files(draft), key=lambda file: (file.name in _MARKS, file.parent == draft)):
        (place / file.relative_to(draft).as_posix()).upload(str(file))
