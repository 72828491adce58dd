"""What is known of a matrix once all of its input is read: ids, orientation, and the types of its arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from ..._ids import Ids, warn_of_twins
from ..._readers.faults import warn
from ..._readers.times import DATES, MIXED_ZONES, NUMBERS, UTC, unix_unit
from ..blocks import Outline, TimeOutline
from ..resources import Resources
from .base import Kept
from .inputs import Inputs
from .runs import BYTES_AN_ID, Reading, TimeRange

MOST_IDS = 2**31 - 1


def check_shape(shape: Sequence[int], name: str, resources: Resources) -> None:
    if max(shape) > MOST_IDS:
        raise InputError(f"{name} has {max(shape):,} rows or columns, and the limit is {MOST_IDS:,}.")
    resources.require(sum(shape) * BYTES_AN_ID, f"The shape {shape[0]:,} x {shape[1]:,} of {name}")


def outline_of(inputs: Inputs, reading: Reading, kept: Kept | None, resources: Resources) -> Outline:
    source, facts = inputs.source, [run.facts for run in reading.runs]
    missing, bad_lines, repeats = reading.missing, reading.bad_lines, 0
    if kept:
        for census, counts in zip((reading.rows, reading.cols), kept.id_counts(), strict=True):
            census.add(counts)
        facts, before = facts + kept.facts, kept.base.left_out
        missing, bad_lines = missing + before.missing, bad_lines + before.bad_lines
        repeats = 0 if source.timed else before.repeats  # those of events are merged, and counted, again
    declared = [Ids.range(n, source.first_id) for n in source.shape] if source.shape else [None, None]
    sides = [census.in_order(ids) for census, ids in zip((reading.rows, reading.cols), declared, strict=True)]
    shape = [len(ids) for ids, _ in sides]
    check_shape(shape, source.name, resources)
    for (ids, _), side in zip(sides, ("row", "column"), strict=True):
        if ids.first is None:
            warn_of_twins(ids.array, side)
    transposed = shape[1] > shape[0]
    (row_ids, row_counts), (col_ids, _) = sides[::-1] if transposed else sides
    dtype = np.result_type(*{each.dtype for each in facts})
    unit = max(each.largest_weight or 0 for each in facts) or None
    times = None
    if ranges := [each.times for each in facts if each.times]:
        kind = _time_kind(ranges, reading.time_kinds, source.name)
        narrowest = np.result_type(*{each.dtype for each in ranges})
        times = TimeOutline(kind, narrowest, inputs.duplicates, inputs.time_column)
    return Outline(transposed, row_ids, col_ids, row_counts, dtype, missing, bad_lines, repeats, unit, times)


def _time_kind(ranges: list[TimeRange], kinds: set[str], name: str) -> str:
    """Times that cannot be compared are refused, since nothing could part them again."""
    kinds = kinds | {each.kind for each in ranges}
    if kinds == {DATES, UTC}:
        warn(MIXED_ZONES)
        return UTC
    if len(kinds) > 1:
        raise InputError(f"Some times of {name} are dates, and others are numbers. Write them all one way.")
    first, last = min(each.first for each in ranges), max(each.last for each in ranges)
    if kinds == {NUMBERS} and len({unix_unit(first), unix_unit(last)} - {None}) > 1:
        raise InputError(
            f"The times of {name} run from {first:.0f} to {last:.0f}, which look like Unix times in two "
            "units, such as seconds and milliseconds. Write them all in one."
        )
    return kinds.pop()
