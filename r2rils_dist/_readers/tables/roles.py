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
from .pairs import PAIRS_CURE, check_pairs, check_strengths, has_no_values, no_strengths, point_to_times
from .preview import Preview
from .role_checks import check_roles, unclear


def choose_roles(preview: Preview, options: ReadOptions, pairs: bool) -> Roles | None:
    """The columns of a table of triplets or pairs, or None for a wide table."""
    if options.layout == "wide":
        return None
    weight, time = (
        None if column is None else preview.position(column, column in (preview.names or ()))
        for column in (options.weight_column, options.time)
    )
    ids_only = pairs or options.layout == "pairs" or (options.pairs_suffice and len(options.columns) == 2)
    needed = 2 if ids_only else 3
    roles = (
        _as_given(preview, options.columns, needed)
        if options.columns
        else _found(preview, options, needed, weight, time)
    )
    if roles is None:
        return None
    roles = roles._replace(weight=weight, time=time)
    if len(set(roles.used)) < len(roles.used):
        twice = next(k for k in roles.used if roles.used.count(k) > 1)
        given = {"columns": twice in roles[:3], "weights": twice == weight, "time": twice == time}
        which = [name for name, names_it in given.items() if names_it]
        raise InputError(
            f"{preview.name}: {' and '.join(which)} name{'s' * (len(which) == 1)} the same column twice. "
            "Give different ones."
        )
    if roles.value is not None and not options.columns:
        check_numbers(preview, roles)
    if options.advise and time is None and (options.implicit or options.layout == "pairs"):
        point_to_times(preview, roles)
    return roles


def _found(
    preview: Preview, options: ReadOptions, needed: int, weight: int | None, time: int | None
) -> Roles | None:
    taken = [k for k in (weight, time) if k is not None]
    may_be_wide = options.layout == "auto" and not taken
    claims = familiar(["" if k in taken else name for k, name in enumerate(preview.names or ())])
    if needed == 3 and options.pairs_suffice and (ids := _ids_alone(preview, claims, taken)):
        taken += no_strengths(preview, ids) if options.implicit else []
        if has_no_values(preview, ids, taken):
            check_attributes(preview, ids._replace(weight=weight, time=time), claims)
            check_pairs(preview, ids)
            return ids
    named = {role: found[0] for role, found in claims.items() if role < needed}
    settled = len(named) == needed and all(len(claims[role]) == 1 for role in named)
    if settled and (preview.width < 9 or all(len(folded(preview.label(k))) > 1 for k in named.values())):
        return Roles(*(named[role] for role in range(needed)))
    if may_be_wide and needed == 3 and not settled and _evidently_wide(preview):
        return None
    for role in named:
        if len(claims[role]) > 1:
            rivals = " and ".join(map(preview.label, claims[role][:2]))
            raise unclear(preview, f"both {rivals} could hold the {ROLE_NAMES[role]}")
    if preview.width - len(taken) < needed:
        raise too_few_columns(preview, needed, weight, time)
    roles, spare = _in_order(preview, named, needed, [*claims.get(VALUE, []), *taken])
    ids = None if roles.value is None else _ids_alone(preview, claims, taken)
    if ids and has_no_values(preview, ids, taken):  # nothing else could be the value either
        check_numbers(preview, roles)
    check_roles(preview, roles, named, spare, may_be_wide=options.layout == "auto")
    if needed == 3:
        check_attributes(preview, roles._replace(time=time), named)
    if options.implicit and roles.value is not None and VALUE not in named:
        check_strengths(preview, roles.value)
    return roles


def _ids_alone(preview: Preview, claims: dict[int, list[int]], taken: list[int]) -> Roles | None:
    """The two columns that would be the ids, if no name claims another for the values."""
    if VALUE in claims or any(len(found) > 1 for found in claims.values()):
        return None
    try:
        return _in_order(preview, {role: found[0] for role, found in claims.items()}, 2, taken)[0]
    except InputError:
        return None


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
    preview: Preview, named: dict[int, int], needed: int, taken: list[int]
) -> tuple[Roles, list[int]]:
    """Give the roles that no name claims to the other columns, from the left. Also returns what is spare."""
    names = preview.names or ["?"] * preview.width
    free = [k for k in range(preview.width) if k not in named.values() and k not in taken]
    wanted = [role for role in range(needed) if role not in named]
    for is_extra in (
        lambda k: k == 0 and names_an_index(names[k]) and preview.distinct(k),
        lambda k: names_a_time(names[k]),
        lambda k: k > 2 and preview.empty(k),
    ):
        rest = [k for k in free[:64] if not is_extra(k)] + free[64:]
        free = rest if len(rest) >= len(wanted) else free
    if len(free) < len(wanted):
        raise too_few_columns(preview, needed)
    chosen = named | dict(zip(wanted, free, strict=False))
    roles, spare = Roles(*(chosen[role] for role in range(needed))), free[len(wanted) :]
    if spare and wanted and (roles.used != sorted(roles.used) or spare[0] < max(roles.used)):
        raise unclear(preview, f"no name says which column holds the {ROLE_NAMES[wanted[0]]}")
    return roles, spare
