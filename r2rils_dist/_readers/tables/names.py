"""The three roles of columns, and the names that people give them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

ROW, COL, VALUE = range(3)
ROLE_NAMES = ("row ids", "column ids", "values", "weights")


class Roles(NamedTuple):
    """The positions of the columns of triplets, from 0."""

    row: int
    col: int
    value: int | None = None  # None where only pairs are read
    weight: int | None = None

    @property
    def used(self) -> list[int]:
        return [k for k in self if k is not None]


_ROWS = "user|customer|cust|reviewer|member|person|visitor|client|rater|viewer|reader|listener|student"
_COLS = "item|movie|film|product|book|song|track|artist|joke|business|anime|game|app|article|recipe"
_KEY = "(id|ids|idx|index|key|no|nr|num|number|code)"

# For each role, from the most telling names to the least: user_id beats user_name, and both beat row_id.
_RANKS = {
    ROW: [f"({_ROWS}){_KEY}|id({_ROWS})|uid", f"({_ROWS})s?", f"({_ROWS})name", f"rows?{_KEY}?|u"],
    COL: [
        f"({_COLS}){_KEY}|id({_COLS})|iid",
        f"({_COLS})s?|asin|isbn|sku",
        f"({_COLS})(name|title)|title|parentasin",
        f"col(umn)?s?{_KEY}?|j",
    ],
    VALUE: [
        "ratings?",
        f"({_ROWS}|{_COLS}|star|overall|review)rating|stars|overall|(event)?values?|val",
        "(review)?score|counts?|plays|playcount|weight|grade|prediction",
    ],
}
_PATTERNS = {role: [re.compile(rank) for rank in ranks] for role, ranks in _RANKS.items()}
_TIME = re.compile(
    r"ts|(unix|review|rating|event)*(time|date|datetime|timestamp)(ms|utc)?|(creat|rat|updat)edat"
)
_INDEX = re.compile(r"index|idx|unnamed0|indexlevel0|nulldaskindex")


def folded(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name[:200]).casefold()))


def familiar(names: Sequence[str]) -> dict[int, list[int]]:
    """For each role that some name suggests, the columns with the best claim to it."""
    keys = [folded(name) for name in names]
    found = {}
    for role, patterns in _PATTERNS.items():
        for pattern in patterns:
            if claims := [k for k, key in enumerate(keys) if pattern.fullmatch(key)]:
                found[role] = claims
                break
    if "i" in keys:  # the row in "i, j, x", and the item in "u, i, r"
        found.setdefault(COL if ROW in found else ROW, [keys.index("i")])
    return found


def names_a_time(name: str) -> bool:
    return bool(_TIME.fullmatch(folded(name)))


def names_a_key(name: str) -> bool:
    """Such as session_id or shopId, but not "paid"."""
    return bool(re.search(r"(?i:(^|[\W_])id)$|[a-z](Id|ID)$|^(transaction|session|order)id$", name))


def names_an_index(name: str) -> bool:
    return name in ("", "#") or bool(_INDEX.fullmatch(folded(name)))


def names_labels(name: str) -> bool:
    """Whether this, in the corner of a wide table, announces a column of labels."""
    key = folded(name)
    if len(key) == 1:
        return False
    return key in ("id", "name", "label") or names_a_time(name) or bool(familiar([name]).keys() - {VALUE})
