"""The files that ``r2rils fill`` reads and writes. The first bytes tell the input's format."""

from __future__ import annotations

from typing import Any

from ..._errors import InputError
from ..._folders.place import Place
from ..._readers import ReadOptions
from ..._readers.files.listing import find_files
from ..._readers.files.parquet import is_parquet
from ..._readers.formats import is_zip, refuse_foreign, unpacked
from .arrays import open_netcdf, open_npy, open_zarr
from .output import Opened, Outputs, zarr_mark
from .site import Site
from .tables import open_parquet, open_text

__all__ = ["Outputs", "Site", "open_input"]


def open_input(path: Any, variable: str | None, options: ReadOptions, site: Site) -> Opened:
    place = Place.of(path, options.storage_options)
    if mark := zarr_mark(place):
        return open_zarr(place, mark, variable, site)
    files = find_files(path, options.storage_options)
    file, head = unpacked(files[0])
    if len(files) > 1 or is_zip(head):
        raise InputError(f"{place} holds several files or is an archive. Give one table, array or data set.")
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n")):
        return open_netcdf(site.on_disk(file, place), file.name, head.startswith(b"CDF"), variable, site)
    if variable is not None:
        raise InputError(f"--variable is for NetCDF and Zarr, and {file.name} is neither. Leave it out.")
    if head.startswith(b"\x93NUMPY"):
        return open_npy(site.on_disk(file, place), file.name, site)
    refuse_foreign(file, head)
    return (
        open_parquet(file, options, site.memory)
        if is_parquet(head)
        else open_text(file, head, options, site.memory)
    )
