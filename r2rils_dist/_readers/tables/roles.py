"""Which columns hold the row id, the column id and the value, or whether the table is wide.

Familiar names decide. Without them the columns are taken in order, but only if nothing in the preview
suggests another reading (see ``role_checks``).
"""

from __future__ import annotations

import numpy as np

from ..._errors import InputError
from ..faults import option, shown, warn
from ..options import ReadOptions
from .names import ROLE_NAMES, VALUE, Roles, familiar, folded, names_a_time, names_an_index, names_labels
from .preview import Preview
from .role_checks import check_roles, unclear


def choose_roles(preview: Preview, options: ReadOptions, pairs: bool) -> Roles | None:
    """The columns of a table of triplets, or None for a wide table."""
    needed = 2 if pairs else 3
    if options.layout == "wide":
        return None
    if options.columns:
        return _as_given(preview, options.columns, needed)
    claims = familiar(preview.names or ())
    named = {role: found[0] for role, found in claims.items() if role < needed}
    settled = len(named) == needed and all(len(claims[role]) == 1 for role in named)
    if settled and (preview.width < 9 or all(len(folded(preview.label(k))) > 1 for k in named.values())):
        return Roles(*(named[role] for role in range(needed)))
    if options.layout == "auto" and not pairs and not settled and _evidently_wide(preview):
        return None
    for role in named:
        if len(claims[role]) > 1:
            rivals = " and ".join(map(preview.label, claims[role][:2]))
            raise unclear(preview, f"both {rivals} could hold the {ROLE_NAMES[role]}")
    roles, spare = _in_order(preview, named, needed, claims.get(VALUE, []))
    check_roles(preview, roles, named, spare, may_be_wide=options.layout == "auto")
    return roles


def _as_given(preview: Preview, columns: tuple, needed: int) -> Roles:
    if len(columns) < needed:
        raise InputError(f"columns names no value. Give three, as in {option('columns', 'ROW,COL,VALUE')}.")
    names = list(preview.names or ())
    by_name = all(column in names for column in columns[:needed])
    roles = Roles(*(_position(preview, names, column, by_name) for column in columns[:needed]))
    if len(set(roles.used)) < needed:
        raise InputError(f"{preview.name}: columns names the same column twice. Give different ones.")
    if roles.value is not None and not by_name and preview.whole_times(roles.value):
        warn(
            f"{preview.name}: the values, from {preview.label(roles.value)}, look like timestamps. "
            "Positions count from 1 on the command line, and from 0 as Python integers."
        )
    return roles


def _position(preview: Preview, names: list[str], column: str | int, by_name: bool) -> int:
    if isinstance(column, str) and (by_name or not (column.isascii() and column.isdigit())):
        found = [k for k, name in enumerate(names) if name == column]
        found = found or [k for k, name in enumerate(names) if folded(name) == folded(column) != ""]
        if len(found) == 1:
            return found[0]
        problem = "more than one column" if found else "no column"
        raise InputError(
            f"{preview.name} has {problem} named {shown(column)}. {preview.listing()} "
            "Give a name that occurs once, or a position from 1."
        )
    position, first = int(column), int(isinstance(column, str))
    if not first <= position < preview.width + first:
        raise InputError(
            f"{preview.name} has no column {position}. Its {preview.width} columns count from {first} here: "
            "from 1 on the command line, and from 0 as Python integers."
        )
    return position - first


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
    preview: Preview, named: dict[int, int], needed: int, values: list[int]
) -> tuple[Roles, list[int]]:
    """Give the roles that no name claims to the other columns, from the left. Also returns what is spare."""
    names = preview.names or ["?"] * preview.width
    free = [k for k in range(preview.width) if k not in named.values() and k not in values]
    wanted = [role for role in range(needed) if role not in named]
    for is_extra in (
        lambda k: k == 0 and names_an_index(names[k]) and preview.distinct(k),
        lambda k: names_a_time(names[k]),
        lambda k: k > 2 and preview.empty(k),
    ):
        rest = [k for k in free[:64] if not is_extra(k)] + free[64:]
        free = rest if len(rest) >= len(wanted) else free
    if len(free) < len(wanted):
        what = "a row id and a column id" if needed == 2 else "a row id, a column id and a value"
        raise InputError(
            f"{preview.name} has too few columns for {what}. {preview.listing()} Check the delimiter "
            f"(--delimiter), or read a table with one line for each row with {option('layout', 'wide')}."
        )
    chosen = named | dict(zip(wanted, free, strict=False))
    roles, spare = Roles(*(chosen[role] for role in range(needed))), free[len(wanted) :]
    if spare and wanted and (roles.used != sorted(roles.used) or spare[0] < max(roles.used)):
        raise unclear(preview, f"no name says which column holds the {ROLE_NAMES[wanted[0]]}")
    return roles, spare
