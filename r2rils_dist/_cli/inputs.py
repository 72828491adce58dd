"""From a command's words to what the readers and the model take."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from .._errors import InputError
from .._readers import ReadOptions
from .._store import DEFAULT_DUPLICATES, Store, as_store
from .options import STORAGE_OPTIONS, Given
from .reading import READING


def sources(paths: list[str]) -> str | list[str]:
    """One path stands alone, since it may be a store's."""
    return paths[0] if len(paths) == 1 else paths


def read_options(given: Given) -> dict[str, Any]:
    return given.pick(*READING, STORAGE_OPTIONS) | {"missing": ",".join(given.get("missing", ())) or None}


def store_of(data: str | list[str], given: Given, client: Any) -> Store:
    """A store as it is; anything else is ingested for as long as the command runs."""
    implicit = given.get("feedback") == "implicit"
    return as_store(
        data,
        duplicates=given.get("duplicates", DEFAULT_DUPLICATES),
        client=client,
        memory=given.get("memory"),
        scratch=given.get("scratch"),
        options=ReadOptions(**read_options(given), implicit=implicit, storing=True),
    )


def listed_ids(words: list[str] | None) -> list[str] | None:
    """Each word is an id, but @FILE stands for the file's lines, and @@x for the id @x."""
    if not words:
        return None
    ids = []
    for word in words:
        is_file = word.startswith("@") and not word.startswith("@@")
        ids += _lines(word[1:]) if is_file else [word.removeprefix("@")]
    return ids


def _lines(path: str) -> list[str]:
    try:
        lines = Path(path).expanduser().read_text("utf-8-sig").split("\n")
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot read ids from {path}: {getattr(error, 'strerror', 'it is not UTF-8')}. "
            "Give a text file with one id a line; an id that starts with @ is written with @@."
        ) from None
    return [line.strip() for line in lines if line.strip()]
