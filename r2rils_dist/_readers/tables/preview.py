"""The first lines of a table, from which its layout is worked out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError
from ..._ids import holds_any
from ..dates import Written
from ..faults import shown
from ..notation import Notation, matches
from ..options import ReadOptions
from ..times import UNIX_SECONDS, TimeFormat
from .names import ROLE_NAMES, Roles, folded

MAX_COLUMNS = 1_000_000
PREVIEW_LINES = 1000
PREVIEW_CELLS = 50_000
ENOUGH_LINES = 8  # with fewer, a pattern in the numbers may well be chance

# A number in any notation that a reader may come to accept.
NUMBER = r"^[+\-−]?([0-9]+([., '\xa0\x{202f}][0-9]{3})*([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?$"


def preview_lines(width: int) -> int:
    return min(PREVIEW_LINES, max(2 * ENOUGH_LINES if width < 100_000 else 4, PREVIEW_CELLS // max(width, 1)))


def check_width(name: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{name} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Write it as one line for each entry: row, column, value."
        )


@dataclass(frozen=True, eq=False)
class Preview:
    """Cells as trimmed strings, line after line, whatever their type in the source."""

    name: str  # of the source, for messages
    names: Sequence[str] | None  # of the columns
    width: int
    cells: pa.Array
    notation: Notation

    def __len__(self) -> int:
        return len(self.cells) // self.width

    def column(self, k: int) -> pa.Array:
        return self.cells[k :: self.width]

    def line(self, i: int) -> list[str]:
        return self.cells[i * self.width : (i + 1) * self.width].to_pylist()

    def under_header(self) -> Preview:
        """The same table with its first line taken for the names."""
        return replace(self, names=self.line(0), cells=self.cells[self.width :])

    def label(self, k: int) -> str:
        return shown(self.names[k]) if self.names and self.names[k] else f"column {k + 1}"

    def describe(self, roles: Roles) -> str:
        pairs = zip(ROLE_NAMES, roles, strict=True)
        return ", ".join(f"{role} from {self.label(k)}" for role, k in pairs if k is not None)

    def time_format(self, roles: Roles, options: ReadOptions) -> TimeFormat | None:
        if roles.time is None:
            return None
        return TimeFormat(options.dayfirst).learn(self.column(roles.time), self.notation)

    def listing(self) -> str:
        cells = self.names or (self.line(0) if len(self) else [])
        listed = ", ".join(shown(cell, 30) for cell in cells[:8]) + (", ..." if len(cells) > 8 else "")
        return f"Its columns are {listed}." if self.names else f"It has no header, and starts with {listed}."

    @cached_property
    def _is_number(self) -> np.ndarray:
        return matches(self.notation.in_digits(self.cells), NUMBER).reshape(-1, self.width)

    @cached_property
    def written(self) -> np.ndarray:
        """Lines by columns, NaN for gaps and texts. Good for judging, not for reading: 1,234 is 1.234."""
        digits = self.notation.in_digits(self.cells.filter(self._is_number.ravel()))
        if holds_any(digits, b","):
            digits = pc.replace_substring(digits, ",", ".")
        numbers = np.full(len(self.cells), np.nan)
        numbers[self._is_number.ravel()], unread = Notation(".").parse(digits)
        if unread.any():  # several marks, of which the last is taken for the decimal one
            digits = pc.replace_substring_regex(digits, r"\.([0-9]{3})\.([0-9]{3}\.)*", r"\1.")
            numbers[self._is_number.ravel()] = Notation(".").parse(digits)[0]
        return np.where(np.isinf(numbers), np.nan, numbers).reshape(-1, self.width)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The same as values, so with NaN for the markers too. As an id, 99 is no marker."""
        return self.notation.unmarked(self.written)

    @cached_property
    def texts(self) -> np.ndarray:
        """The cells that are neither a number nor missing."""
        words = np.asarray(pc.is_in(self.cells, pa.array(self.notation.words)))
        return ~self._is_number & ~words.reshape(-1, self.width)

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.numbers) & ~self.texts

    @cached_property
    def numeric(self) -> np.ndarray:
        """The columns that hold more numbers than texts."""
        return self._is_number.sum(axis=0) > self.texts.sum(axis=0)

    def known(self, k: int) -> np.ndarray:
        return self.numbers[~np.isnan(self.numbers[:, k]), k]

    def empty(self, k: int) -> bool:
        return len(self) > 0 and not matches(self.column(k), "(?s).").any()

    def only_text(self, k: int) -> bool:
        """Whether the column holds texts, and nothing that could be read as a value."""
        return bool(self.texts[:, k].any() and not self._is_number[:, k].any())

    def position(self, column: str | int, by_name: bool) -> int:
        """Of a column that the user names or counts. Digits are a name only if ``by_name``."""
        names = self.names or ()
        if isinstance(column, str) and (by_name or not (column.isascii() and column.isdigit())):
            found = [k for k, name in enumerate(names) if name == column]
            found = found or [k for k, name in enumerate(names) if folded(name) == folded(column) != ""]
            if len(found) == 1:
                return found[0]
            problem = "more than one column" if found else "no column"
            raise InputError(
                f"{self.name} has {problem} named {shown(column)}. {self.listing()} "
                "Give a name that occurs once, or a position from 1."
            )
        position, first = int(column), int(isinstance(column, str))
        if not first <= position < self.width + first:
            raise InputError(
                f"{self.name} has no column {position}. Its {self.width} columns count from {first} here: "
                "from 1 on the command line, and from 0 as Python integers."
            )
        return position - first

    def distinct(self, k: int) -> bool:
        return len(pc.unique(self.column(k))) == len(self)

    def fractional(self, k: int) -> bool:
        return not self.texts[:, k].any() and bool((self.known(k) % 1).any())

    def counts_up(self, k: int) -> bool:
        """Whether the column is 0, 1, 2, ... or 1, 2, 3, ..."""
        column = self.written[:, k]
        return len(self) >= 3 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())

    def times(self, k: int) -> bool:
        """Whether the column looks like Unix times since 1980, in any unit, or like dates as 20201231."""
        known = self.known(k)
        if not (self.numeric[k] and len(known)):
            return False
        spans = [(UNIX_SECONDS[0] * unit, UNIX_SECONDS[1] * unit) for unit in (1, 1e3, 1e6, 1e9)]
        spans += [(19e6 * unit, 21e6 * unit) for unit in (1, 1e6)]
        return any(low <= known.min() and known.max() <= high for low, high in spans)

    def dates(self, k: int) -> bool:
        """Whether the column holds dates as text."""
        return bool(self.texts[:, k].any() and np.isfinite(Written(self.column(k)[:16]).seconds(True)).any())

    def whole_times(self, k: int) -> bool:
        return self.times(k) and not self.fractional(k)

    def alike(self, k: int, other: int) -> bool:
        """Whether two columns of numbers cover much the same range."""
        one, two = self.known(k), self.known(other)
        if not (self.numeric[k] and self.numeric[other] and len(one) and len(two)):
            return False
        bulk = [0.1, 0.9] if len(self) >= 50 else [0, 1]
        lows, highs = zip(*(np.quantile(each / 2, bulk).tolist() for each in (one, two)), strict=True)
        return min(highs) - max(lows) >= (max(highs) - min(lows)) / 3
