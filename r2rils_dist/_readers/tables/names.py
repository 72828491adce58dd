"""The roles of columns, and the names that people give them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

ROW, COL, VALUE, WEIGHT = range(4)
ROLE_NAMES = ("row ids", "column ids", "values", "weights", "times")


class Roles(NamedTuple):
    """The positions of the columns of triplets, from 0."""

    row: int
    col: int
    value: int | None = None  # None where only pairs are read
    weight: int | None = None
    time: int | None = None

    @property
    def used(self) -> list[int]:
        return [k for k in self if k is not None]

    def traits(self) -> dict[str, Any]:
        """What a ``Source`` says of a table with these columns."""
        timed = self.time is not None
        return {"weighted": self.weight is not None, "timed": timed, "counts": timed and self.value is None}

    def placed(self, items: Iterable[Any]) -> list[Any]:
        """An item for each column in use, as one for each role, with None where a role has no column."""
        rest = iter(items)
        return [None if k is None else next(rest) for k in self]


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
# Numbers that place or label an interaction, and do not measure it.
_NO_AMOUNT = re.compile(
    r".*(position|slot|rank|ranking|index|idx|order|sequence|type|category|code|version|weekday|ofday|ofweek)"
    r"|pos|seq|step|page|(page|line|seq|sequence|order|invoice)(no|nr|num|number)|invoice|session"
    r"|hour|day|dow|week|month|quarter|year|age|gender|zip|lat|lon|lng|latitude|longitude"
)
_AMOUNT = re.compile(
    r"quantit|qty|amount|count|units|total|strength|confidence|weight|click|view|play|listen|purchase|visit"
    r"|freq|times|duration|second|minute|hours|spent|^n$|^num"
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


def names_no_amount(name: str) -> bool:
    """Such as position, order_number or weekday, but not items_per_order."""
    return bool(_NO_AMOUNT.fullmatch(folded(name))) and not re.search(
        r"(?i)(^|[\W_])(per|times|in)[\W_]", name
    )


def names_an_amount(name: str) -> bool:
    return bool(_AMOUNT.search(folded(name)))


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
