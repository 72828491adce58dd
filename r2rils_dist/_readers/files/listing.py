"""From paths, folders, globs, URLs, archives and streams to a list of files."""

from __future__ import annotations

import io
import os
import re
import sys
import weakref
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ..._errors import InputError
from ..._runtime.retrying import despite_storage_errors
from ..._runtime.urls import redact
from ..faults import reading
from .steady import SteadyStream
from .streams import File, spooled

_NOT_DATA = re.compile(r"(?i)(readme|licen[cs]e|terms|notice|citation)(\..*)?|.*\.(md|crc)|thumbs\.db")
_GLOB = re.compile(r"[*?\[]")


def find_files(place: Any, storage_options: Mapping[str, Any] | None) -> list[File]:
    """The files at one place, in the natural order of their names."""
    if hasattr(place, "read") and not isinstance(place, os.PathLike):
        return [spooled("the stream", place)]
    url = _as_text(place)
    if url == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe the data in, or give a file's path.")
        return [spooled("standard input", getattr(sys.stdin, "buffer", sys.stdin))]
    if not url:
        raise InputError("The path is empty. Give a file, a folder, a glob, a URL, or - for standard input.")
    name = printable(redact(url))
    with reading(name):
        if "://" not in url:
            url = os.path.expanduser(url)
            if os.path.exists(url) and not (os.path.isfile(url) or os.path.isdir(url)):  # a pipe
                with open(url, "rb") as stream:
                    return [spooled(name, stream)]
            path = os.path.abspath(url).replace(os.sep, "/")  # as fsspec lists it
            return despite_storage_errors(partial(_list, LocalFileSystem(), path, name), f"list {name}")
        system, path = despite_storage_errors(
            partial(_file_system, url, name, storage_options), f"reach {name}"
        )
        if url.lower().startswith(("http://", "https://")):  # many servers cannot seek
            with SteadyStream(name, partial(system.open, path, "rb"), block_size=0) as stream:
                return [spooled(name, stream)]
        return despite_storage_errors(partial(_list, system, path, name), f"list {name}")


def _as_text(place: Any) -> str:
    return str(place) if "://" in str(place) else os.fsdecode(place)


def printable(name: str) -> str:
    return name if name.isprintable() else ascii(name)


def _file_system(url: str, name: str, storage_options: Mapping[str, Any] | None) -> tuple[Any, str]:
    try:
        system, path = fsspec.core.url_to_fs(url, **(storage_options or {}))
    except ImportError as error:
        raise InputError(f"{name} needs a package that is not installed: {redact(error)}") from None
    system.invalidate_cache()  # a listing from an earlier call may lack today's files
    return system, path


def _list(system: Any, path: str, name: str) -> list[File]:
    try:
        details = system.info(path)
    except FileNotFoundError:
        if not _GLOB.search(path):
            raise
        return _matching(system, path, name)
    if details["type"] != "directory":
        return [_file(system, path, name, details)]
    files = _folder(system, path, name)
    if not files:
        raise InputError(f"The folder {name} holds no data files. Check the path.")
    return files


def _matching(system: Any, pattern: str, name: str) -> list[File]:
    root = _GLOB.split(pattern)[0].rpartition("/")[0] + "/"
    prefix = "".join(_GLOB.split(name.replace(os.sep, "/"))[0].rpartition("/")[:2])
    found, files = system.glob(pattern, detail=True), []
    for path in _data_paths(found, root):
        below = path.removeprefix(root)
        if found[path]["type"] != "directory":
            files.append(_file(system, path, prefix + printable(below), found[path], below))
        elif "**" not in pattern:  # which lists the folder's files too
            files += _folder(system, path, prefix + printable(below), below + "/")
    if not files:
        raise InputError(f"No file matches {name}. Check the pattern.")
    return files


def _folder(system: Any, folder: str, name: str, above: str = "") -> list[File]:
    """Every data file below a folder. ``above`` is the part of its path that may name partitions."""
    root = folder.rstrip("/") + "/"
    found = {details["name"].rstrip("/"): details for details in system.ls(folder, detail=True)}
    found.pop(root[:-1], None)
    if any(root + marker in found for marker in ("zarr.json", ".zgroup", ".zarray")):
        raise InputError(
            f"{name} is a Zarr folder, not a folder of data files. Fill an array's gaps with r2rils fill, or "
            "open it with xarray or Dask and pass the array. A store of r2rils must be named by its own path."
        )
    if root + "_delta_log" in found:
        raise InputError(
            f"{name} is a Delta table, not a folder of data files. Export its entries to Parquet."
        )
    files = []
    for path in _data_paths(found, root):
        child, details = path.rpartition("/")[2], found[path]
        details = system.info(path) if details.get("islink") else details
        shown = f"{name.rstrip('/')}/{printable(child)}"
        if details["type"] == "directory":
            files += _folder(system, path, shown, f"{above}{child}/")
        else:
            files.append(_file(system, path, shown, details, above + child))
    return files


def _data_paths(paths: Iterable[str], root: str = "") -> list[str]:
    """Without hidden files, Spark's markers and read-me files; part-2 comes before part-10."""

    def is_data(path: str) -> bool:
        steps = re.split(r"[/\\]", path.removeprefix(root))  # archives from Windows may hold backslashes
        hidden = any(step.startswith((".", "_", "~$")) and "=" not in step for step in steps if step != ".")
        return not (hidden or _NOT_DATA.fullmatch(steps[-1]))

    return sorted(filter(is_data, paths), key=lambda path: re.sub(r"\d+", lambda m: m[0].zfill(20), path))


def _file(system: Any, path: str, name: str, details: Mapping[str, Any], below: str = "") -> File:
    local = isinstance(system, LocalFileSystem)
    opener: Any = (
        partial(io.open, path, "rb") if local else partial(system.open, path, "rb", block_size=8 << 20)
    )
    size = os.path.getsize(path) if local else details["size"]
    in_archive = hasattr(system, "fo")
    portable = not (in_archive or "memory" in system.protocol)
    return File(
        name,
        partial(SteadyStream, name, opener),
        size,
        portable,
        not in_archive,
        not local,
        partition=_partition(below),
    )


def _partition(below: str) -> tuple[tuple[str, str], ...]:
    folders = [step.partition("=") for step in re.split(r"[/\\]", below)[:-1] if "=" in step]
    return tuple((unquote(key), unquote(value)) for key, _, value in folders)


class Archive:
    """An open zip file. Its members share one handle, since its directory may list thousands."""

    def __init__(self, file: File) -> None:
        self.file = file.with_seeking()
        with reading(file.name):
            stream = self.file.opener()
            weakref.finalize(self, stream.close)
            self._zip = zipfile.ZipFile(stream)
        self.name = file.name
        self.names = [name for name in self._zip.namelist() if not name.endswith("/")]

    def member(self, name: str) -> File:
        opener, size = partial(self._open, name), self._zip.getinfo(name).file_size
        return File(f"{self.name}/{printable(name)}", opener, size, seekable=False)

    def _open(self, name: str) -> Any:
        return self._zip.open(name)

    def data_files(self) -> list[File]:
        if "[Content_Types].xml" in self.names or "META-INF/manifest.xml" in self.names:
            raise InputError(f"{self.name} is a spreadsheet or an office document. Save its table as CSV.")
        names = _data_paths(self.names)
        if not names:
            raise InputError(f"The archive {self.name} holds no data files. Check that it is the right one.")
        return [replace(self.member(name), partition=_partition(name)) for name in names]
