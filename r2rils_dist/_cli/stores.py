"""The commands on stores: ``ingest``, ``split``, ``export`` and ``synth``."""

from __future__ import annotations

from typing import Any

from .. import _store
from .._folders.writer import check_output
from .._store import Store
from .cluster import connect
from .inputs import read_options, sources, store_of
from .options import BLOCK_ENTRIES, MEMORY, OVERWRITE, SEED, STORAGE_OPTIONS, Given
from .output import Printed, log_warnings, table_result, table_target
from .reading import DUPLICATES, FEEDBACK


def ingest(given: Given) -> Printed:
    _check_outputs(given, "out")
    options = given.pick(BLOCK_ENTRIES, DUPLICATES, FEEDBACK, MEMORY, OVERWRITE) | read_options(given)
    options |= _named(given, "since")
    with connect(given) as client:
        store = _store.ingest(sources(given["source"]), given["out"], client=client, **options)
    return log_warnings(store.describe())


def split(given: Given) -> Printed:
    from .._store.split import check_way

    _check_outputs(given, "train", "test")
    options = given.pick(OVERWRITE, SEED, STORAGE_OPTIONS) | _named(given, "by", "at", "test_share")
    check_way(given.get("by", "random"), given.get("at"), given.get("test_share", 0.1))
    with connect(given) as client:
        store = store_of(sources(given["input"]), given, client)
        train, test = store.split(given["train"], given["test"], client=client, **options)
    return {"train": _size(train), "test": _size(test)}


def export(given: Given) -> Printed:
    store = _store.open_store(given["store"], **given.pick(STORAGE_OPTIONS))
    target = table_target(given)
    return table_result(target, lines=store.export(target, **given.pick(OVERWRITE, STORAGE_OPTIONS)))


def synth(given: Given) -> Printed:
    from .._store.synth import synth

    _check_outputs(given, "out")
    options = given.pick(BLOCK_ENTRIES, MEMORY, OVERWRITE, SEED, STORAGE_OPTIONS)
    options |= _named(given, "kind", "entries", "rank", "test", "decay")
    with connect(given) as client:
        store = synth(given["out"], shape=tuple(given["shape"]), client=client, **options)
    return log_warnings(store.describe())


def _check_outputs(given: Given, *names: str) -> None:
    """Before a cluster is started, or an input is read."""
    for name in names:
        check_output(given[name], given.get("overwrite", False), "store", given.get("storage_options"))


def _named(given: Given, *names: str) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def _size(store: Store) -> Printed:
    return {"rows": store.shape[0], "cols": store.shape[1], "entries": store.n_entries}
