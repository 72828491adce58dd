"""``r2rils fill``."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import Any

from .._errors import InputError, Stopped
from .._fill.api import filled
from .._fill.files import Outputs, Site, open_input
from .._fit.checkpoint import remove_checkpoint
from .._folders.folder import kind_of
from .._folders.place import Place
from .._readers import ReadOptions
from .._runtime.control import job_control
from .._runtime.machine import memory_budget
from .._store.ingestion.spill import Scratch
from .cluster import connect
from .commands.fill import FITTING, TABLES
from .fit import _checkpoint
from .logs import log
from .options import MEMORY, STORAGE_OPTIONS, Given
from .output import Printed, report_fields
from .signals import stop_gently


def fill(given: Given) -> Printed:
    storage, std = given.get("storage_options"), given.get("std", False)
    missing: dict[str, Any] = {"missing": ",".join(given.get("missing", ())) or None}
    reading = ReadOptions(**given.pick(*TABLES, STORAGE_OPTIONS) | missing)
    source, target = Place.of(given["input"], storage), Place.of(given["out"], storage)
    for place in source, target:
        if place.kind() == "directory" and (kind := kind_of(place, storage)):
            raise InputError(
                f"{place} is a {kind} of r2rils. fill reads and writes tables and arrays: give one."
            )
    options = given.pick(*FITTING, MEMORY, STORAGE_OPTIONS)
    if given.get("quiet") or given.get("log_format") == "json":
        options.setdefault("progress", False)

    with ExitStack() as stack:
        scratch = Scratch(given.get("scratch"), storage)
        stack.callback(scratch.remove)
        client = stack.enter_context(connect(given))
        site = Site(client, memory_budget(given.get("memory")), scratch.place)
        opened = open_input(given["input"], given.get("variable"), reading, site)
        outputs = Outputs(target, source, opened, std, given.get("overwrite", False))
        checkpoint = _checkpoint(given)
        drafts = stack.enter_context(outputs.drafts(scratch.place))
        if opened.formats[0] != "text":  # a text's marks are gaps already
            options |= missing
        if "time_limit" in given:
            options["time_limit"] = max(given["began"] + given["time_limit"] - time.monotonic(), 0)
        rank, rows = options.pop("rank"), _dimensions(given.get("rows"))
        try:
            with stop_gently() as stop, job_control(stop, checkpoint, scratch=given.get("scratch")):
                result = filled(opened.data, rank, _ordered(given), rows, std, options | {"client": client})
                if stop.is_set():
                    raise Stopped
        except Stopped:
            if checkpoint is not None and kind_of(checkpoint, storage):
                log.warning("The work so far is in %s.", Place.of(checkpoint))
            raise
        log.info("Writing %s.", target)
        opened.write(outputs.format, [result.values, result.std][: 1 + std], drafts)
    if checkpoint is not None and "checkpoint" not in given:
        remove_checkpoint(checkpoint, storage)

    printed: Printed = {key: str(place) for key, place in zip(("out", "std"), outputs.places, strict=False)}
    printed["gaps"] = result.gaps
    if result.scores is not None:
        scores = result.scores._asdict()
        printed |= {"order": ", ".join(scores.pop("order")) or "none", "held_out": scores}
    return printed | ({} if result.report is None else report_fields(result.report))


def _dimensions(words: list[str] | None) -> Any:
    """Those of an array with no names are numbered from 0."""
    return words and [int(word) if word.isdecimal() else word for word in words]


def _ordered(given: Given) -> Any:
    words = list(given.get("ordered", ["auto"]))
    return "auto" if words == ["auto"] else False if words == ["none"] else _dimensions(words)
