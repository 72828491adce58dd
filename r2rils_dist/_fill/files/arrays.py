"""Arrays in ``.npy``, Zarr and NetCDF. A large one is read and written a piece at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._folders.place import Place
from ..tiles import is_lazy
from .output import Opened
from .site import Site, task_chunks

HELD_CELLS = 1 << 23  # an array of no more is read at once
_EXTRA = "Install it with: pip install 'r2rils-dist[xarray]'"
# What says how values are packed and dated. The rest of an encoding is one format's own.
_CF_ENCODING = {"dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "units"}
_CF_ENCODING |= {"calendar", "coordinates"}


@contextmanager
def _reading(name: Any, what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, KeyError, TypeError, IndexError, EOFError) as error:
        if isinstance(error, InputError):
            raise
        problem = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
        raise InputError(f"{name} cannot be read as {what}: {problem}. Check that it is whole.") from None


def open_npy(path: str, name: str, site: Site) -> Opened:
    with _reading(name, "an array of numbers"):
        array = np.load(path, mmap_mode="r")
    if array.size <= HELD_CELLS:
        return Opened(np.array(array), ("NumPy", "Zarr"), partial(_write_plain, site, {}))
    import dask.array as da

    site.check_visible(Place.of(path))
    chunks = task_chunks(array.shape, None)
    lazy = da.map_blocks(
        partial(_npy_block, path), chunks=chunks, meta=np.empty([0] * array.ndim, array.dtype)
    )
    return Opened(lazy, ("NumPy", "Zarr"), partial(_write_plain, site, {}))


def _npy_block(path: str, block_info: Any = None) -> np.ndarray:
    return np.array(
        np.load(path, mmap_mode="r")[*(slice(*ends) for ends in block_info[None]["array-location"])]
    )


def _write_plain(site: Site, like: dict[str, Any], form: str, arrays: list[Any], paths: list[Path]) -> None:
    if form == "Zarr":
        of_std = {key: like[key] for key in like.keys() & {"chunks", "shards", "zarr_format"}}
        site.to_zarr(arrays, paths, [like, of_std][: len(arrays)])
    elif is_lazy(arrays[0]):
        import dask.array as da

        files = [
            np.lib.format.open_memmap(p, "w+", a.dtype, a.shape) for a, p in zip(arrays, paths, strict=True)
        ]
        site.compute(da.store(site.fetched(arrays), files, lock=False, compute=False), here=True)
        for file in files:
            file.flush()
    else:
        for array, path in zip(arrays, paths, strict=True):
            with path.open("wb") as stream:
                np.save(stream, array)


def open_zarr(place: Place, mark: Place, variable: str | None, site: Site) -> Opened:
    import dask.array as da
    import zarr

    remote: dict[str, Any] = {} if place.local else {"storage_options": dict(place.options)}
    with _reading(place, "Zarr"):
        node = zarr.open(place.url, mode="r", **remote)
        if isinstance(node, zarr.Group):
            dataset = _dataset(place.url, place, engine="zarr", consolidated=False, **remote)
            return _opened(
                dataset, str(place), "Zarr", {"zarr_format": node.metadata.zarr_format}, variable, site, mark
            )
    if variable is not None:
        raise InputError(f"{place} is one array, and has no variables. Leave --variable out.")
    like = {
        name: getattr(node, name) for name in ("chunks", "shards", "compressors", "filters", "fill_value")
    }
    like |= {"attributes": dict(node.attrs), "zarr_format": node.metadata.zarr_format}
    like["dimension_names"] = getattr(node.metadata, "dimension_names", None)
    if node.size > HELD_CELLS:
        site.check_visible(mark)
    data = (
        da.from_zarr(node, chunks=task_chunks(node.shape, node.chunks))
        if node.size > HELD_CELLS
        else node[...]
    )
    return Opened(data, ("Zarr", "NumPy"), partial(_write_plain, site, like))


def open_netcdf(path: str, name: str, classic: bool, variable: str | None, site: Site) -> Opened:
    with _reading(name, "NetCDF"):
        dataset = _dataset(path, name)
    own = {"format": "NETCDF3_64BIT"} if classic else {}
    return _opened(dataset, name, "NetCDF", own, variable, site, Place.of(path))


def _dataset(path: str, name: Any, **options: Any) -> Any:
    try:
        import xarray as xr
    except ImportError:
        raise InputError(f"{name} is a NetCDF or Zarr data set, which needs xarray. {_EXTRA}") from None
    for times in True, False:  # units such as "months since" have no dates, and serve as plain numbers
        try:
            return xr.open_dataset(path, decode_times=times, decode_timedelta=False, **options)
        except (ValueError, ImportError) as error:
            if "backends" in str(error) or isinstance(error, ImportError):
                raise InputError(f"{name} is NetCDF-4 or HDF5, which needs netCDF4. {_EXTRA}") from None
            if not times:
                raise


def _opened(
    dataset: Any, name: str, form: str, own: dict[str, Any], variable: str | None, site: Site, mark: Place
) -> Opened:
    """``own`` are the options that write it in the very format that it has."""
    arrays = {
        key: each.ndim
        for key, each in dataset.data_vars.items()
        if each.ndim > 1 and each.dtype.kind in "iuf"
    }
    largest = [key for key, ndim in arrays.items() if ndim == max(arrays.values())]
    if not arrays:
        raise InputError(f"{name} has no variable of numbers with two dimensions or more. Give one that has.")
    if variable not in arrays and (variable is not None or len(largest) > 1):
        problem = "several variables" if variable is None else f"no variable {variable!r} that can be filled"
        raise InputError(f"{name} has {problem}. Choose one with --variable: {', '.join(map(str, arrays))}.")
    key = variable or largest[0]
    for each in dataset.variables.values():
        if each.size > HELD_CELLS:
            each.data = each.chunk(
                dict(zip(each.dims, task_chunks(each.shape, _stored(each)), strict=True))
            ).data
    if is_lazy(dataset[key].data):
        site.check_visible(mark)
    with _reading(name, form):
        data = dataset[key] if is_lazy(dataset[key].data) else dataset[key].load()
    formats = (form, "Zarr" if form == "NetCDF" else "NetCDF")
    return Opened(data, formats, partial(_write_dataset, site, dataset, form, own), holds_std=True)


def _stored(variable: Any) -> tuple[int, ...] | None:
    return next(filter(None, map(variable.encoding.get, ("shards", "chunks", "chunksizes"))), None)


def _write_dataset(
    site: Site,
    dataset: Any,
    read_as: str,
    own: dict[str, Any],
    form: str,
    arrays: list[Any],
    paths: list[Path],
) -> None:
    values, dataset = [array.data for array in arrays], dataset.copy()
    values[0] = _packable(values[0], arrays[0].encoding)
    lazy = is_lazy(values[0])
    for array, data in zip(arrays, site.fetched(values) if form == "NetCDF" else values, strict=True):
        name = array.name
        while array is not arrays[0] and name in dataset:  # the input's own error bars stay
            name += "_fill"
        dataset[name] = array.variable.copy(data=data)
    for each in dataset.variables.values():
        if form != read_as:
            each.encoding = {key: value for key, value in each.encoding.items() if key in _CF_ENCODING}
        if "_FillValue" in each.encoding and np.any(
            each.encoding.get("missing_value", np.nan) != each.encoding["_FillValue"]
        ):
            each.encoding.pop("missing_value", None)  # xarray writes one mark for what is missing
        if form == "Zarr" and each.chunks:
            each.data = each.data.rechunk(task_chunks(each.shape, _stored(each)))
    options = own if form == read_as else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        if form == "Zarr" and lazy:
            site.check_writable(paths[0].parent)
        write = dataset.to_zarr if form == "Zarr" else dataset.to_netcdf
        site.compute(write(paths[0], compute=False, **options), here=form == "NetCDF" or not lazy)
    dataset.close()


def _packable(values: Any, encoding: dict[str, Any]) -> Any:
    """Within what the stored integers can hold, short of one at an end that marks a gap."""
    stored = np.dtype(encoding.get("dtype", float))
    if stored.kind not in "iu" or "_Unsigned" in encoding or values.dtype.kind != "f":
        return values
    limits, marks = (
        np.iinfo(stored),
        [encoding.get("_FillValue"), *np.ravel(encoding.get("missing_value", []))],
    )
    ends = np.array([limits.min + (limits.min in marks), limits.max - (limits.max in marks)], float)
    ends = np.sort(ends * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))
    return values.clip(*ends.astype(values.dtype))
