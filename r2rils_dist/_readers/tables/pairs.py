"""Tables of pairs: a row id and a column id on each line, and no value."""

from __future__ import annotations

from ..faults import option
from .names import Roles, names_a_key, names_a_time, names_an_index
from .preview import Preview

PAIRS_CURE = (
    f"To recommend from such interactions, fit them with {option('feedback', 'implicit')}. "
    f"To read each pair as the value 1, use {option('layout', 'pairs')}."
)


def has_no_values(preview: Preview, ids: Roles) -> bool:
    """Whether these columns may be ids, and all others are times, texts, further ids or unused."""
    if any(map(preview.fractional, ids.used)):
        return False
    return not any(_may_hold_strengths(preview, k) for k in range(preview.width) if k not in ids.used)


def _may_hold_strengths(preview: Preview, k: int) -> bool:
    name = preview.names[k] if preview.names else None
    if name is not None and (names_a_time(name) or names_a_key(name) or (k == 0 and names_an_index(name))):
        return False
    if preview.times(k) or (not name and preview.empty(k)):
        return False
    return not preview.only_text(k)
