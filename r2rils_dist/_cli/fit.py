"""``r2rils fit``."""

from __future__ import annotations

import re
import time
from contextlib import suppress
from typing import Any

from .._errors import InputError, Stopped
from .._fit.checkpoint import remove_checkpoint
from .._fit.complete import complete
from .._folders.place import Place
from .._folders.writer import check_output
from .._model import load_model
from .._runtime.control import job_control
from .cluster import connect
from .inputs import read_options, sources
from .logs import log
from .options import MEMORY, SOLVER, Given
from .output import Result, report_fields
from .reading import DUPLICATES
from .signals import stop_gently

_SUFFIX = ".checkpoint"


def fit(given: Given) -> Result:
    out, storage, overwrite = given["out"], given.get("storage_options"), given.get("overwrite", False)
    check_output(out, overwrite, "model", storage)
    checkpoint = _checkpoint(given)
    options = given.pick(*SOLVER, DUPLICATES, MEMORY) | read_options(given) | {"init": _init(given)}
    if given.get("quiet") or given.get("log_format") == "json":
        options.setdefault("progress", False)

    with connect(given) as client, stop_gently() as stop:
        if "time_limit" in given:
            options["time_limit"] = max(given["began"] + given["time_limit"] - time.monotonic(), 0)
        with job_control(stop, checkpoint_on_stop=checkpoint, scratch=given.get("scratch")):
            model = complete(sources(given["input"]), client=client, **options)
        result = {"rows": model.shape[0], "cols": model.shape[1]} | report_fields(model.report)
        if model.report.stop_reason.resumable:
            if checkpoint is None:
                raise Stopped
            place = str(Place.of(checkpoint))
            log.warning("The work so far is in %s. Run the same command again to go on.", place)
            return {"checkpoint": place, **result, "resumable": True}

        model.save(out, overwrite=overwrite, storage_options=storage)
        if checkpoint is not None and "checkpoint" not in given:
            remove_checkpoint(checkpoint, storage)
    return {"model": str(Place.of(out)), **result}


def _checkpoint(given: Given) -> Any:
    """A fit that is stopped keeps its work beside the model, even if nobody asked for a checkpoint."""
    model = Place.of(given["out"])
    if "checkpoint" in given:
        outer, inner = sorted(f"{place.url}/" for place in (model, Place.of(given["checkpoint"])))
        if inner.startswith(outer):
            raise InputError(
                f"The model and the checkpoint would share {model}. Give each a folder of its own."
            )
        return given["checkpoint"]

    if model.local or re.fullmatch(
        r"[\w+.-]+://[^/?]+/(?!.*::)[^?]+", model.url
    ):  # not a bucket, nor a chain
        with suppress(InputError):
            check_output(model.url + _SUFFIX, True, "checkpoint", given.get("storage_options"))
            return model.url + _SUFFIX
    if "time_limit" in given:
        raise InputError(
            f"--time-limit needs a checkpoint, and none can be kept beside {model}. Give --checkpoint."
        )
    log.info("No checkpoint can be kept beside %s, so a stop would lose the work. See --checkpoint.", model)
    return None


def _init(given: Given) -> Any:
    init = given.get("init", "svd")
    return (
        init if init in ("svd", "random") else load_model(init, storage_options=given.get("storage_options"))
    )
