"""Which columns hold the row id, the column id and the value, or whether the table is wide.

Familiar names decide. Without them the columns are taken in order, but only if nothing in the preview
suggests another reading: strong doubt is an error, and slight doubt a warning.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .faults import option, shown, warn
from .names import COL, ROW, VALUE, familiar, folded, names_a_time, names_an_index
from .options import ReadOptions
from .preview import Preview

ENOUGH_LINES = 8  # with fewer, a pattern in the numbers may well be chance

_ROLE_NAMES = ("row ids", "column ids", "values")


class Roles(NamedTuple):
    """Positions of columns, from 0."""

    row: int
    col: int
    value: int | None = None  # None where only pairs are read

    @property
    def used(self) -> list[int]:
        return [k for k in self if k is not None]

    def describe(self, preview: Preview) -> str:
        return ", ".join(f"{_ROLE_NAMES[role]} from {preview.label(k)}" for role, k in enumerate(self.used))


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
            raise _unclear(preview, f"both {rivals} could hold the {_ROLE_NAMES[role]}")
    roles, spare = _in_order(preview, named, needed, claims.get(VALUE, []))
    if options.layout == "auto":
        _check_ids(preview, roles, named)
        _check_spare(preview, roles, spare, named)
    if roles.value is not None and VALUE not in named:
        _check_values(preview, roles.value, spare)
    return roles


def _as_given(preview: Preview, columns: tuple, needed: int) -> Roles:
    if len(columns) < needed:
        raise InputError(f"columns names no value. Give three, as in {option('columns', 'ROW,COL,VALUE')}.")
    names = list(preview.names or ())
    by_name = all(column in names for column in columns[:needed])
    roles = Roles(*(_position(preview, names, column, by_name) for column in columns[:needed]))
    if len(set(roles.used)) < needed:
        raise InputError(f"{preview.name}: columns names the same column twice. Give different ones.")
    if roles.value is not None and not by_name and _whole_times(preview, roles.value):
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
            f"{preview.name} has {problem} named {shown(column)}. {_contents(preview)} "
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
    """Numbers with gaps in most columns, among them the second, which in triplets holds ids."""
    if preview.width < 4 or preview.texts[1:, 1:].any():
        return False
    gappy = preview.gaps.any(axis=0) & preview.numeric
    no_ids = (preview.gaps & (preview.written != 0)).any(axis=0) & preview.numeric
    no_ids |= (np.nan_to_num(preview.numbers) % 1 != 0).any(axis=0)
    second = no_ids[1] or (preview.width > 8 and gappy[1:].mean() > 0.75)
    return bool(second and gappy.sum() >= 3 and (gappy | no_ids)[1:].mean() >= 0.5)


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
            f"{preview.name} has too few columns for {what}. {_contents(preview)} Check the delimiter "
            f"(--delimiter), or read a table with one line for each row with {option('layout', 'wide')}."
        )
    chosen = named | dict(zip(wanted, free, strict=False))
    roles, spare = Roles(*(chosen[role] for role in range(needed))), free[len(wanted) :]
    if spare and wanted and (roles.used != sorted(roles.used) or spare[0] < max(roles.used)):
        raise _unclear(preview, f"no name says which column holds the {_ROLE_NAMES[wanted[0]]}")
    return roles, spare


def _check_ids(preview: Preview, roles: Roles, named: dict[int, int]) -> None:
    for role, k in enumerate(roles[:2]):
        if role in named:
            continue
        if preview.fractional(k):
            raise _unclear(preview, f"{preview.label(k)} holds fractions, which are unlikely ids")
        gaps = preview.gaps[:, k] & (preview.written[:, k] != 0)  # 0 is a likely id, even with --missing 0
        if preview.numeric[k] and gaps.sum() >= max(2, len(preview) / 4):
            raise _unclear(preview, f"{preview.label(k)} has many gaps, which ids do not have")
    if COL in named or VALUE in named or roles.value is None or len(preview) < 2:
        return
    if 0 not in roles and preview.names and names_an_index(preview.names[0]):
        if not preview.numeric[0]:
            raise _unclear(preview, "its first column holds labels")
        if preview.alike(roles.row, roles.value) and preview.alike(roles.col, roles.value):
            warn(_taken_anyway(preview, roles, "these columns look alike"))
            return
    if not (preview.distinct(roles.row) and preview.numeric[roles.col] and preview.numeric[roles.value]):
        return
    doubt = "no row id comes twice, and the next two columns look alike"
    if len(preview) < ENOUGH_LINES:
        if preview.names or preview.alike(roles.col, roles.value):
            warn(_taken_anyway(preview, roles, "no row id comes twice"))
    elif preview.alike(roles.col, roles.value) and (np.diff(preview.known(roles.col)) < 0).any():
        if preview.fractional(roles.value):
            warn(_taken_anyway(preview, roles, doubt))
        else:
            raise _unclear(preview, doubt)
    elif preview.names:
        warn(_taken_anyway(preview, roles, "no row id comes twice in its first lines"))


def _check_spare(preview: Preview, roles: Roles, spare: list[int], named: dict[int, int]) -> None:
    """Further columns of numbers may be values too. Timestamps and texts are not."""
    numbers = [k for k in spare[:64] if _may_hold_values(preview, k)]
    doubt = f"it has {preview.width:,} columns, and no names that tell them apart"
    if roles.value is None:
        if len(numbers) > 3:
            raise _unclear(preview, doubt)
        if len(numbers) > 1 and ROW not in named and preview.counts_up(roles.row):
            raise _unclear(preview, f"{preview.label(roles.row)} may only number the lines")
    elif numbers and VALUE not in named:
        k, *others = numbers
        if preview.names or others or preview.distinct(roles.row) or preview.alike(k, roles.value):
            raise _unclear(preview, doubt)
        # Whole values may be the third column of a wide table, or what stands before a decimal comma.
        if not preview.fractional(roles.value) and (preview.fractional(k) or preview.known(k).max() < 1000):
            raise _unclear(preview, doubt)
        warn(_taken_anyway(preview, roles, f"{preview.label(k)} holds numbers too"))


def _may_hold_values(preview: Preview, k: int) -> bool:
    """Numbers, other than times, a constant, or a counter."""
    known = preview.known(k)
    if not preview.numeric[k] or len(known) == 0 or preview.times(k):
        return False
    steps = np.diff(known)
    return len(known) < max(2 * ENOUGH_LINES, len(preview)) or not ((steps == 0).all() or (steps == 1).all())


def _check_values(preview: Preview, k: int, spare: list[int]) -> None:
    times = _whole_times(preview, k)
    if (preview.names and names_a_time(preview.names[k])) or (times and spare):
        raise _unclear(preview, f"{preview.label(k)} holds times, not values")
    if spare and not preview.numeric[k] and any(preview.numeric[spare]):
        raise _unclear(preview, f"{preview.label(k)} holds no numbers")
    first, rest = preview.numbers[:1], preview.numbers[1:]
    if preview.names is None and preview.width == 3 and len(rest) >= ENOUGH_LINES:
        bounds = (first >= np.abs(rest) * [1, 1, 20]).all() and len(rest) <= first[0, 2] <= first[
            0, :2
        ].prod()
        if bounds:
            raise InputError(
                f"{preview.name}: its first line seems to give the size of the matrix. "
                f"Skip it with {option('header')}, or keep it with --columns 1,2,3."
            )
    if times:
        warn(f"{preview.name}: the values, from {preview.label(k)}, look like timestamps.")


def _whole_times(preview: Preview, k: int) -> bool:
    return preview.times(k) and not preview.fractional(k)


def _contents(preview: Preview) -> str:
    cells = preview.names or (preview.line(0) if len(preview) else [])
    listed = ", ".join(shown(cell, 30) for cell in cells[:8]) + (", ..." if len(cells) > 8 else "")
    return f"Its columns are {listed}." if preview.names else f"It has no header, and starts with {listed}."


def _unclear(preview: Preview, doubt: str) -> InputError:
    return InputError(
        f"{preview.name}: the layout is unclear, since {doubt}. {_contents(preview)} "
        f"If each line is one entry, pick its columns with {option('columns', 'ROW,COL,VALUE')}, by name or "
        f"by position from 1. If each line is a whole row of the matrix, use {option('layout', 'wide')}, "
        "with --missing if a number such as 99 marks the gaps."
    )


def _taken_anyway(preview: Preview, roles: Roles, doubt: str) -> str:
    return (
        f"{preview.name}: took {roles.describe(preview)}, though {doubt}. If it is a wide table, use "
        f"{option('layout', 'wide')}. Naming the columns with --columns ends this warning."
    )
