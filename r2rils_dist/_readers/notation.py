"""Values as people write them: decimal commas, thousands marks, and marks for what is missing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._ids import holds_any
from .faults import option, shown
from .options import ReadOptions

MISSING_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N")
PADDING = " \t\n\xa0\u3000"

_NUMBER = r"(?i)^[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|nan|inf|infinity)$"
_SPACES = "[ '\xa0\u2019\u202f]"  # thousands marks that are nowhere a decimal mark
_OTHER = {".": ",", ",": "."}


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))


def trimmed(text: pa.Array) -> pa.Array:
    return pc.utf8_trim(text, PADDING) if holds_any(text, b" \t\n\xa0\xe3") else text


def _grouped(mark: str, decimals: str = "") -> str:
    """The pattern of a number with ``mark`` between its thousands."""
    return rf"^[+\-−]?[1-9][0-9]{{0,2}}({mark}[0-9]{{3}})+{decimals}$"


def _either_way(text: pa.Array, marks: str = ".,") -> np.ndarray:
    """Numbers such as 1,234, whose mark may stand before decimals or between thousands."""
    return matches(text, rf"^[+\-−]?[1-9][0-9]{{0,2}}[{marks}][0-9]{{3}}$")


@dataclass(frozen=True)
class Notation:
    """How the values of one source are written."""

    decimal: str | None = None  # None while no value has shown it
    grouped: bool = False  # the other mark is known to stand between thousands
    doubtful: bool = False  # even 1.234 might be a whole number
    words: tuple[str, ...] = MISSING_WORDS
    markers: tuple[float, ...] = ()
    interactions: bool = False  # values are counts: zero marks a gap, and none is negative

    @classmethod
    def of(cls, options: ReadOptions) -> Notation:
        words, markers = list(MISSING_WORDS), [0.0] if options.implicit else []
        for marker in options.missing:
            try:
                markers.append(float(marker))
            except ValueError:
                words.append(marker)
        return cls(
            options.decimal,
            options.decimal is not None,
            False,
            tuple(words),
            tuple(markers),
            options.implicit,
        )

    def of_weights(self) -> Notation:
        """A number that marks a missing value is a fine weight."""
        return replace(self, markers=(), interactions=False)

    def learn(self, text: pa.Array, delimiter: str | None = None) -> Notation:
        """Settle the decimal mark by these values, if they show it."""
        if self.decimal or not holds_any(text, b".,"):
            return self
        unclear = _either_way(text)
        votes, grouped = {}, {}
        for mark, other in _OTHER.items():
            plain = matches(text, rf"^[+\-−]?[0-9]*[{mark}][0-9]+([eE][+-]?[0-9]+)?$")
            grouped[mark] = matches(text, _grouped(f"[{other}]", rf"([{mark}][0-9]+)?")) & ~unclear
            spaced = matches(text, _grouped(_SPACES, rf"[{mark}][0-9]+"))
            votes[mark] = np.count_nonzero((plain & ~unclear) | grouped[mark] | spaced)
        mark = max(votes, key=votes.__getitem__)
        if votes[mark]:
            return replace(self, decimal=mark, grouped=bool(grouped[mark].any()))
        # Semicolons come from the countries that write 987 beside 1.234.
        doubtful = delimiter == ";" and unclear.any() and matches(text, r"^-?[0-9]{2,3}$").any()
        return replace(self, doubtful=self.doubtful or bool(doubtful))

    def in_digits(self, text: pa.Array) -> pa.Array:
        """Interactions may be written as true and false, or yes and no."""
        if self.interactions and holds_any(text, b"eEoO"):
            for words, number in (["true", "yes"], "1"), (["false", "no"], "0"):
                text = pc.if_else(pc.is_in(pc.ascii_lower(text), pa.array(words)), number, text)
        return text

    def parse(self, text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Trimmed strings as numbers, NaN where missing or unreadable, and the mask of the unreadable."""
        text = self.in_digits(text)
        present = ~np.asarray(pc.is_in(text.fill_null(""), pa.array(self.words)))
        values, unreadable = np.full(len(text), np.nan), np.zeros(len(text), bool)
        values[present], unreadable[present] = self._parse_present(text.filter(present))
        return self.unmarked(values), unreadable

    def _parse_present(self, text: pa.Array) -> tuple[np.ndarray, np.ndarray | bool]:
        if not (self.doubtful or holds_any(text, b".," if self.decimal == "," else b",")):
            try:
                text[:64].cast(pa.float64())  # a cast that fails is slow, since it goes on to the end
                return text.cast(pa.float64()).to_numpy(), False
            except pa.ArrowInvalid:
                pass
        known = self.learn(text)
        mark = known.decimal or "."
        undecided = known.undecided(text)
        if known.grouped or holds_any(text, b" '\xa0\xe2"):
            thousands = f"({_SPACES}|[{_OTHER[mark]}])" if known.grouped else _SPACES
            grouped = matches(text, _grouped(thousands, rf"([{mark}][0-9]*)?"))
            text = pc.if_else(grouped, pc.replace_substring_regex(text, thousands, ""), text)
            text = pc.replace_substring(text, "−", "-")
        if mark == ",":
            text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
        readable = matches(text, _NUMBER) & ~undecided
        return pc.if_else(readable, text, "nan").cast(pa.float64()).to_numpy(), ~readable

    def undecided(self, text: pa.Array) -> np.ndarray:
        """The values that only the option ``decimal`` can settle."""
        if self.grouped:
            return np.zeros(len(text), bool)
        return _either_way(text, ".," if self.doubtful and not self.decimal else _OTHER[self.decimal or "."])

    def unmarked(self, values: np.ndarray) -> np.ndarray:
        """The values with NaN in place of the markers."""
        with np.errstate(over="ignore"):
            for marker in self.markers:
                narrow = np.float32(marker) if marker % 1 else marker  # 99.9 in a float32 that was widened
                values = np.where((values == marker) | (values == narrow), np.nan, values)
        return values


def not_a_number(cell: str, noun: str) -> str:
    if any(map(str.isdigit, cell)) and set(cell) <= set("0123456789.,+-"):
        return f"the {noun} {shown(cell)} is not a number as the others are written (see --decimal)"
    hint = " (if it marks a missing value, name it with --missing)" if noun == "value" else ""
    return f"the {noun} {shown(cell)} is not a number{hint}"


def ask_for_decimal(cell: str) -> str:
    return (
        f"the mark in {shown(cell)} may stand before decimals or between thousands. "
        f"Name the decimal mark with {option('decimal', ',')} or {option('decimal', '.')}"
    )
