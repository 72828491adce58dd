"""Turn an option's text into its value. Each function raises ValueError with what it expected."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Any

Parse = Callable[[str], Any]

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_SIZE_PREFIXES = ("", "k", "m", "g", "t")
_DECIMAL = r"(\d+\.?\d*|\.\d+)"


def text(given: str) -> str:
    if not given:
        raise ValueError("some text")
    return given


def whole(least: int) -> Parse:
    """Also takes 1e9 and 1_000_000, since counts of entries are long."""

    def parse(given: str) -> int:
        try:
            value = Decimal(given)
            if least <= value < 2**63 and value == int(value):
                return int(value)
        except InvalidOperation:
            pass
        raise ValueError(f"a whole number of at least {least}")

    return parse


def number(given: str) -> float:
    try:
        value = float(given)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise ValueError("a number of at least 0")
    return value


def signed_number(given: str) -> float:
    try:
        return -number(given[1:]) if given.startswith("-") else number(given)
    except ValueError:
        raise ValueError("a number") from None


def names(given: str) -> list[str]:
    listed = [name.strip() for name in given.split(",")]
    if not all(listed):
        raise ValueError("names with commas between them")
    return listed


def auto_or(parse: Parse) -> Parse:
    def parse_or_auto(given: str) -> Any:
        try:
            return given if given == "auto" else parse(given)
        except ValueError as error:
            raise ValueError(f"auto, or {error}") from None

    return parse_or_auto


def one_of(*words: str) -> Parse:
    def parse(given: str) -> str:
        if given not in words:
            raise ValueError(f"one of {', '.join(words)}")
        return given

    return parse


def switch(given: str) -> bool:
    if given.lower() not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("true or false")
    return given.lower() in ("true", "yes", "on", "1")


def duration(given: str) -> float:
    """Seconds. The form 10:30 is refused: SLURM reads it as minutes, and most people as hours."""
    seconds = 0.0
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", given):
        seconds = sum(
            int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        )
    elif re.fullmatch(rf"(?:{_DECIMAL} ?(?:min|[smhd]))+", given):
        seconds = sum(
            float(part) * _SECONDS[unit] for part, unit in re.findall(rf"{_DECIMAL} ?([a-z]+)", given)
        )
    elif re.fullmatch(rf"{_DECIMAL}(e-?\d+)?", given):
        seconds = float(given)
    if not 0 < seconds < math.inf:
        raise ValueError("a time above 0, such as 90 (seconds), 45m, 1h30m or 01:30:00")
    return seconds


def size(given: str) -> int:
    """Bytes, read as Dask reads them: 1GB is 10**9 and 1GiB is 2**30."""
    if match := re.fullmatch(rf"{_DECIMAL} ?(?:([kmgt])(i?))?b?", given.lower()):
        amount, prefix, binary = match.groups()
        if count := int(float(amount) * (1024 if binary else 1000) ** _SIZE_PREFIXES.index(prefix or "")):
            return count
    raise ValueError("a size such as 512MiB or 4GiB")


def setting(given: str) -> dict[str, Any]:
    """KEY=VALUE, where a value such as true or {"a": 1} is JSON; or a whole JSON object."""
    key, equals, value = given.partition("=")
    if isinstance(table := _json_or_text(given), dict):
        return table
    if not (equals and key.isidentifier()):
        raise ValueError("KEY=VALUE, or a JSON object")
    return {key: _json_or_text(value)}


def _json_or_text(given: str) -> Any:
    try:
        return json.loads(given)
    except ValueError:
        return given
