"""Whatever a user passes as data, as a store or as batches. Numba is loaded only by what writes blocks."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

from .._errors import DamagedError, InputError
from .._folders.folder import generations_in, read_mark
from .._folders.place import Place
from .._folders.writer import FolderWriter
from .._readers import ReadOptions, Source, open_source
from .._readers import read_options as checked_options
from .batches import source_of
from .blocks import whole_number
from .duplicates import DEFAULT_DUPLICATES, rule_for
from .resources import Resources
from .store import Store, open_store


def ingest(
    source: Any,
    path: Any,
    block_entries: int | None = None,
    duplicates: str = DEFAULT_DUPLICATES,
    *,
    overwrite: bool = False,
    client: Any = None,
    memory: int | str | None = None,
    **read_options: Any,
) -> Store:
    """Read ``source``, of any size and in any order, into a store at ``path``.

    Parameters
    ----------
    source
        Files, a frame, a matrix or three arrays: see docs/input.md, which also has the ``read_options``.
    path
        A local path or an fsspec URL. If ingest fails, whatever was there stays as it was.
    block_entries
        About the most entries in a block. The default is at most about 4 million.
    duplicates
        What a repeated pair does: "error", or keep the "first" value, the "last", their "mean" or their
        "sum". Here "auto" is "error".
    overwrite
        Replace a store at ``path``. Nothing else is ever replaced.
    client
        A Dask client, or False for this machine's threads. The default is the current client, if any.
    memory
        The limit of each worker, or of this process, in bytes or as text such as "2GiB"; at least 450MiB.
    """
    from .ingestion.pipeline import ingest_into

    options = checked_options(read_options)
    duplicates = rule_for(duplicates, options.implicit)
    if block_entries is not None:
        block_entries = whole_number("block_entries", block_entries, 1)
    resources = Resources.of(client, memory)
    resources.require_least("Ingest")
    writer = FolderWriter(path, "store", overwrite=overwrite, storage_options=options.storage_options)
    opened = entries_of(source, options, verbatim=False)
    with writer:
        return Store(ingest_into(writer, opened, resources, block_entries, duplicates))


def as_store(
    data: Any,
    *,
    duplicates: str = DEFAULT_DUPLICATES,
    client: Any = None,
    memory: int | str | None = None,
    scratch: Any = None,
    options: ReadOptions | None = None,
    verbatim: bool = False,
) -> Store:
    """The store that ``data`` is or names; or else a temporary one, in memory or in a folder in ``scratch``.

    As implicit feedback, a store that holds zeros gives a temporary one without them. With ``verbatim``,
    ids that are times keep the input's spelling, as in a checkpoint or a model of format 1.
    """
    options = options or ReadOptions()
    duplicates = rule_for(duplicates, options.implicit)
    store = _existing_store(data, options)
    if store is not None and not (options.implicit and store._matrix.values.low == 0):
        return store
    from .ingestion.temporary import temporary_store

    resources = Resources.of(client, memory)
    source = entries_of(store, options) if store else open_source(data, options, verbatim=verbatim)
    return Store(temporary_store(data, source, options, resources, duplicates, scratch))


def entries_of(
    data: Any, options: ReadOptions | None = None, pairs: bool = False, *, verbatim: bool = True
) -> Source:
    """``open_source``, which here also takes a store or its path. By default it reads for a look-up."""
    options = options or ReadOptions()
    store = _existing_store(data, options)
    if store is None:
        return open_source(data, options, pairs=pairs, verbatim=verbatim)
    return source_of(store._matrix, pairs=pairs, without_zeros=options.implicit and not pairs)


def _existing_store(data: Any, options: ReadOptions) -> Store | None:
    if isinstance(data, list | tuple) and len(data) == 1:
        data = data[0]
    if isinstance(data, str | os.PathLike) and _is_ours(data, options):
        data = open_store(data, storage_options=options.storage_options)
    if not isinstance(data, Store):
        return None
    name, least = data.path or "in memory", data._matrix.values.low
    if options.weights is not None:
        raise InputError(
            f"The store {name} is written already, with its weights or without, so weights= (--weights) "
            "cannot apply. Leave it out here, and give it when you ingest the original data."
        )
    if options.implicit and least < 0:
        raise InputError(
            f"The store {name} has negative values, down to {least:g}, and implicit feedback takes counts or "
            "strengths. Ingest only the positive entries, or fit the values with feedback='explicit' "
            "(--feedback explicit)."
        )
    return data


def _is_ours(path: Any, options: ReadOptions) -> bool:
    """Also true of a folder that ``open_store`` will refuse, since its message is the useful one."""
    with suppress(InputError):  # the readers say what is wrong with a path that cannot be read
        root = Place.of(path, options.storage_options)
        if root.url.startswith(("http:", "https:")):  # no listing, and a server may answer any path
            return root.url.endswith(".zarr")
        try:
            return bool(generations_in(root)) or read_mark(root) is not None
        except DamagedError:
            return True
    return False
