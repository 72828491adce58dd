"""Whether a line is a header. In doubt it is none, since an entry taken for one would be lost unseen."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..faults import option, shown, warn
from ..notation import matches
from ..options import ReadOptions
from ..tables.names import familiar, folded, names_labels
from ..tables.preview import Preview


def are_telling(names: list[str], options: ReadOptions) -> bool:
    """Whether these are names that the user gave, or names that people commonly use."""
    given = {folded(column) for column in options.columns if isinstance(column, str) and not column.isdigit()}
    if isinstance(options.time, str) and not options.time.isdigit() and options.time in names:
        return True
    if given and given <= set(map(folded, names)):
        return True
    return not any(re.fullmatch(r"[-+]?[\d.,]+", name) for name in names[:3]) and len(familiar(names)) >= 2


def is_header(line: Preview, below: Preview, wide: bool) -> bool:
    """Whether a line has names where the lines below have numbers. It may be one field short of them."""
    cells, texts, width = line.line(0), line.texts[0], line.width
    if len(below) == 0:
        return width > 2 and bool(texts.all())
    if width == below.width and _has_ids(cells, texts, below):
        return False
    if cells == [str(k) for k in range(width)] and 2 <= width <= 4 and not wide:
        return width == below.width and _is_pandas_default(cells, below)
    numeric = below.numeric[-width:] if below.numeric[-1] else below.numeric[:width]
    if not np.isnan(line.written).all():
        return _is_header_with_numbers(line, below, numeric, wide)
    if not wide and (below.width == 2 or (below.notation.interactions and not below.numeric.any())):
        return _is_header_of_pairs(cells, below)
    names = [cells[k] for k in np.flatnonzero(texts & numeric) if k]
    if width < 6 and not all(re.match(r"[^\W\d]", name) for name in names):
        return False  # bad values, such as "?", "4 stars" or "#DIV/0!"
    return bool((texts & numeric).any() and (names_labels(cells[0]) or (texts | ~numeric)[1:].all()))


def _has_ids(cells: list[str], texts: np.ndarray, below: Preview) -> bool:
    """Whether the line starts as the entries below do. A header that is repeated there does not count."""
    entries = ~below.texts[:, below.numeric].all(axis=1) if below.numeric.any() else np.ones(len(below), bool)
    return any(is_like(cells[k], below.column(k).filter(entries)) for k in range(len(texts[:2])) if texts[k])


def _is_header_with_numbers(line: Preview, below: Preview, numeric: np.ndarray, wide: bool) -> bool:
    """The ids of a wide table's columns may be numbers."""
    cells, texts, width = line.line(0), line.texts[0], line.width
    if len(set(cells)) < width or not (texts | ~np.isnan(line.written[0]))[1:-1].all():
        return False
    if wide and width < below.width:  # no corner at all
        return below.distinct(0) and not (below.fractional(0) or (np.nan_to_num(line.written) % 1).any())
    if names_labels(cells[0]) or (width > 2 and cells == ["", *map(str, range(width - 1))]):
        return True
    return bool(width > 5 and texts.mean() > 0.5 and numeric.mean() > 0.75)


def _is_header_of_pairs(cells: list[str], below: Preview) -> bool:
    """With no values to go by, names and unusual ids cannot be told apart for certain."""
    columns = [below.column(k) for k in range(len(cells))]
    header = not re.search(r"\d", "".join(cells)) and any(matches(ids, r"\d").all() for ids in columns)
    if header or all(len(pc.unique(ids)) <= len(ids) / 2 for ids in columns):
        _warn_of_guess(below.name, cells, header)
    return header


def _is_pandas_default(cells: list[str], below: Preview) -> bool:
    """pandas names unnamed columns 0, 1, 2, which is also a fine first entry."""
    values = below.column(min(2, len(cells) - 1))
    all_floats = matches(values, r"[.,]").all() and (len(below) >= 50 or matches(values, r"[.,]0$").any())
    if all_floats or not below.numeric[:2].all() or (len(cells) == 4 and below.times(3)):
        return True
    _warn_of_guess(below.name, cells, header=False)
    return False


def _warn_of_guess(name: str, cells: list[str], header: bool) -> None:
    warn(
        f"{name}: took its first line, {shown(' '.join(cells))}, for {'a header' if header else 'an entry'}. "
        f"Say which it is with {option('header')} or --no-header."
    )


def is_like(cell: str, column: pa.Array) -> bool:
    """Whether a text is one of the column's own, or made like them, as u17 is like u204."""
    if not cell or len(cell) > 200:
        return False
    if re.search(r"\d", cell):
        codes = matches(column, rf"^\S{{{len(cell)}}}$") & matches(column, r"\d\pL|\pL\d")
        if len(cell) >= 8 and codes.sum() > len(column) / 3:  # hashes, or Amazon's ids
            return True
        column, cell = pc.replace_substring_regex(column, r"[0-9]+", "0"), re.sub(r"[0-9]+", "0", cell)
    return bool(pc.equal(column, cell).true_count)
