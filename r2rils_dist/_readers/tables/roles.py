"""Which columns hold the row id, the column id and the value, or whether the table is wide.

Familiar names decide. Without them the columns are taken in order, but only if nothing in the preview
suggests another reading (see ``role_checks``).
"""

from __future__ import annotations

import numpy as np

from ..._errors import InputError
from ..faults import option, warn
from ..options import ReadOptions
from .names import ROLE_NAMES, VALUE, Roles, familiar, folded, names_a_time, names_an_index, names_labels
from .other_tables import check_attributes, check_numbers, too_few_columns
from .pairs import PAIRS_CURE, has_no_values
from .preview import Preview
from .role_checks import check_roles, unclear


def choose_roles(preview: Preview, options: ReadOptions, pairs: bool) -> Roles | None:
    """The columns of a table of triplets or pairs, or None for a wide table."""
    if options.layout == "wide":
        return None
    column = options.weight_column
    weight = None if column is None else preview.position(column, column in (preview.names or ()))
    ids_only = pairs or options.layout == "pairs" or (options.implicit and len(options.columns) == 2)
    needed = 2 if ids_only else 3
    roles = (
        _as_given(preview, options.columns, needed)
        if options.columns
        else _found(preview, options, needed, weight)
    )
    if roles is None:
        return None
    roles = roles._replace(weight=weight)
    if len(set(roles.used)) < len(roles.used):
        which = "columns names" if weight is None else "columns and weights name"
        raise InputError(f"{preview.name}: {which} the same column twice. Give different ones.")
    if roles.value is not None and not options.columns:
        check_numbers(preview, roles)
    return roles


def _found(preview: Preview, options: ReadOptions, needed: int, weight: int | None) -> Roles | None:
    claims = familiar(["" if k == weight else name for k, name in enumerate(preview.names or ())])
    if needed == 3 and options.implicit and (ids := _as_pairs(preview, claims)):
        check_attributes(preview, ids, claims)
        return ids
    named = {role: found[0] for role, found in claims.items() if role < needed}
    settled = len(named) == needed and all(len(claims[role]) == 1 for role in named)
    if settled and (preview.width < 9 or all(len(folded(preview.label(k))) > 1 for k in named.values())):
        return Roles(*(named[role] for role in range(needed)))
    may_be_wide = options.layout == "auto" and weight is None
    if may_be_wide and needed == 3 and not settled and _evidently_wide(preview):
        return None
    for role in named:
        if len(claims[role]) > 1:
            rivals = " and ".join(map(preview.label, claims[role][:2]))
            raise unclear(preview, f"both {rivals} could hold the {ROLE_NAMES[role]}")
    roles, spare = _in_order(preview, named, needed, claims.get(VALUE, []), weight)
    if roles.value is not None and _as_pairs(preview, claims):  # nothing else could be the value either
        check_numbers(preview, roles)
    check_roles(preview, roles, named, spare, may_be_wide=options.layout == "auto")
    if needed == 3:
        check_attributes(preview, roles, named)
    return roles


def _as_pairs(preview: Preview, claims: dict[int, list[int]]) -> Roles | None:
    """The two columns of ids, if no other holds values."""
    if VALUE in claims or any(len(found) > 1 for found in claims.values()):
        return None
    try:
        ids = _in_order(preview, {role: found[0] for role, found in claims.items()}, 2, [])[0]
    except InputError:
        return None
    return ids if has_no_values(preview, ids) else None


def _as_given(preview: Preview, columns: tuple, needed: int) -> Roles:
    if len(columns) < needed:
        raise InputError(
            f"columns names no value. Give three, as in {option('columns', 'ROW,COL,VALUE')}. {PAIRS_CURE}"
        )
    by_name = all(column in (preview.names or ()) for column in columns[:needed])
    roles = Roles(*(preview.position(column, by_name) for column in columns[:needed]))
    if roles.value is not None and not by_name and preview.whole_times(roles.value):
        warn(
            f"{preview.name}: the values, from {preview.label(roles.value)}, look like timestamps. "
            "Positions count from 1 on the command line, and from 0 as Python integers."
        )
    return roles


def _evidently_wide(preview: Preview) -> bool:
    """Numbers under numbered columns, or with gaps in most columns and in the second, where ids would be."""
    if preview.width < 3 or preview.texts[1:, 1:].any():
        return False
    corner, *others = preview.names or [""]
    if names_labels(corner) and all(map(str.isdigit, others)) and preview.distinct(0):
        return True
    gappy = preview.gaps.any(axis=0) & preview.numeric
    no_ids = (preview.gaps & (preview.written != 0)).any(axis=0) & preview.numeric
    no_ids |= (np.nan_to_num(preview.numbers) % 1 != 0).any(axis=0)
    second = no_ids[1] or (preview.width > 8 and gappy[1:].mean() > 0.75)
    return bool(preview.width > 3 and second and gappy.sum() >= 3 and (gappy | no_ids)[1:].mean() >= 0.5)


def _in_order(
    preview: Preview, named: dict[int, int], needed: int, values: list[int], weight: int | None = None
) -> tuple[Roles, list[int]]:
    """Give the roles that no name claims to the other columns, from the left. Also returns what is spare."""
    names = preview.names or ["?"] * preview.width
    free = [k for k in range(preview.width) if k not in named.values() and k not in (*values, weight)]
    wanted = [role for role in range(needed) if role not in named]
    for is_extra in (
        lambda k: k == 0 and names_an_index(names[k]) and preview.distinct(k),
        lambda k: names_a_time(names[k]),
        lambda k: k > 2 and preview.empty(k),
    ):
        rest = [k for k in free[:64] if not is_extra(k)] + free[64:]
        free = rest if len(rest) >= len(wanted) else free
    if len(free) < len(wanted):
        raise too_few_columns(preview, needed, weight)
    chosen = named | dict(zip(wanted, free, strict=False))
    roles, spare = Roles(*(chosen[role] for role in range(needed))), free[len(wanted) :]
    if spare and wanted and (roles.used != sorted(roles.used) or spare[0] < max(roles.used)):
        raise unclear(preview, f"no name says which column holds the {ROLE_NAMES[wanted[0]]}")
    return roles, spare
