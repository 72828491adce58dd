"""The store behind a fit of anything that is not a store: in memory, or else in a temporary folder."""

from __future__ import annotations

import math
import weakref
from contextlib import ExitStack
from typing import Any

from ..._folders.arrays import METADATA
from ..._folders.folder import group
from ..._folders.writer import FolderWriter
from ..._readers import ReadOptions, Source
from ..contents import Contents
from ..resources import Resources
from ..visible import able_to_write
from .compressed import held_as_it_is, is_compressed
from .pipeline import allowance_of, build, check_shape, log, read_source
from .spill import Scratch, Spill

RUN_BYTES_AN_ENTRY = 12


def temporary_store(
    data: Any, source: Source, options: ReadOptions, resources: Resources, duplicates: str, parent: Any
) -> Contents:
    """``source`` is ``data``, opened. A folder in ``parent`` lives as long as the result's Matrix."""
    small = (source.entries_hint or 0) * RUN_BYTES_AN_ENTRY <= allowance_of(resources)
    if small and is_compressed(data, options):
        check_shape(data.shape, source.name, resources)
        if contents := held_as_it_is(data, options.implicit, resources):
            log.info("Read %s entries from %s.", f"{contents.matrix.n_entries:,}", source.name)
            return contents
    scratch = Scratch(parent, options.storage_options)
    spill = Spill(lambda: scratch.place() / "spill", allowance_of(resources))
    with ExitStack() as on_failure:
        on_failure.callback(scratch.remove)
        if resources.client is None or small:
            resources = resources.local()
        else:
            (scratch.place() / METADATA).write([group({})])
            resources = able_to_write(scratch.place(), resources)
            # Workers that share no disk with the client can still be sent a store that it holds in memory.
            spill.allowance = allowance_of(Resources.of(False, None)) if resources.client is None else 0
        reading = read_source(source, spill, resources)
        if resources.client is None and not spill.overflowed:
            spill.allowance = math.inf
            return build(source, reading, spill, None, resources, None, duplicates).publish()
        log.info("%s is too large to keep in memory, and goes to %s.", source.name, scratch.place())
        with FolderWriter(scratch.place() / "store", "store", durable=False) as writer:
            contents = build(source, reading, spill, writer, resources, None, duplicates).publish()
        spill.place.remove()
        on_failure.pop_all()
    weakref.finalize(contents.matrix, scratch.remove)
    return contents
