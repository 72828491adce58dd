"""Dates as people write them: 31.01.2024, 1/31/24 9:30 PM, 31 Jan 2024, or the number 20240131."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._ids import holds_any

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_TO_YEAR_FIRST = {
    rf"{_WEEKDAY}(\d\d?)\.?[ /-]?{_MONTH}[ ,/-]*(\d{{4}})": r"\3-\2-\1",
    rf"{_WEEKDAY}(\d\d?)-{_MONTH}-([0-6]\d)\b": r"20\3-\2-\1",
    rf"{_WEEKDAY}(\d\d?)-{_MONTH}-([7-9]\d)\b": r"19\3-\2-\1",
    rf"{_WEEKDAY}{_MONTH} +(\d\d?),? (\d{{4}})": r"\3-\1-\2",
    r"^(\d{4})(\d\d)(\d\d)t(\d\d):?(\d\d):?(\d\d)": r"\1-\2-\3 \4:\5:\6",
}
_DATE = (
    r"^(?P<a>\d{4}|\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?|[a-z]{3})[-/.] ?(?P<c>\d{4}|\d\d?)"
    r"(?:[t ,:_]+(?P<hour>\d\d?)[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r"[ \x{202f}]?(?P<half>[ap]m)?)?"
    r" ?(?P<zone>z|(?:utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?)$"
)


class Written:
    """Trimmed strings, cut into the parts of a date and a time of day."""

    def __init__(self, text: pa.Array) -> None:
        text = pc.ascii_lower(text)
        if holds_any(text, b"abcdefgjlmnoprstuvy"):
            for pattern, year_first in _TO_YEAR_FIRST.items():
                text = pc.replace_substring_regex(text, pattern, year_first)
        parts = pc.extract_regex(text, _DATE)
        self._parts = dict(zip((field.name for field in parts.type), parts.flatten(), strict=True))
        by_name = pc.index_in(self._parts["b"], pa.array(_MONTHS)).fill_null(-1).to_numpy() + 1
        self._parts["b"] = pc.replace_substring_regex(self._parts["b"], "[a-z]+", "")
        self._a, self._b, self._c = self._number("a"), self._number("b") + by_name, self._number("c")
        self._year_first = self._length("a") == 4
        # 24-01-31 may start with its year, and is not read.
        short_year = (self._length("c") == 2) & ~self._is("mark", "-")
        year_last = ~self._year_first & ((self._length("c") == 4) | short_year)
        self._found = self._year_first | year_last
        self._either_way = year_last & ~self._is("mark", ".")  # with dots, the day is first
        self.zoned = self._length("zone") > 0

    def _number(self, name: str) -> np.ndarray:
        return pc.ascii_lpad(self._parts[name].fill_null(""), 1, "0").cast(pa.int64()).to_numpy()

    def _length(self, name: str) -> np.ndarray:
        return pc.binary_length(self._parts[name]).fill_null(0).to_numpy()

    def _is(self, name: str, text: str) -> np.ndarray:
        return np.asarray(pc.equal(self._parts[name], text).fill_null(False))

    def dayfirst(self) -> bool | None:
        """Whether the day stands before the month, if a number above 12 shows it."""
        first, second = (np.count_nonzero(self._either_way & (part > 12)) for part in (self._a, self._b))
        return bool(first >= second) if first or second else None

    def swappable(self) -> np.ndarray:
        return self._either_way & (self._a != self._b)

    def seconds(self, dayfirst: bool) -> np.ndarray:
        """Since 1970, and NaN for what is no date."""
        a, b, c = self._a, self._b, self._c
        year = np.where(self._year_first, a, c + (self._length("c") == 2) * np.where(c < 70, 2000, 1900))
        month_first = self._either_way & (not dayfirst)
        month, day = np.where(month_first, a, b), np.where(self._year_first, c, np.where(month_first, b, a))
        hour, halved = self._number("hour"), self._length("half") > 0
        found = self._found & ~(halved & (hour > 12))
        hour = np.where(halved, hour % 12 + 12 * self._is("half", "pm"), hour)
        whole = _seconds(year, month, day, hour, self._number("minute"), self._number("second"))
        ahead = (3600 * self._number("hours") + 60 * self._number("minutes")) * (
            1 - 2 * self._is("sign", "-")
        )
        micros = self._number("fraction") * 10 ** (6 - self._length("fraction"))
        return np.where(found, ((whole - ahead) * 1e6 + micros) / 1e6, np.nan)


def unpacked(numbers: np.ndarray) -> np.ndarray:
    """Numbers such as 20240131 or 20240131093000 as seconds since 1970, and NaN for any other."""
    digits = np.where(numbers < 1e8, numbers * 1e6, numbers)
    found = (digits >= 19e12) & (digits < 21e12) & (np.floor(numbers) == numbers)
    rest, parts = np.where(found, digits, 0).astype(np.int64), []
    for _ in range(5):
        rest, part = np.divmod(rest, 100)
        parts.append(part)
    return np.where(found, _seconds(rest, *parts[::-1]), np.nan)


def _seconds(year: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    month, day, hour, minute, second = parts
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days, end = (each.astype("datetime64[D]").astype(np.int64) for each in (months, months + 1))
    real = (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - days)
    real &= (hour < 24) & (minute < 60) & (second <= 60)
    return np.where(real, (days + day - 1) * 86400 + hour * 3600 + minute * 60 + second, np.nan)
