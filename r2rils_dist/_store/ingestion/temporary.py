"""The store behind a fit of anything that is not a store: in memory, or else in a temporary folder."""

from __future__ import annotations

import math
import weakref
from contextlib import ExitStack
from typing import Any

from ..._folders.arrays import METADATA
from ..._folders.folder import group
from ..._folders.writer import FolderWriter
from ..._readers import ReadOptions
from ..contents import Contents
from ..resources import Resources
from ..visible import able_to_write
from .compressed import held_as_it_is, is_compressed
from .inputs import Inputs
from .outline import check_shape
from .pipeline import allowance_of, build, log, read_inputs
from .spill import Scratch, Spill

RUN_BYTES_AN_ENTRY = 12


def temporary_store(
    data: Any, inputs: Inputs, options: ReadOptions, resources: Resources, parent: Any
) -> Contents:
    """``inputs`` are ``data``, opened. A folder in ``parent`` lives as long as the result's Matrix."""
    source = inputs.source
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
        reading, kept = read_inputs(inputs, spill, resources)
        if options.advise and options.implicit and reading.missing and source.shape is None:
            log.info(
                "A pair with the value 0 is no interaction, and may be recommended. To keep such pairs out "
                "of the lists, give them to recommend as exclude= (--exclude-pairs)."
            )
        if resources.client is None and not spill.overflowed:
            spill.allowance = math.inf
            return build(inputs, reading, kept, spill, None, resources, None).publish()
        log.info("%s is too large to keep in memory, and goes to %s.", source.name, scratch.place())
        with FolderWriter(scratch.place() / "store", "store", durable=False) as writer:
            contents = build(inputs, reading, kept, spill, writer, resources, None).publish()
        spill.place.remove()
        on_failure.pop_all()
    weakref.finalize(contents.matrix, scratch.remove)
    return contents
