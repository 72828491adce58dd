"""Files, frames and matrices as batches of (row, column, value).

``open_source`` looks at the start of the data and settles how to read it, or refuses it as unclear.
The parts of the ``Source`` then do the reading. Files are told apart in ``formats``, and Python
objects in ``objects.kinds``; all of them end in ``entries``, which gives ids and values their meaning.
Imports run one way: ``formats``, ``text``, ``files``, ``objects``, ``tables``, and the modules beside this.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from .._ids import one_spelling
from .entries import check_taken
from .faults import as_input_error
from .objects.sparse import expanded
from .options import FIRST_COLUMNS, LAYOUTS, ReadOptions, read_options
from .source import Batch, Source
from .times import Moment

__all__ = [
    "FIRST_COLUMNS",
    "LAYOUTS",
    "Batch",
    "Moment",
    "ReadOptions",
    "Source",
    "expanded",
    "open_source",
    "read_options",
    "read_table",
]


def open_source(
    source: Any, options: ReadOptions | None = None, *, pairs: bool = False, verbatim: bool = False
) -> Source:
    """Open anything that ``ingest`` takes, or a ``Source`` that is ready.

    With ``pairs``, only the ids are read, and no line of a table is left out: a bad one is an error.
    With ``pairs`` or ``verbatim``, ids that are times stay as they are written, which suits a look-up.
    """
    options = options or ReadOptions()
    options = replace(options, weights=None, time=None) if pairs else options
    places = list(source) if isinstance(source, list | tuple) else [source]
    with as_input_error("The input"):
        if isinstance(source, Source):
            opened = source
        elif places and all(
            isinstance(place, str | os.PathLike) or hasattr(place, "read") for place in places
        ):
            from .formats import open_files

            opened = open_files(places, options, pairs)
        else:
            from .objects.kinds import open_object

            opened = open_object(source, options, pairs)
    check_taken(opened, options)
    return replace(
        opened, parts=[partial(_finished, part, opened.name, pairs, verbatim) for part in opened.parts]
    )


def _finished(part: Callable[[], Iterator[Batch]], name: str, pairs: bool, verbatim: bool) -> Iterator[Batch]:
    """What all readers share. A pair that comes with no value counts 1."""
    with as_input_error(name):
        for batch in part():
            if not pairs and len(batch.values) < len(batch.rows):
                batch = batch._replace(values=np.ones(len(batch.rows), np.float32))
            if not (pairs or verbatim):
                batch = batch._replace(rows=one_spelling(batch.rows), cols=one_spelling(batch.cols))
            yield batch


def read_table(
    path: Any, options: ReadOptions | None = None, keep: Callable[[list[str]], Sequence[int]] | None = None
) -> pa.Table:
    """A whole table that is not entries, such as one of features. See ``whole_table``."""
    from .whole_table import whole_table

    return whole_table(path, options or ReadOptions(), keep)
