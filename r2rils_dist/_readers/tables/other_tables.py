"""Tables that hold something other than triplets: texts, attributes of ids, or too few columns."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pyarrow.compute as pc

from ..._errors import InputError
from ..faults import option, shown, warn
from .names import COL, VALUE, Roles, familiar
from .pairs import PAIRS_CURE
from .preview import ENOUGH_LINES, Preview, preview_lines


def check_numbers(preview: Preview, roles: Roles) -> None:
    """A column of texts is no column of values with bad lines: leaving those out would leave nothing."""
    k = roles.used[VALUE]
    if len(preview) < ENOUGH_LINES or not preview.only_text(k):
        return
    words = pc.unique(preview.column(k).filter(preview.texts[:, k])).to_pylist()
    if not any(char.isalnum() for word in words for char in word):  # "?" may mark the first values as missing
        return
    problem = f"{preview.label(k)} holds no numbers, but texts such as {shown(words[0], 30)}"
    cure = "Give the file that holds the ratings."
    if not (preview.distinct(roles.row) and preview.distinct(roles.col)):
        cure = f"Give numbers there, or leave it out if each line is a pair of ids. {PAIRS_CURE}"
    raise InputError(f"{preview.name}: {problem}, so this is no table of ratings. {preview.listing()} {cure}")


def check_attributes(preview: Preview, roles: Roles, named: Collection[int]) -> None:
    """A table of users or of items has one line for each id, and often a column with few different values."""
    if COL in named or len(preview) < 2 * ENOUGH_LINES or not preview.distinct(roles.row):
        return
    if roles.value is not None and (VALUE in named or preview.only_text(roles.value)):
        return
    whole = len(preview) < preview_lines(preview.width)
    ascending = bool((np.diff(preview.written[:, roles.row]) > 0).all())
    kinds = len(pc.unique(preview.column(roles.col)))
    further = any(
        not (k in roles or preview.times(k) or preview.empty(k)) for k in range(min(preview.width, 64))
    )
    if (whole or ascending) and 1 < kinds <= len(preview) / 4 and (further or not preview.numeric[roles.col]):
        warn(
            f"{preview.name}: took {preview.describe(roles)}, though no row id comes twice in its "
            f"{preview.width} columns. It looks like a table of users or items, not of entries. "
            "Naming the columns with --columns ends this warning."
        )


def too_few_columns(
    preview: Preview, needed: int, weight: int | None = None, time: int | None = None
) -> InputError:
    what = "a row id and a column id" if needed == 2 else "a row id, a column id and a value"
    start = f"{preview.name} has too few columns for {what}"
    if time is not None:
        cure = PAIRS_CURE if needed == 3 else "Check which column time names."
        return InputError(f"{start}, beside the times. {preview.listing()} {cure}")
    if weight is not None:
        return InputError(
            f"{start}, beside the weights. {preview.listing()} If they are the values, leave out weights."
        )
    cure = (
        "Check the delimiter (--delimiter), or read a table with one line for each row with "
        f"{option('layout', 'wide')}."
    )
    named = familiar(preview.names or ())
    if preview.width == 2 and VALUE not in named and not (preview.fractional(0) or preview.fractional(1)):
        cure = f"It looks like pairs of ids with no values. {PAIRS_CURE}"
    return InputError(f"{start}. {preview.listing()} {cure}")
