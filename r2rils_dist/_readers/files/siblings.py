"""Several files as one source. They must agree, since a folder often holds other tables too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..._errors import InputError
from ..faults import log
from ..options import ReadOptions
from ..source import Source
from ..tables.names import Roles, familiar, folded
from ..tables.pandas_index import RangeIndex, renumbered, spread
from ..tables.preview import Preview
from ..tables.roles import choose_roles
from ..tables.wide import Wide

PICK = "Name only the files that hold entries, as in folder/ratings*.csv or zip://ratings.csv::data.zip."


class Taken(NamedTuple):
    preview: Preview
    layout: Roles | Wide


class Opened(NamedTuple):
    """One file, ready to be read."""

    source: Source
    note: str  # what was taken from it, for the log
    taken: Taken | None = None  # if it is a table with columns to choose from
    layout: str | None = None  # that the other files of its source have too
    range_index: RangeIndex | None = None


def roles_after(first: Taken | None, preview: Preview, options: ReadOptions, pairs: bool) -> Roles | None:
    """The roles in a table, or None if it is wide. A later file follows the first of its source."""
    if first is None:
        return choose_roles(preview, options, pairs)
    earlier, roles = first
    if isinstance(roles, Wide):
        return None
    if preview.names and earlier.names:
        names = [folded(name) for name in preview.names]
        wanted = [folded(earlier.names[k]) for k in roles.used]
        if all(names.count(name) == 1 for name in wanted):
            return Roles(*roles.placed(map(names.index, wanted)))
    if options.columns and (preview.names or not earlier.names):
        return choose_roles(preview, options, pairs)
    same_width = preview.width == earlier.width
    if preview.names and _all_familiar(preview, roles):
        if _all_familiar(earlier, roles) or (same_width and not earlier.names):
            return choose_roles(preview, options, pairs)
    elif same_width and not (
        preview.names and earlier.names
    ):  # as split leaves them: only one has the header
        return roles
    raise InputError(f"{preview.name} does not have the columns of {earlier.name}. {PICK}")


def _all_familiar(preview: Preview, roles: Roles) -> bool:
    return familiar(preview.names or ()).keys() >= set(range(2 if roles.value is None else 3))


def joined(name: str, files: Sequence[Opened]) -> Source:
    """One source from the files, in their order."""
    notes: dict[str, list[str]] = {}
    for file in files:
        notes.setdefault(file.note, []).append(file.source.name)
    for note, (first, *more) in list(notes.items())[:10]:
        log.info("%s%s: %s", first, f" (with {len(more):,} more)" if more else "", note)
    for file in files[1:]:
        _check_fits(file, files[0])
    sources = _with_row_ids(files)
    if len(sources) == 1:
        return sources[0]
    hints = [source.entries_hint for source in sources]
    return replace(
        sources[0],
        name=name,
        parts=[part for source in sources for part in source.parts],
        portable=all(source.portable for source in sources),
        entries_hint=None if None in hints else sum(filter(None, hints)),
        overlap_hint=f"It joins {sources[0].name}{', ' if len(sources) > 2 else ' and '}{sources[1].name}"
        f"{' and more' if len(sources) > 2 else ''}. If these are different tables, pick one.",
    )


def _with_row_ids(files: Sequence[Opened]) -> list[Source]:
    """A wide table without labels numbers its rows from 0, unless pandas left a range index in it."""
    numbered = [
        file
        for file in files
        if file.taken and isinstance(file.taken.layout, Wide) and not file.taken.layout.labels
    ]
    if not numbered:
        return [file.source for file in files]
    indexes = [file.range_index for file in numbered if file.range_index]
    if len(files) == 1:
        return [renumbered(files[0].source, indexes[0]) if indexes else files[0].source]
    if len(indexes) == len(files) and (own := spread(indexes)):
        return [renumbered(file.source, index) for file, index in zip(files, own, strict=True)]
    raise InputError(
        f"{numbered[0].source.name} is a wide table without row ids, so its rows cannot be told from those "
        "of the other files. Join the files into one, or give each row an id in the first column."
    )


def _check_fits(file: Opened, first: Opened) -> None:
    source, layout = file.source, file.taken and file.taken.layout
    if (source.shape, source.first_id) != (first.source.shape, first.source.first_id):
        raise InputError(f"{source.name} and {first.source.name} do not declare the same shape. {PICK}")
    headers = {bool(each.taken.preview.names) for each in (file, first) if each.taken}
    if isinstance(layout, Wide) and len(headers) > 1:
        raise InputError(f"Only one of {source.name} and {first.source.name} has a header. Give both one.")
