"""Logs of interactions: whether a column beside the ids holds strengths, and whether one holds times."""

from __future__ import annotations

from collections.abc import Collection

from ..faults import log, option, warn
from .names import Roles, folded, names_a_key, names_a_time, names_an_amount, names_an_index, names_no_amount
from .preview import Preview

PAIRS_CURE = (
    f"To recommend from such interactions, fit them with {option('feedback', 'implicit')}. "
    f"To read each pair as the value 1, use {option('layout', 'pairs')}."
)


def has_no_values(preview: Preview, ids: Roles, taken: Collection[int]) -> bool:
    """Whether these columns may be ids, and all others are taken, or times, texts, further ids or unused."""
    if any(map(preview.fractional, ids.used)):
        return False
    others = (k for k in range(preview.width) if k not in ids.used and k not in taken)
    return not any(_may_hold_strengths(preview, k) for k in others)


def _may_hold_strengths(preview: Preview, k: int) -> bool:
    name = preview.names[k] if preview.names else None
    if name is not None and (names_a_time(name) or names_a_key(name) or (k == 0 and names_an_index(name))):
        return False
    if preview.times(k) or (not name and preview.empty(k)):
        return False
    return not preview.only_text(k)


def no_strengths(preview: Preview, ids: Roles) -> list[int]:
    """The columns beside the ids whose names say that they are no amounts, as "position" does."""
    return [k for k, name in enumerate((preview.names or ())[:64]) if k not in ids and names_no_amount(name)]


def check_strengths(preview: Preview, k: int) -> None:
    """Warn if a column that was taken for want of another counts from 0, as positions and codes do."""
    written = preview.written[:, k]
    if not preview.names or names_an_amount(preview.names[k]):
        return
    if (written == 0).any() and (written > 1).any() and not preview.fractional(k):
        warn(
            f"{preview.name}: took {preview.label(k)} for the strength of each interaction, so its lines "
            f"with 0 are left out. If it is a position or a code, use {option('layout', 'pairs')}. "
            "Naming the columns with --columns ends this warning."
        )


def check_pairs(preview: Preview, ids: Roles) -> None:
    """Warn if a column of amounts stands in for ids, as it does when their column is missing."""
    for k in ids.used:
        if preview.names and folded(preview.names[k]) in ("quantity", "qty", "amount", "price"):
            warn(
                f"{preview.name}: took {preview.describe(ids)}, though {preview.label(k)} names an amount. "
                "Check that no column is missing. Naming the columns with --columns ends this warning."
            )


def point_to_times(preview: Preview, roles: Roles) -> None:
    """Say in the log that a column which is left unused looks like the interactions' times."""
    names = preview.names or [""] * preview.width
    spare = [k for k in range(min(preview.width, 64)) if k not in roles and not names_a_key(names[k])]
    found = [k for k in spare if names_a_time(names[k])]
    if found := found or [k for k in spare if preview.times(k) or preview.dates(k)]:
        log.info(
            "%s: %s looks like times, and is not used. With %s, the lists follow what is in demand now and "
            "what each row did last.",
            preview.name,
            preview.label(found[0]),
            option("time", names[found[0]] or str(found[0] + 1)),
        )
