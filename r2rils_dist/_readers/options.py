"""The options of reading, checked once."""

from __future__ import annotations

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

from .._errors import InputError

LAYOUTS = ("auto", "triplets", "wide", "netflix", "pairs", "lists")
FIRST_COLUMNS = ("auto", "labels", "values", "skip")
WHITESPACE = " "  # as a delimiter: any run of spaces and tabs

_DELIMITER_NAMES = {
    "comma": ",",
    "tab": "\t",
    "\\t": "\t",
    "semicolon": ";",
    "bar": "|",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "\\s+": WHITESPACE,
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a source. Whatever is None or "auto" is worked out from the data.

    Lists may also be given as on the command line, as one text with commas.
    """

    columns: Any = None  # row, column, value: names, integers from 0, or digits in a text from 1
    layout: str = "auto"
    header: bool | None = None
    first_column: str = "auto"  # of a wide table
    labels: Any = None  # the columns of a wide table that make its row ids, named as in ``columns``
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Any = None  # numbers or words that mark a missing value
    variables: Any = None  # in a .mat or .npz file: the values and, if there is one, the mask
    weights: Any = field(default=None, repr=False)  # a column, or an object of the values' shape
    time: Any = None  # the column of the entries' times, named as in ``columns``
    dayfirst: bool | None = None  # in a time such as 01/02/2024
    skip_bad_lines: bool = False
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    implicit: bool = False  # the entries are interactions; set by the kind of fit, and no option of a user's
    advise: bool = False  # the entries are to be fitted, so the log points to what they leave unused
    storing: bool = False  # they are only stored, and the kind of feedback need not be known yet

    def __post_init__(self) -> None:
        checked = {
            "columns": _columns(self.columns),
            "layout": _one_of("layout", self.layout or "auto", LAYOUTS),
            "header": _one_of("header", self.header, (None, True, False), exactly=True),
            "first_column": _one_of("first_column", self.first_column or "auto", FIRST_COLUMNS),
            "labels": _listed("labels", self.labels, (str, Integral)),
            "delimiter": _delimiter(self.delimiter),
            "decimal": _one_of("decimal", self.decimal, (None, ".", ",")),
            "encoding": _encoding(self.encoding),
            "missing": _listed("missing", self.missing, (str, Real)),
            "variables": _listed("variables", self.variables, (str,)),
            "dayfirst": _one_of("dayfirst", self.dayfirst, (None, True, False)),
            "skip_bad_lines": bool(_one_of("skip_bad_lines", self.skip_bad_lines, (False, True, None))),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if len(self.variables) > 2:
            raise InputError("variables takes the name of the values and, after it, the name of the mask.")
        if not isinstance(self.storage_options, Mapping | None):
            raise InputError("storage_options must be a dictionary.")
        self._check_layout()
        if self.weights is not None:
            self._check_weights()
        if self.time is not None:
            self._check_time()

    def _check_layout(self) -> None:
        if self.labels:
            if self.layout not in ("auto", "wide") or self.columns or self.first_column != "auto":
                raise InputError(
                    "labels picks the row ids of a wide table. Leave out columns, first_column and any other "
                    "layout with it."
                )
            object.__setattr__(self, "layout", "wide")
        if self.columns and self.layout in ("wide", "netflix", "lists"):
            raise InputError(
                f"columns picks the columns of triplets. Leave it out with layout {self.layout}."
            )
        if self.layout == "pairs" and len(self.columns) == 3:
            raise InputError("Pairs have no value. With layout pairs, give columns as ROW,COL.")

    def _check_weights(self) -> None:
        if self.weight_column is None and (isinstance(self.weights, Mapping) or not _is_sized(self.weights)):
            raise InputError(
                "weights must be a column's name or position, or an array of the values' shape, "
                f"not {self.weights!r:.60}."
            )
        if self.weight_column is not None and self.layout in ("wide", "netflix", "lists"):
            raise InputError(
                f"weights names a column, and layout {self.layout} has none for weights. Write one entry on "
                "each line: row, column, value, weight."
            )

    def _check_time(self) -> None:
        if not isinstance(self.time, str | Integral) or isinstance(self.time, bool):
            raise InputError(
                f"time must be a column's name or position, not a {type(self.time).__name__}. Make the times "
                "a column of the table, or give the tuple (rows, cols, values, times) with time=3."
            )
        if self.layout in ("wide", "lists"):
            raise InputError(
                f"time names a column, and layout {self.layout} has none for times. Leave it out, or write "
                "one entry on each line: row, column, value, time."
            )

    @property
    def pairs_suffice(self) -> bool:
        """Whether a table needs no values: that of ids and times alone can only be a log of interactions."""
        return self.implicit or (self.storing and self.time is not None)

    @property
    def weight_column(self) -> Any:
        """The name or the position of the weights, if they are one of the source's columns."""
        is_column = isinstance(self.weights, str | Integral) and not isinstance(self.weights, bool)
        return self.weights if is_column else None

    @property
    def weight_values(self) -> Any:
        """The weights, if they lie apart from the source."""
        return self.weights if self.weight_column is None else None

    def as_table(self) -> ReadOptions:
        """For a source that is known to hold one entry a line."""
        return self if self.layout == "pairs" else replace(self, layout="triplets")

    def with_first_column(self, meaning: str) -> ReadOptions:
        """For a source that knows what its first column holds, unless the user said otherwise."""
        return (
            replace(self, first_column=meaning) if self.first_column == "auto" and not self.labels else self
        )


def read_options(given: Mapping[str, Any], implicit: bool = False) -> ReadOptions:
    """The ``**read_options`` of a public call. With ``implicit``, the entries are read as interactions."""
    known = [
        option.name for option in fields(ReadOptions) if option.name not in ("implicit", "advise", "storing")
    ]
    for name in given:
        if name not in known:
            raise InputError(f"There is no option {name!r}. The options for reading are {', '.join(known)}.")
    return ReadOptions(**given, implicit=implicit)


def _is_sized(value: Any) -> bool:
    return len(value.shape) > 0 if hasattr(value, "shape") else hasattr(value, "__len__")


def _one_of(name: str, value: Any, choices: tuple, *, exactly: bool = False) -> Any:
    # pandas reads header=0 as "the first line", so 0 must not pass for False.
    if not any(value is choice if exactly else value == choice for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def _listed(name: str, value: Any, kinds: tuple[type, ...]) -> tuple:
    if value is None:
        return ()
    if isinstance(value, str):
        value = [item.strip() for item in value.split(",")]
    items = tuple(value) if hasattr(value, "__iter__") else (value,)
    if isinstance(value, Mapping | bytes) or not all(isinstance(item, kinds) for item in items):
        raise InputError(f"{name} must be a list, or a text with commas, not {value!r}.")
    return items


def _columns(value: Any) -> tuple:
    columns = _listed("columns", value, (str, Integral))
    if columns and (len(columns) not in (2, 3) or len(set(columns)) < len(columns)):
        raise InputError(
            f"columns takes three different columns, as ROW,COL,VALUE, or two for pairs, not {value!r}."
        )
    return columns


def _delimiter(value: Any) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str) or not value or set(value) & set('"\r\n\0'):
        raise InputError(f"{value!r} cannot be a delimiter. Give one such as ';', '::', 'tab' or 'space'.")
    return _DELIMITER_NAMES.get(value.lower(), value)


def _encoding(value: Any) -> str | None:
    if value is None:
        return None
    try:
        "text".encode(value)
        return codecs.lookup(value).name
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{value!r} is no known encoding. Give one such as cp1251 or shift_jis.") from None
