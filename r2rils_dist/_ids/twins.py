"""Ids that look the same and are not: é may be one character, or an e and an accent."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import warn

_CURE = "Bring the ids to one form, as with str.normalize('NFC') in pandas."


def warn_of_twins(ids: pa.Array, side: str) -> None:
    """Warn if two of the ids differ only in their Unicode form. ``side`` is "row" or "column"."""
    if ids.type != pa.string():
        return
    foreign = _beyond_ascii(ids)
    forms = pc.utf8_normalize(foreign, "NFD")
    counts = pc.value_counts(forms)
    shared = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    if len(shared):
        one, other, *_ = foreign.filter(pc.equal(forms, shared[0])).to_pylist()
        more = f", like {len(shared) - 1:,} more" if len(shared) > 1 else ""
        warn(
            f"The {side} ids {one!a} and {other!a} differ only in their Unicode form{more}, and are taken "
            f"for two {side}s. {_CURE}"
        )


def warn_of_unknown_twins(unknown: pa.Array, look_up: Callable[[np.ndarray], np.ndarray]) -> None:
    """Warn if an id that was not found is known in another Unicode form."""
    foreign = _beyond_ascii(unknown).to_pylist()
    for form in ("NFC", "NFD") if foreign else ():
        twins = np.array([unicodedata.normalize(form, text) for text in foreign], object)
        if (known := np.flatnonzero(look_up(twins) >= 0)).size:
            warn(
                f"The id {foreign[known[0]]!a} is unknown, but differs only in its Unicode form from "
                f"{twins[known[0]]!a}. {_CURE}"
            )
            return


def _beyond_ascii(text: pa.Array) -> pa.Array:
    return text.filter(pc.invert(pc.string_is_ascii(text)))
