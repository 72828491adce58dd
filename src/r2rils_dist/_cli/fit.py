"""``r2rils fit``."""

from __future__ import annotations

import time
from typing import Any

from .._checkpoint import remove_checkpoint
from .._complete import complete
from .._control import job_control
from .._errors import InputError
from .._model import load_model
from .._store.place import Place
from .._store.writer import check_output
from .cluster import connect
from .inputs import read_options, sources
from .logs import log
from .options import MEMORY, SOLVER, Given
from .output import Result, report_fields
from .signals import stop_gently


def fit(given: Given) -> Result:
    out, storage, overwrite = given["out"], given.get("storage_options"), given.get("overwrite", False)
    check_output(out, overwrite, "model", storage)
    # A fit that is stopped keeps its work even if nobody asked for a checkpoint.
    checkpoint = given.get("checkpoint") or _beside(out, ".checkpoint")
    _check_apart(Place.of(out), Place.of(checkpoint))
    options = given.pick(*SOLVER, MEMORY) | read_options(given) | {"init": _init(given)}
    if given.get("quiet") or given.get("log_format") == "json":
        options.setdefault("progress", False)

    with connect(given) as client, stop_gently() as stop:
        if "time_limit" in given:
            options["time_limit"] = max(given["began"] + given["time_limit"] - time.monotonic(), 0)
        with job_control(stop, checkpoint_on_stop=checkpoint, scratch=given.get("scratch")):
            model = complete(sources(given["input"]), client=client, **options)
        result = {"rows": model.shape[0], "cols": model.shape[1]} | report_fields(model.report)
        if model.report.stop_reason.resumable:
            place = str(Place.of(checkpoint))
            log.warning("The work so far is in %s. Run the same command again to go on.", place)
            return {"checkpoint": place, **result, "resumable": True}

        model.save(out, overwrite=overwrite, storage_options=storage)
        if "checkpoint" not in given:
            remove_checkpoint(checkpoint, storage)
    return {"model": str(Place.of(out)), **result}


def _beside(path: str, suffix: str) -> str:
    """The path with a longer last name. A URL may end in a query."""
    url = Place.of(path)
    if url.local:
        return url.local + suffix
    head, mark, query = url.url.partition("?")
    return head.rstrip("/") + suffix + mark + query


def _check_apart(model: Place, checkpoint: Place) -> None:
    outer, inner = sorted(f"{place.url}/" for place in (model, checkpoint))
    if inner.startswith(outer):
        raise InputError(f"The model and the checkpoint would share {model}. Give each a folder of its own.")


def _init(given: Given) -> Any:
    init = given.get("init", "svd")
    return (
        init if init in ("svd", "random") else load_model(init, storage_options=given.get("storage_options"))
    )
