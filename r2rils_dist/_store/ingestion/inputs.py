"""What one ingest reads: files and objects, and any stores among them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

from ..._errors import InputError
from ..._readers import Batch, Moment, ReadOptions, Source, open_source
from ..._readers.faults import log
from ..contents import Contents
from ..duplicates import rule_for
from ..events import Window
from .base import Base


@dataclass(frozen=True)
class Inputs:
    source: Source  # all but the base; its name and its shape are those of the whole
    duplicates: str
    base: Base | None = None  # a store whose entries come first
    time_column: str | None = None
    added: str = ""  # the name of what is added to the base


def open_inputs(
    items: Sequence[Any],
    options: ReadOptions,
    duplicates: str,
    since: Any = None,
    *,
    verbatim: bool = False,
    with_base: bool = True,
) -> Inputs:
    """Each item is the ``Contents`` of a store, or anything that the readers take."""
    stores = [item for item in items if isinstance(item, Contents)]
    timeline = next((store.matrix.times for store in stores if store.matrix.times), None)
    if timeline and options.time is None and timeline.column and len(stores) < len(items):
        log.info("The times are read from %r, as those of the store were.", timeline.column)
        options = replace(options, time=timeline.column)
    start = None if since is None else Moment.of("since", since, options.dayfirst)
    if start and not timeline and options.time is None:
        raise InputError("since needs the entries' times. Name their column with time= (--time).")

    opened: list[Base | Source] = []
    for are_files, group in groupby(items, lambda item: isinstance(item, str | os.PathLike)):
        for item in [list(group)] if are_files else group:
            if isinstance(item, Contents):
                opened.append(_base(item, options, start))
            else:
                source = open_source(item, options, verbatim=verbatim)
                opened.append(source.mapped(partial(_not_before, start)) if start else source)
    sources = [each.source() if isinstance(each, Base) else each for each in opened]
    _check_alike(sources)

    if duplicates == "auto" and timeline and timeline.duplicates != "error":
        duplicates = timeline.duplicates
    counted = options.storing and all(source.counts for source in sources)
    duplicates = rule_for(duplicates, options.implicit or counted)
    named = isinstance(options.time, str) and not options.time.isdigit()
    column = options.time if named else timeline.column if timeline else None
    # A base goes first, which changes nothing unless the order of the input decides between repeats.
    candidates = opened[:1] if duplicates in ("first", "last") else opened
    base = next((each for each in candidates if isinstance(each, Base) and with_base), None)
    rest = [source for each, source in zip(opened, sources, strict=True) if each is not base]
    return Inputs(_joined(sources, rest), duplicates, base, column, _name(rest))


def _base(store: Contents, options: ReadOptions, start: Moment | None) -> Base:
    matrix, window = store.matrix, None
    if (
        start
        and matrix.times
        and (first := start.among(matrix.times.kind, matrix.times.last)) > matrix.times.first
    ):
        window = Window(first)
    return Base(matrix, store.left_out, window, options.implicit and matrix.values.low <= 0)


def _not_before(start: Moment, batch: Batch) -> Batch:
    if batch.times is None or len(batch.times) == 0:
        return batch
    kept = batch.times >= start.among(batch.time_kind, float(batch.times.max()))
    return batch if kept.all() else batch.only(kept)


def _check_alike(sources: Sequence[Source]) -> None:
    for what, option, have in (
        ("times", "time= (--time)", [source.timed for source in sources]),
        ("weights", "weights= (--weights)", [source.weighted for source in sources]),
    ):
        if any(have) and not all(have):
            raise InputError(
                f"There are {what} in {sources[have.index(True)].name}, and none in "
                f"{sources[have.index(False)].name}. Name their column in the files with {option}; a store "
                "without them must be ingested again from its original data."
            )


def _name(sources: Sequence[Source]) -> str:
    names = [source.name for source in sources]
    return " and ".join(names) if len(names) < 3 else f"{names[0]} (with {len(names) - 1:,} more)"


def _joined(sources: Sequence[Source], read: Sequence[Source]) -> Source:
    """One source with the name and the shape of all, and the parts of those that are ``read``."""
    hints, first = [source.entries_hint for source in read], sources[0]
    declared = all((source.shape, source.first_id) == (first.shape, first.first_id) for source in sources)
    return replace(
        first,
        name=_name(sources),
        parts=[part for source in read for part in source.parts],
        portable=all(source.portable for source in read),
        shape=first.shape if declared else None,
        entries_hint=None if None in hints else sum(filter(None, hints)),
        overlap_hint=first.overlap_hint if len(sources) == 1 else "Check that nothing is added twice.",
    )
