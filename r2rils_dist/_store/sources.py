"""Whatever a user passes as data, as a store or as batches. Numba is loaded only by what writes blocks."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from .._errors import DamagedError, InputError
from .._folders.folder import check_still_there, generations_in, read_mark
from .._folders.place import Place
from .._folders.writer import FolderWriter
from .._readers import ReadOptions, Source, open_source
from .._readers import read_options as checked_options
from .._readers.faults import warn
from .batches import source_of
from .blocks import whole_number
from .contents import Contents
from .duplicates import DEFAULT_DUPLICATES, rule_for
from .resources import Resources
from .store import Store, open_store

FEEDBACKS = ("explicit", "implicit")
_FILE_NAME = re.compile(r"\.(csv|tsv|txt|dat|parquet|jsonl?|gz|bz2|xz|zst|lz4|zip)$")


def ingest(
    source: Any,
    path: Any,
    block_entries: int | None = None,
    duplicates: str = DEFAULT_DUPLICATES,
    *,
    feedback: str = "explicit",
    since: Any = None,
    overwrite: bool = False,
    client: Any = None,
    memory: int | str | None = None,
    **read_options: Any,
) -> Store:
    """Read ``source``, of any size and in any order, into a store at ``path``.

    Parameters
    ----------
    source
        Files, a frame, a matrix or three arrays: see docs/input.md, which also has the ``read_options``,
        such as ``time``. A list may also hold stores, even the one at ``path``.
    path
        A local path or an fsspec URL. If ingest fails, whatever was there stays as it was.
    block_entries
        About the most entries in a block. The default is at most about 4 million.
    duplicates
        What a repeated pair does: "error", or keep the "first" value, the "last", their "mean" or their
        "sum". "auto" is the rule of a source that is a store with times; "sum" for implicit feedback, and
        for a log with times and no values; and otherwise "error".
    feedback
        "implicit" reads the entries as interactions, as ``complete`` would.
    since
        A date, time or number. Entries whose times are older are left out.
    overwrite
        Replace a store at ``path``. Nothing else is ever replaced.
    client
        A Dask client, or False for this machine's threads. The default is the current client, if any.
    memory
        The limit of each worker, or of this process, in bytes or as text such as "2GiB"; at least 450MiB.
    """
    from .ingestion.inputs import open_inputs
    from .ingestion.pipeline import draft_into

    if not isinstance(feedback, str) or feedback not in FEEDBACKS:
        raise InputError(f"feedback must be one of {', '.join(FEEDBACKS)}, not {feedback!r}.")
    options = replace(checked_options(read_options, feedback == "implicit"), storing=True, advise=True)
    rule_for(duplicates, options.implicit)
    if block_entries is not None:
        block_entries = whole_number("block_entries", block_entries, 1)
    resources = Resources.of(client, memory)
    resources.require_least("Ingest")
    writer = FolderWriter(path, "store", overwrite=overwrite, storage_options=options.storage_options)
    items = _items(source, options)
    inputs = open_inputs(items, options, duplicates, since)
    with writer:
        draft = draft_into(writer, inputs, resources, block_entries)
        _check_not_replaced(items, writer.root)
        return Store(draft.publish())


def _check_not_replaced(items: list[Any], root: Place) -> None:
    """A store that replaces its own source would undo what another job has added to that meanwhile."""
    for item in items:
        if isinstance(item, Contents) and item.folder is not None and item.folder.root.overlaps(root):
            check_still_there(item.folder.root, item.folder.generation)


def as_store(
    data: Any,
    *,
    duplicates: str = DEFAULT_DUPLICATES,
    client: Any = None,
    memory: int | str | None = None,
    scratch: Any = None,
    options: ReadOptions | None = None,
    verbatim: bool = False,
    advise: bool = False,
) -> Store:
    """The store that ``data`` is or names; or else a temporary one, in memory or in a folder in ``scratch``.

    As implicit feedback, a store that holds zeros gives a temporary one without them. With ``verbatim``,
    ids that are times keep the input's spelling, as in a checkpoint or a model of format 1. ``advise`` is
    for data that is to be fitted: the log then points to what it leaves unused.
    """
    options = replace(options or ReadOptions(), advise=advise)
    rule_for(duplicates, options.implicit)
    items, store = _items(data, options), _alone(data)
    if len(items) == 1 and isinstance(items[0], Contents):
        if not (options.implicit and items[0].matrix.values.low <= 0):
            return store if isinstance(store, Store) else Store(items[0])
        duplicates = DEFAULT_DUPLICATES  # its pairs are merged already, by its own rule
    from .ingestion.inputs import open_inputs
    from .ingestion.temporary import temporary_store

    resources = Resources.of(client, memory)
    inputs = open_inputs(items, options, duplicates, verbatim=verbatim, with_base=False)
    store = Store(temporary_store(data, inputs, options, resources, scratch))
    if advise and not options.implicit:
        _warn_of_empty_lines(inputs.source, store.shape)
    return store


def _warn_of_empty_lines(source: Source, shape: tuple[int, int]) -> None:
    given = source.labelled_shape or shape
    lost = [
        f"{before - now:,} of the {before:,} {side}"
        for before, now, side in zip(given, shape, ("rows", "columns"), strict=True)
        if now < before
    ]
    if lost:
        warn(
            f"In {source.name}, {' and '.join(lost)} have no value, so the model does not know them. "
            "To fill them too, use fill(data, rank)."
        )


def entries_of(
    data: Any, options: ReadOptions | None = None, pairs: bool = False, *, verbatim: bool = True
) -> Source:
    """``open_source``, which here also takes a store or its path. By default it reads for a look-up."""
    options = options or ReadOptions()
    store = _existing_store(_alone(data), options)
    if store is None:
        return open_source(data, options, pairs=pairs, verbatim=verbatim)
    _check_options(store, options, alone=True)
    return source_of(store.matrix, pairs=pairs, positive=options.implicit and not pairs)


def _alone(data: Any) -> Any:
    return data[0] if isinstance(data, list | tuple) and len(data) == 1 else data


def _items(data: Any, options: ReadOptions) -> list[Any]:
    """``[data]``; or if it is or lists stores, its items with the contents of each store in its place."""
    listed = list(data) if isinstance(data, list | tuple) else [data]
    if not any(isinstance(item, Store | str | os.PathLike) for item in listed):
        return [data]
    # To ask of thousands of files whether they are stores would take long on a remote file system.
    stores = [
        None if len(listed) > 1 and _FILE_NAME.search(_path_of(item)) else _existing_store(item, options)
        for item in listed
    ]
    if not any(stores):
        return [data]
    for store in filter(None, stores):
        _check_options(store, options, alone=all(stores))
    return [store or item for store, item in zip(stores, listed, strict=True)]


def _path_of(item: Any) -> str:
    return os.fsdecode(item) if isinstance(item, str | os.PathLike) else ""


def _existing_store(data: Any, options: ReadOptions) -> Contents | None:
    if isinstance(data, str | os.PathLike) and _is_ours(data, options):
        data = open_store(data, storage_options=options.storage_options)
    return data._contents if isinstance(data, Store) else None


def _check_options(store: Contents, options: ReadOptions, alone: bool) -> None:
    """``alone`` says that there is no file to which an option could apply."""
    matrix = store.matrix
    name, least = matrix.location or "in memory", matrix.values.low
    if options.weights is not None and alone:
        raise InputError(
            f"The store {name} is written already, with its weights or without, so weights= (--weights) "
            "cannot apply. Leave it out here, and give it when you ingest the original data."
        )
    if options.time is not None and matrix.times is None:
        raise InputError(
            f"The store {name} was written without times, so time= (--time) cannot apply. Leave it out here, "
            "or give it when you ingest the original data again."
        )
    if options.implicit and least < 0 and not options.skip_bad_lines:
        raise InputError(
            f"The store {name} has negative values, down to {least:g}, and implicit feedback takes counts or "
            "strengths. Leave them out with skip_bad_lines=True (--skip-bad-lines), or fit the values with "
            "feedback='explicit' (--feedback explicit)."
        )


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
