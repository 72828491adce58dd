"""``r2rils fit``."""

from __future__ import annotations

import os
import re
import time
from contextlib import suppress
from typing import Any

from .._errors import InputError, Stopped
from .._fit.checkpoint import remove_checkpoint
from .._fit.complete import complete
from .._folders.arrays import checksum
from .._folders.folder import kind_of
from .._folders.place import Place
from .._folders.writer import check_output, try_output
from .._model import load_model
from .._runtime.control import Keep, job_control
from .cluster import connect
from .inputs import read_options, sources
from .logs import log
from .options import MEMORY, SOLVER, Given
from .output import Printed, report_fields
from .reading import DUPLICATES
from .signals import stop_gently

_SUFFIX = ".checkpoint"


def fit(given: Given) -> Printed:
    out, storage, overwrite = given["out"], given.get("storage_options"), given.get("overwrite", False)
    check_output(out, overwrite, "model", storage)
    checkpoint = _checkpoint(given)
    try_output(out, overwrite, "model", storage)
    keeps: list[Keep] = []
    options = given.pick(*SOLVER, DUPLICATES, MEMORY) | read_options(given) | {"init": _init(given)}
    if given.get("quiet") or given.get("log_format") == "json":
        options.setdefault("progress", False)

    with connect(given) as client, stop_gently() as stop:
        if "time_limit" in given:
            options["time_limit"] = max(given["began"] + given["time_limit"] - time.monotonic(), 0)
        with job_control(
            stop, checkpoint_on_stop=checkpoint, scratch=given.get("scratch"), on_finish=keeps.append
        ):
            model = complete(sources(given["input"]), client=client, **options)
        result = {"rows": model.shape[0], "cols": model.shape[1]} | report_fields(model.report)
        if model.report.stop_reason.resumable:
            if checkpoint is None:
                raise Stopped
            place = str(Place.of(checkpoint))
            log.warning("The work so far is in %s. Run the same command again to go on.", place)
            return {"checkpoint": place, **result, "resumable": True}

        try:
            model.save(out, overwrite=overwrite, storage_options=storage)
        except Exception:
            for keep in keeps:
                _keep_finished(keep, checkpoint, given)
            raise
        if checkpoint is not None and "checkpoint" not in given:
            remove_checkpoint(checkpoint, storage)
    return {"model": str(Place.of(out)), **result}


def _keep_finished(keep: Keep, checkpoint: Any, given: Given) -> None:
    """A checkpoint, unlike a model, knows its data and settings, so the next run can trust it."""
    for path in [checkpoint] if "checkpoint" in given else dict.fromkeys([checkpoint, _spare(given)]):
        try:
            keep(path)
        except (InputError, OSError) as error:
            log.warning("The finished fit cannot be kept: %s", getattr(error, "strerror", None) or error)
            continue
        log.warning(
            "The model cannot be saved, but the finished fit is kept in %s. Remove the cause and run the "
            "same command again, or give another --out with that folder as --checkpoint.",
            Place.of(path),
        )
        return


def _spare(given: Given) -> str:
    """This model's place in the user's cache folder, for when its own storage takes nothing."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    name = checksum(os.fsencode(str(Place.of(given["out"]))))
    return os.path.join(cache, "r2rils-dist", name + _SUFFIX)


def _checkpoint(given: Given) -> Any:
    """A fit that is stopped keeps its work, if possible beside the model, though nobody asked for that."""
    model = Place.of(given["out"])
    if "checkpoint" in given:
        outer, inner = sorted(f"{place.url}/" for place in (model, Place.of(given["checkpoint"])))
        if inner.startswith(outer):
            raise InputError(
                f"The model and the checkpoint would share {model}. Give each a folder of its own."
            )
        return given["checkpoint"]

    with suppress(InputError):
        if kind_of(_spare(given)) == "checkpoint":
            return _spare(given)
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
    with suppress(InputError):
        check_output(_spare(given), True, "checkpoint")
        return _spare(given)
    log.info("No checkpoint can be kept beside %s, so a stop would lose the work. See --checkpoint.", model)
    return None


def _init(given: Given) -> Any:
    init = given.get("init", "svd")
    return (
        init if init in ("svd", "random") else load_model(init, storage_options=given.get("storage_options"))
    )
