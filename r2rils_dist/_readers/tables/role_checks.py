"""Whether columns that were taken by position can be trusted.

Strong doubt is an error that names the cure, and slight doubt a warning.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ..._errors import InputError
from ..faults import option, warn
from .names import COL, ROW, VALUE, Roles, names_a_time, names_an_index
from .pairs import PAIRS_CURE
from .preview import ENOUGH_LINES, Preview


def check_roles(
    preview: Preview, roles: Roles, named: Collection[int], spare: list[int], may_be_wide: bool
) -> None:
    """``named`` are the roles that a familiar name settled, and ``spare`` the columns left over."""
    if may_be_wide:
        _check_ids(preview, roles, named)
        _check_spare(preview, roles, spare, named)
    if roles.value is not None and VALUE not in named:
        if may_be_wide and COL not in named and len(preview) > 1:
            _check_two_of_values(preview, roles, roles.value)
        _check_values(preview, roles.value, spare)


def _check_ids(preview: Preview, roles: Roles, named: Collection[int]) -> None:
    for role, k in enumerate(roles[:2]):
        if role in named:
            continue
        if preview.fractional(k):
            raise unclear(preview, f"{preview.label(k)} holds fractions, which are unlikely ids")
        gaps = preview.gaps[:, k] & (preview.written[:, k] != 0)  # 0 is a likely id, even with --missing 0
        one_name = role == ROW and not preview.gaps[:, k + 1 : k + 3].any()  # a user who is called NA
        if preview.numeric[k] and gaps.sum() >= max(2, len(preview) / 4) and not one_name:
            raise unclear(preview, f"{preview.label(k)} has many gaps, which ids do not have")
        if preview.notation.interactions and not preview.names and preview.width > 2 and preview.times(k):
            warn(
                f"{preview.name}: took {preview.describe(roles)}, though {preview.label(k)} looks like "
                "timestamps. Naming the columns with --columns ends this warning."
            )
        if named and preview.names and names_a_time(preview.names[k]):
            warn(
                f"{preview.name}: took {preview.describe(roles)}, though {preview.label(k)} names a time. "
                "Check that no column is missing. Naming the columns with --columns ends this warning."
            )


def _check_two_of_values(preview: Preview, roles: Roles, value: int) -> None:
    """Three columns may also be labels and two columns of values."""
    if 0 not in roles and preview.names and names_an_index(preview.names[0]):
        if not preview.numeric[0]:
            raise unclear(preview, "its first column holds labels")
        if preview.alike(roles.row, value) and preview.alike(roles.col, value):
            warn(_taken_anyway(preview, roles, "these columns look alike"))
            return
    if not (preview.distinct(roles.row) and preview.numeric[roles.col] and preview.numeric[value]):
        return
    doubt = "no row id comes twice, and the next two columns look alike"
    if len(preview) < ENOUGH_LINES:
        sizes = np.nan_to_num(np.abs(preview.numbers[:, [roles.col, value]])).max(axis=0)
        labelled = not preview.numeric[roles.row] and sizes.max() / 3 <= sizes.min()
        if preview.names or labelled or preview.alike(roles.col, value):
            warn(_taken_anyway(preview, roles, "no row id comes twice"))
    elif preview.alike(roles.col, value) and (np.diff(preview.known(roles.col)) < 0).any():
        if preview.fractional(value):
            warn(_taken_anyway(preview, roles, doubt))
        else:
            raise unclear(preview, doubt)
    elif preview.names:
        warn(_taken_anyway(preview, roles, "no row id comes twice in its first lines"))


def _check_spare(preview: Preview, roles: Roles, spare: list[int], named: Collection[int]) -> None:
    """Further columns of numbers may be values too. Timestamps and texts are not."""
    numbers = [k for k in spare[:64] if _may_hold_values(preview, k)]
    doubt = f"it has {preview.width:,} columns, and no names that tell them apart"
    if roles.value is None:
        if len(numbers) > 3:
            raise unclear(preview, doubt)
        one_to_spare = len(numbers) > 1 or (spare and preview.label(roles.row).lower() == "'id'")
        if one_to_spare and ROW not in named and preview.counts_up(roles.row):
            raise unclear(preview, f"{preview.label(roles.row)} may only number the lines")
    elif numbers and VALUE not in named:
        k, *others = numbers
        if preview.names or others or preview.distinct(roles.row) or preview.alike(k, roles.value):
            raise unclear(preview, doubt)
        # Whole values may be the third column of a wide table, or what stands before a decimal comma.
        if not preview.fractional(roles.value) and (preview.fractional(k) or preview.known(k).max() < 1000):
            raise unclear(preview, doubt)
        warn(_taken_anyway(preview, roles, f"{preview.label(k)} holds numbers too"))


def _may_hold_values(preview: Preview, k: int) -> bool:
    """Numbers, other than times, a constant, or a counter."""
    known = preview.known(k)
    if not preview.numeric[k] or len(known) == 0 or preview.times(k):
        return False
    steps = np.diff(known)
    return len(known) < max(2 * ENOUGH_LINES, len(preview)) or not ((steps == 0).all() or (steps == 1).all())


def _check_values(preview: Preview, k: int, spare: list[int]) -> None:
    times = preview.whole_times(k)
    if (preview.names and names_a_time(preview.names[k])) or (times and spare):
        if not any(preview.numeric[spare]):
            raise InputError(
                f"{preview.name}: {preview.label(k)} holds times, not values, so the table looks like pairs "
                f"of ids. {preview.listing()} {PAIRS_CURE} To fit the times, name them with --columns."
            )
        raise unclear(preview, f"{preview.label(k)} holds times, not values")
    if spare and not preview.numeric[k] and any(preview.numeric[spare]):
        raise unclear(preview, f"{preview.label(k)} holds no numbers")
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
        warn(f"{preview.name}: the values, from {preview.label(k)}, look like timestamps. {PAIRS_CURE}")


def unclear(preview: Preview, doubt: str) -> InputError:
    lists = ""
    if preview.notation.interactions:
        lists = f" If each line is a row id and then its column ids, use {option('layout', 'lists')}."
    return InputError(
        f"{preview.name}: the layout is unclear, since {doubt}. {preview.listing()} "
        f"If each line is one entry, pick its columns with {option('columns', 'ROW,COL,VALUE')}, by name or "
        f"by position from 1. If each line is a whole row of the matrix, use {option('layout', 'wide')}, "
        f"with --missing if a number such as 99 marks the gaps.{lists}"
    )


def _taken_anyway(preview: Preview, roles: Roles, doubt: str) -> str:
    return (
        f"{preview.name}: took {preview.describe(roles)}, though {doubt}. If it is a wide table, use "
        f"{option('layout', 'wide')}. Naming the columns with --columns ends this warning."
    )
