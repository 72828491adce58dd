"""One spelling for each date and time, however a program wrote it.

A midnight is its date, and any other time reads ``2024-01-31 09:30:00``, with a fraction only where there
is one. A time with a zone is an instant, spelled in UTC: ``2024-01-31 08:30:00+00:00``.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .meaning import holds_any

_MOMENT = (
    r"^(?P<date>\d{4}-\d\d-\d\d)[T ](?P<hour>\d\d):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>\.\d+)?)?"
    r"(?P<zone>Z| UTC| ?(?P<sign>[+-])(?P<hours>\d\d)(?::?(?P<minutes>\d\d))?)?$"
)
_TIME_OF_DAY = r"^(\d\d:\d\d:\d\d)(?:\.0+|(\.\d*[1-9])0+)$"


def one_spelling(ids: pa.Array) -> pa.Array:
    """Canonical ids, with those that are times in ISO 8601's forms respelled."""
    if ids.type != pa.string() or not holds_any(ids, b":"):
        return ids
    coded = ids.dictionary_encode()
    distinct = pc.replace_substring_regex(coded.dictionary, _TIME_OF_DAY, r"\1\2")
    parts = pc.extract_regex(distinct, _MOMENT)
    if parts.null_count < len(parts):
        found = parts.is_valid()
        respelled = pc.coalesce(_spelled(parts.filter(found)), distinct.filter(found))
        distinct = pc.replace_with_mask(distinct, found, respelled)
    return distinct.take(coded.indices)


def _spelled(parts: pa.StructArray) -> pa.Array:
    """Null for what only looks like a time, such as the 30th of February."""

    def digits(name: str) -> pa.Array:
        return pc.ascii_lpad(parts.field(name), 2, "0")

    clock = pc.binary_join_element_wise(digits("hour"), digits("minute"), digits("second"), ":")
    written = pc.binary_join_element_wise(parts.field("date"), clock, " ")
    local = pc.strptime(written, "%Y-%m-%d %H:%M:%S", "s", error_is_null=True)
    local = pc.if_else(pc.equal(local.cast(pa.string()), written), local, None)
    hours, minutes = (digits(name).cast(pa.int64()).to_numpy() for name in ("hours", "minutes"))
    ahead = np.where(pc.equal(parts.field("sign"), "-"), -60, 60) * (60 * hours + minutes)
    moment = pc.subtract(local, pa.array(ahead, pa.duration("s"))).cast(pa.string())
    fraction = pc.ascii_rtrim(pc.ascii_rtrim(parts.field("fraction"), "0"), ".")
    zone = pc.if_else(pc.equal(parts.field("zone"), ""), "", "+00:00")
    return pc.replace_substring_regex(
        pc.binary_join_element_wise(moment, fraction, zone, ""), " 00:00:00$", ""
    )
