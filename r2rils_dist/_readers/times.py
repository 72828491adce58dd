"""Columns of times as float64: dates as seconds since 1970, and numbers as they are."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from . import dates
from .faults import Faults, Lines, Serials, option, shown, warn
from .notation import Notation, matches, trimmed
from .values import is_text, values_as_arrow

KINDS = NUMBERS, DATES, UTC = "numbers", "dates", "utc"  # "dates" have no zone
ISO_TYPES = pa.timestamp("us"), pa.timestamp("us", "UTC")
UNIX_SECONDS = 3e8, 2.6e9  # 1979 to 2052
_NUMBER = r"^[+-]?[0-9]+([.,][0-9]*)?([eE][+-]?[0-9]+)?$"


class Times(NamedTuple):
    numbers: np.ndarray  # NaN where there is none
    kind: str


def unix_unit(time: float) -> float | None:
    """How many make a second, if this number looks like a Unix time."""
    low, high = UNIX_SECONDS
    return next((unit for unit in (1, 1e3, 1e6, 1e9) if low * unit <= time <= high * unit), None)


def spelled(time: float, kind: str) -> str | float:
    """A time for the user: a date in ISO 8601, or a number."""
    if kind == NUMBERS:
        return int(time) if time.is_integer() else time
    text = str(np.datetime64(round(time * 1e6), "us")).replace("T", " ").removesuffix(".000000")
    return f"{text}+00:00" if kind == UTC else text


@dataclass(frozen=True)
class TimeFormat:
    """How the times of one source are written. What is None, each batch works out for itself."""

    dayfirst: bool | None = None
    parsed_as: pa.DataType | None = None  # the type that Arrow's CSV parser can give them at once
    packed: bool = False  # the numbers are dates, as 20240131 is

    def learn(self, text: pa.Array, notation: Notation) -> TimeFormat:
        """Settle the format by the first times, as trimmed strings."""
        text = text.filter(pc.invert(pc.is_in(text.fill_null(""), pa.array(notation.words))))
        if len(text) == 0:
            return self
        numeric = matches(text, _NUMBER)
        if numeric.mean() > 0.5:
            numbers = notation.of_weights().parse(text.filter(numeric))[0]
            packed = np.isfinite(dates.unpacked(numbers)).mean() > 0.95
            whole = matches(text, r"^[0-9]{1,18}$").all()
            return replace(self, parsed_as=pa.int64() if whole else pa.float64(), packed=bool(packed))
        iso = _as_iso(text)
        dayfirst = dates.Written(text).dayfirst() if self.dayfirst is None else self.dayfirst
        return replace(self, dayfirst=dayfirst, parsed_as=pa.string() if iso is None else iso.type)

    def read(self, column: Any, needed: Any, lines: Lines, notation: Notation, faults: Faults) -> Times:
        """``needed`` masks the records that are bad lines without a time."""
        if str(getattr(column, "dtype", "")).startswith("period["):  # of pandas; each counts from its start
            column = getattr(column, "array", column).to_timestamp()
        array = values_as_arrow(column)
        if is_text(array):
            array = trimmed(array.cast(pa.string()))
            known = self if self.parsed_as is not None else self.learn(array[:1000], notation)
            times = known._of_text(array, lines, notation, faults)
        else:
            times = self._of_typed(array, lines, faults)
        if not (sound := np.isfinite(times.numbers)).all() and (faulty := ~sound & needed).any():
            faults.add(lines[faulty], _problem(array[int(faulty.argmax())], times.kind, notation))
        return times

    def _of_typed(self, array: pa.Array, lines: Lines, faults: Faults) -> Times:
        kind = array.type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            zone = getattr(kind, "tz", None)
            micros = array.cast(pa.timestamp("us", zone), safe=False)
            return Times(_floats(micros.view(pa.int64())) / 1e6, UTC if zone else DATES)
        if pa.types.is_duration(kind):
            return Times(_floats(array.cast(pa.duration("us"), safe=False).view(pa.int64())) / 1e6, NUMBERS)
        numeric = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null
        if len(array) and not any(is_kind(kind) for is_kind in numeric):
            raise faults.error(
                lines[0], f"the times are of type {kind}, not dates or numbers. Pick others with --time"
            )
        return self._of_numbers(_floats(array))

    def _of_numbers(self, numbers: np.ndarray) -> Times:
        return Times(dates.unpacked(numbers), DATES) if self.packed else Times(numbers, NUMBERS)

    def _of_text(self, text: pa.Array, lines: Lines, notation: Notation, faults: Faults) -> Times:
        if self.parsed_as in (pa.int64(), pa.float64()):
            return self._of_numbers(notation.of_weights().parse(text)[0])
        if (iso := _as_iso(text)) is not None:
            return self._of_typed(iso, lines, faults)
        coded = text.fill_null("").dictionary_encode()
        written, codes = dates.Written(coded.dictionary), coded.indices.to_numpy()
        dayfirst = written.dayfirst() if self.dayfirst is None else self.dayfirst
        if dayfirst is None and (swappable := written.swappable()[codes]).any():
            first = int(swappable.argmax())
            raise faults.error(
                lines[first],
                f"in the time {shown(text[first].as_py())} the day and the month could be swapped, and no "
                f"time near it shows their order. Say that the day is first with {option('dayfirst')}, or "
                f"the month with {option('dayfirst', False)}",
            )
        seconds = written.seconds(bool(dayfirst))
        zoned = written.zoned[np.isfinite(seconds)]
        if zoned.any() and not zoned.all():
            warn(MIXED_ZONES)
        return Times(seconds[codes], UTC if zoned.any() else DATES)


MIXED_ZONES = "Some times have a zone and others have none. Those without one are taken for UTC."


def _floats(array: pa.Array) -> np.ndarray:
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _as_iso(text: pa.Array) -> pa.Array | None:
    """The fast way, if all times follow ISO 8601, and all or none have a zone."""
    for kind in ISO_TYPES:
        with suppress(pa.ArrowInvalid):
            text[:64].cast(kind)  # a cast that fails is slow, since it goes on to the end
            return text.cast(kind)
    return None


def _problem(cell: pa.Scalar, kind: str, notation: Notation) -> str:
    text = str(cell.as_py())
    if text in notation.words or text == "NaT":
        return "the time is empty"
    if kind == NUMBERS:
        return f"the time {shown(text)} is not a finite number, in a column of numbers"
    return f"the time {shown(text)} is not a date, such as 2024-01-31 or 2024-01-31 09:30:00"


@dataclass(frozen=True)
class Moment:
    """One time that the user gives as an option, to be compared with the times of entries."""

    name: str  # of the option
    given: str
    number: float | None
    seconds: float | None  # if it is a date, or a number that stands for one

    @classmethod
    def of(cls, name: str, given: Any, dayfirst: bool | None = None) -> Moment:
        cure = "Give a date such as '2024-01-31' or '2024-01-31 09:30:00', or a number if the times are such."
        problem = InputError(f"{name} must be one time, not {given!r:.60}. {cure}")
        column = values_as_arrow(np.array([given]) if isinstance(given, np.generic) else [given])
        if pa.types.is_duration(column.type):
            raise problem
        if dayfirst is None and is_text(column):
            written = dates.Written(trimmed(column))
            if written.dayfirst() is None and written.swappable().any():
                raise InputError(f"In {name}, {given!r}, the day and the month could be swapped. {cure}")
        faults = Faults(lambda _: name, skip=False)
        try:
            times = TimeFormat(dayfirst).read(column, True, Serials(0, 1), Notation(), faults)
            faults.settle()
        except InputError:
            raise problem from None
        number = _number(column)
        if number is None:
            return cls(name, str(given), None, float(times.numbers[0]))
        seconds, unit = float(dates.unpacked(np.array([number]))[0]), unix_unit(number)
        return cls(name, str(given), number, seconds if np.isfinite(seconds) else unit and number / unit)

    def among(self, kind: str, example: float) -> float:
        """On the scale of times of this kind, of which ``example`` is one."""
        unit = unix_unit(example) if kind == NUMBERS else 1
        if kind == NUMBERS and self.number is not None:
            return self.number
        if self.seconds is not None and unit is not None:
            return self.seconds * unit
        times, wanted = (
            (f"numbers such as {example:.15g}", "number") if kind == NUMBERS else ("dates", "date")
        )
        raise InputError(f"{self.name} is {shown(self.given)}, and the times are {times}. Give a {wanted}.")


def _number(column: pa.Array) -> float | None:
    if pa.types.is_temporal(column.type):
        return None
    try:
        return float(column[0].as_py())
    except ValueError:
        return None
