"""Several files as one source. They must agree, since a folder often holds other tables too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from .._errors import InputError
from .faults import log
from .names import familiar, folded
from .options import ReadOptions
from .preview import Preview
from .roles import Roles, choose_roles
from .source import Source
from .wide import Wide

_PICK = "Name only the files that hold entries, as in folder/ratings*.csv or zip://ratings.csv::data.zip."


class Taken(NamedTuple):
    preview: Preview
    layout: Roles | Wide


class Opened(NamedTuple):
    """One file, ready to be read."""

    source: Source
    note: str  # what was taken from it, for the log
    taken: Taken | None = None  # if it is a table with columns to choose from


def roles_after(first: Taken | None, preview: Preview, options: ReadOptions, pairs: bool) -> Roles | None:
    """The roles in a table, or None if it is wide. A later file follows the first of its source."""
    if first is None:
        return choose_roles(preview, options, pairs)
    earlier, roles = first
    if isinstance(roles, Wide):
        if earlier.names and not preview.names and options.header is False:
            raise _differs(preview, earlier)
        return None
    if preview.names and earlier.names:
        names = [folded(name) for name in preview.names]
        wanted = [folded(earlier.names[k]) for k in roles.used]
        if all(names.count(name) == 1 for name in wanted):
            return Roles(*map(names.index, wanted))
    if preview.names:
        if len(familiar(preview.names)) >= len(roles.used) or options.columns:
            return choose_roles(preview, replace(options, layout="triplets"), pairs)
        if earlier.names:
            raise _differs(preview, earlier)
    if preview.width != earlier.width and not (len(preview) == 0 or options.columns):
        if preview.names or roles.used != list(range(len(roles.used))):
            raise _differs(preview, earlier)
        return choose_roles(preview, options, pairs) or _raise(_differs(preview, earlier))
    if max(roles.used) >= preview.width:
        raise _differs(preview, earlier)
    return roles


def _raise(error: InputError) -> Roles:
    raise error


def _differs(preview: Preview, earlier: Preview) -> InputError:
    return InputError(f"{preview.name} does not have the columns of {earlier.name}. {_PICK}")


def joined(name: str, files: Sequence[Opened]) -> Source:
    """One source from the files, in their order."""
    notes: dict[str, list[str]] = {}
    for file in files:
        notes.setdefault(file.note, []).append(file.source.name)
    for note, (first, *more) in list(notes.items())[:10]:
        log.info("%s%s: %s", first, f" and {len(more):,} more" * bool(more), note)
    sources = [file.source for file in files]
    if len(sources) == 1:
        return sources[0]
    for file in files:
        _check_fits(file, files[0])
    hints = [source.entries_hint for source in sources]
    return replace(
        sources[0],
        name=name,
        parts=[part for source in sources for part in source.parts],
        portable=all(source.portable for source in sources),
        entries_hint=None if None in hints else sum(filter(None, hints)),
    )


def _check_fits(file: Opened, first: Opened) -> None:
    source, layout = file.source, file.taken and file.taken.layout
    if (source.shape, source.first_id) != (first.source.shape, first.source.first_id):
        raise InputError(f"{source.name} and {first.source.name} do not declare the same shape. {_PICK}")
    if isinstance(layout, Wide) and layout.first_column != "labels":
        raise InputError(
            f"{source.name} is a wide table without row ids, so its rows cannot be told from those of the "
            "other files. Join the files into one, or give each row an id in the first column."
        )
    if file.taken and first.taken and bool(file.taken.preview.names) != bool(first.taken.preview.names):
        if isinstance(layout, Wide):
            raise InputError(
                f"Only one of {source.name} and {first.source.name} has a header. Give both one."
            )
