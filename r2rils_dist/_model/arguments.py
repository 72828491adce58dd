"""Checks of a model's arguments, so that none of the wrong type is taken for something else."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._ids import BadId, Ids, as_arrow, canonical

Memory = int | str | None

_FILE_NAME = re.compile(
    r"\.(csv|tsv|txt|dat|parquet|pq|jsonl|zarr)(\.(gz|bz2|zst|xz|zip))?/?$", re.IGNORECASE
)


def flag(name: str, value: Any, hint: str = "") -> bool:
    """True or False, for which 1, 0 and None may stand."""
    if value is None or (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r:.60}. {hint}".strip())


def names_a_file(value: Any, known: Ids) -> bool:
    """Whether this is a path. A text is one if it is no known id, and is named like a table or is a file."""
    if isinstance(value, str) and value and (_FILE_NAME.search(value) or os.path.isfile(value)):
        return bool(known.positions(value)[0] < 0)
    return isinstance(value, os.PathLike)


def width_of(value: Any) -> int | None:
    """The number of columns, if this is a table or a matrix."""
    shape: Any = getattr(value, "shape", ())
    return int(shape[1]) if len(shape) == 2 else None


def id_list(name: str, value: Any, known: Ids, hint: str = "") -> pa.Array:
    """One id or several, in canonical form. A frame of one column stands for that column."""
    if width_of(value) == 1 and hasattr(value, "columns"):
        value = value[getattr(value, "column_names", value.columns)[0]]
    if names_a_file(value, known):
        raise InputError(
            f"{name} takes ids, and {os.fspath(value)!r} looks like a file. Read its ids into a list. "
            "If it is an id, put it in a list."
        )
    expected = f"{name} takes one id or a flat list of ids"
    is_container = isinstance(value, Mapping | slice) or width_of(value) is not None
    if is_container or callable(value) or hasattr(value, "read"):
        raise InputError(f"{expected}, not this {type(value).__name__}. {hint}".strip())
    try:
        array = as_arrow(value)
        ids = canonical(array)
    except BadId as error:
        raise InputError(f"{expected}. {error} {hint}".strip()) from None
    if pa.types.is_boolean(array.type) and len(ids) and (known.positions(ids) < 0).all():
        raise InputError(f"{name} takes ids, not True or False. Select the ids with the mask first.")
    return ids


def side_of(side: Any) -> str:
    if not isinstance(side, str) or side not in ("rows", "cols"):
        raise InputError(f'side must be "rows" or "cols", not {side!r:.60}.')
    return side
