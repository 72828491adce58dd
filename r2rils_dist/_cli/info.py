"""``r2rils info``."""

from __future__ import annotations

from .._errors import InputError
from .._folders.folder import Folder, expecting_format, kind_of, open_folder
from .._options import DEFAULTS
from .cluster import connect
from .inputs import store_of
from .options import STORAGE_OPTIONS, Given
from .output import Printed, log_warnings, report_fields


def info(given: Given) -> Printed:
    path, storage = given["path"], given.get("storage_options")
    if kind_of(path, storage) is None:
        return log_warnings({"kind": "entries"} | _entries(given))
    folder = open_folder(path, storage_options=storage)
    if given.get("verify"):
        folder.verify()
    if folder.kind == "checkpoint":
        facts = _checkpoint(folder)
    else:
        facts = _model(given) if folder.kind == "model" else _entries(given)
    return log_warnings(
        {"kind": folder.kind, **facts, "bytes": folder.size(), "verified": given.get("verify", False)}
    )


def _entries(given: Given) -> Printed:
    from .._engine.plan import plan_memory
    from .._engine.snapshots import Folders
    from .._fit.needs import first_needs

    rank = given.get("rank") if given.get("rank") != "auto" else None
    feedback = given.get("feedback", DEFAULTS.feedback)
    with connect(given) as client:
        store = store_of(given["path"], given, client)
        result = store.describe(rank)
        if rank is not None:
            ridge, memory = given.get("ridge", "auto"), given.get("memory")
            needs = first_needs(store._matrix, rank, None if ridge == "auto" else ridge, feedback)
            folders = Folders(given.get("scratch"), storage_options=given.get("storage_options"))
            try:
                plan = str(
                    plan_memory(store._matrix, needs, memory=memory, client=client or None, folders=folders)
                )
            except InputError as refusal:  # here that is an answer, not a fault
                plan = str(refusal)
            result["memory_plan"] = plan
    return result


def _model(given: Given) -> Printed:
    from .._model import load_model

    model = load_model(given["path"], **given.pick(STORAGE_OPTIONS))
    return {"rows": model.shape[0], "cols": model.shape[1], "biases": model._biases} | report_fields(
        model.report
    )


def _checkpoint(folder: Folder) -> Printed:
    with expecting_format(folder.manifest):
        return {name: folder.attrs[name] for name in ("iteration", "stage", "rank", "ridge")} | {
            "job": folder.attrs["identity"]
        }
