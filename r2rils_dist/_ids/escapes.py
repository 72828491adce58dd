"""Ids in CSV files that a spreadsheet may open."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from .meaning import INTEGER, holds_any


def spreadsheet_safe(ids: pa.Array) -> pa.Array:
    """Escape ids for CSV output. ``unescaped``, which the text readers apply, is the inverse.

    An apostrophe goes before what a spreadsheet would run as a formula, and outside white space at
    either end, which a reader would trim. Negative integers and ids such as '71 stay as they are.
    """
    if not (pa.types.is_string(ids.type) or pa.types.is_large_string(ids.type)):
        return ids
    escaped = pc.replace_substring_regex(ids, r"^('*[\s\pZ=+\-@])", r"'\1")
    escaped = pc.replace_substring_regex(escaped, r"([\s\pZ]'*)$", r"\1'")
    return pc.if_else(pc.match_substring_regex(ids, f"^{INTEGER}$"), ids, escaped)


def unescaped(text: pa.Array) -> pa.Array:
    """Undo ``spreadsheet_safe``."""
    if not holds_any(text, b"'"):
        return text
    text = pc.replace_substring_regex(text, r"^'('*[\s\pZ=+\-@])", r"\1")
    return pc.replace_substring_regex(text, r"([\s\pZ]'*)'$", r"\1")
