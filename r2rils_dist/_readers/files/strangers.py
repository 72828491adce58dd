"""Files that lie in one folder and have the same width, but may be different tables."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from ..faults import shown, warn
from ..tables.names import Roles
from ..tables.preview import ENOUGH_LINES
from .siblings import PICK, Opened

_MAX_KINDS = 16  # of names that are compared


def check_related(files: Sequence[Opened]) -> None:
    """For files that the user did not name one by one. Where they have headers, those have settled it."""
    by_stem: dict[str, Opened] = {}
    for file in files:
        by_stem.setdefault(_stem(file.source.name), file)
    (stem, first), *others = list(by_stem.items())[:_MAX_KINDS]
    for other_stem, other in others:
        if all(file.taken and file.taken.preview.names for file in (first, other)):
            continue
        # Shorter names are mostly serial, as split's xaa and xab are.
        two_words = min(len(stem), len(other_stem)) > 3 and stem[:4] != other_stem[:4]
        if not (two_words or _values_differ(first, other)):
            continue
        both = f"{first.source.name} and {other.source.name}"
        if (shared := _pairs(first) & _pairs(other)) and _values_differ(first, other):
            row, col = map(shown, min(shared))
            raise InputError(
                f"{both} seem to be different tables, and both have row {row}, column {col}. Pick one. {PICK}"
            )
        warn(
            f"{both} are read as one table, though they may be different ones. {PICK} "
            "Naming each file ends this warning."
        )
        return


def _stem(name: str) -> str:
    """The first word of a file's name."""
    return re.split(r"[\W\d_]", re.split(r"[/\\]", name)[-1].casefold())[0]


def _values(file: Opened) -> np.ndarray:
    if file.taken and isinstance(file.taken.layout, Roles) and file.taken.layout.value is not None:
        return file.taken.preview.known(file.taken.layout.value)
    return np.empty(0)


def _values_differ(first: Opened, other: Opened) -> bool:
    """Whether only one file's values vary, or the two have no range in common."""
    one, two = _values(first), _values(other)
    if min(len(one), len(two)) < ENOUGH_LINES:
        return False
    if np.ptp(one) == np.ptp(two) == 0:  # cut by value
        return False
    return bool(np.ptp(one) == 0 or np.ptp(two) == 0 or one.max() < two.min() or two.max() < one.min())


def _pairs(file: Opened) -> set[tuple[str, str]]:
    if not (file.taken and isinstance(file.taken.layout, Roles)):
        return set()
    rows, cols = (file.taken.preview.column(k).to_pylist() for k in file.taken.layout.used[:2])
    return set(zip(rows, cols, strict=True))
