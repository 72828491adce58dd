"""The choices of what a repeated pair means."""

from __future__ import annotations

from typing import Any

from .._errors import InputError

DEFAULT_DUPLICATES = "auto"
DUPLICATES = (DEFAULT_DUPLICATES, "error", "first", "last", "mean", "sum")


def rule_for(duplicates: Any, implicit: bool) -> str:
    """``duplicates``, with "auto" settled: a log of interactions repeats pairs, and other data should not."""
    if not isinstance(duplicates, str) or duplicates not in DUPLICATES:
        raise InputError(f"duplicates must be one of {', '.join(DUPLICATES)}, not {duplicates!r}.")
    if duplicates == "auto":
        return "sum" if implicit else "error"
    return duplicates
