"""``r2rils info``."""

from __future__ import annotations

from .._errors import InputError
from .._store.folder import Folder, expecting_format, kind_of, open_folder
from .cluster import connect
from .inputs import store_of
from .options import STORAGE_OPTIONS, Given
from .output import Result, report_fields


def info(given: Given) -> Result:
    path, storage = given["path"], given.get("storage_options")
    if kind_of(path, storage) is None:
        return {"kind": "entries"} | _entries(given)
    folder = open_folder(path, storage_options=storage)
    describe = {"store": lambda: _entries(given), "model": lambda: _model(given)}.get(folder.kind)
    if given.get("verify"):
        folder.verify()
    result = {"kind": folder.kind} | (describe() if describe else _checkpoint(folder))
    return result | {"bytes": folder.size(), "verified": given.get("verify", False)}


def _entries(given: Given) -> Result:
    from .._engine.plan import plan_memory

    rank = given.get("rank") if given.get("rank") != "auto" else None
    with connect(given) as client:
        store = store_of(given["path"], given, client)
        if given.get("verify"):
            store.verify()
        result = store.describe(rank)
        if rank is not None:
            exact, memory = given.get("ridge") == 0, given.get("memory")
            try:
                plan = str(
                    plan_memory(store._matrix, rank, exact=exact, memory=memory, client=client or None)
                )
            except InputError as refusal:  # here that is an answer, not a fault
                plan = str(refusal)
            result["memory_plan"] = plan
    return result


def _model(given: Given) -> Result:
    from .._model import load_model

    model = load_model(given["path"], **given.pick(STORAGE_OPTIONS))
    return {"rows": model.shape[0], "cols": model.shape[1], "biases": model._biases} | report_fields(
        model.report
    )


def _checkpoint(folder: Folder) -> Result:
    with expecting_format(folder.manifest):
        return {name: folder.attrs[name] for name in ("iteration", "stage", "rank", "ridge")} | {
            "job": folder.attrs["identity"]
        }
