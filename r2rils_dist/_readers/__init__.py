"""Files, frames and matrices as batches of (row, column, value).

``open_source`` looks at the start of the data and settles how to read it, or refuses it as unclear.
The parts of the ``Source`` then do the reading. Files are told apart in ``formats``, and Python
objects in ``objects``; all of them end in ``entries``, which gives ids and values their meaning.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from .objects.arrays import expanded
from .options import FIRST_COLUMNS, LAYOUTS, ReadOptions, read_options
from .source import Batch, Source

if TYPE_CHECKING:
    import pyarrow as pa

__all__ = [
    "FIRST_COLUMNS",
    "LAYOUTS",
    "Batch",
    "ReadOptions",
    "Source",
    "expanded",
    "open_source",
    "read_options",
    "read_table",
]


def open_source(source: Any, options: ReadOptions | None = None, *, pairs: bool = False) -> Source:
    """Open anything that ``ingest`` takes.

    With ``pairs``, only the ids are read, and no line of a table is left out: a bad one is an error.
    """
    options = options or ReadOptions()
    places = list(source) if isinstance(source, list | tuple) else [source]
    if places and all(isinstance(place, str | os.PathLike) or hasattr(place, "read") for place in places):
        from .formats import open_files

        return open_files(places, options, pairs)
    from .objects.kinds import open_object

    return open_object(source, options, pairs)


def read_table(path: Any, options: ReadOptions | None = None) -> pa.Table:
    """A whole table that is not entries, such as one of features. See ``whole_table``."""
    from .whole_table import whole_table

    return whole_table(path, options or ReadOptions())
