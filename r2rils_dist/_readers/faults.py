"""How readers complain: bad lines, files that cannot be read, and the options that cure them."""

from __future__ import annotations

import errno
import logging
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._errors import InputError, StorageError
from .._errors import warn as warn_user
from .._runtime.retrying import may_pass
from .._runtime.urls import redact

log = logging.getLogger("r2rils_dist.readers")

_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)
_CONVERSION_ERRORS = (TypeError, ValueError, OverflowError, NotImplementedError)


def option(name: str, value: str | bool = True) -> str:
    """An option as a cure, spelled for both the command line and Python."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{flag} (in Python, {name}={value})"
    return f'--{flag} {shlex.quote(value)} (in Python, {name}="{value}")'


def shown(text: object, limit: int = 60) -> str:
    """A user's text for a message: quoted, short, and with no control characters."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def warn(message: str) -> None:
    """Warn the user, now or through ``held_warnings``."""
    held = _held.get()
    if held is None:
        warn_user(message)
    elif message not in held:
        held.append(message)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collects this thread's warnings of reading, which a worker must send to where the user is."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Around calls of file systems, decompressors and parsers, whose errors share no base class."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error.__context__, StorageError):  # a parser took it for a damaged file
            raise error.__context__ from None
        if may_pass(error):  # of a stream that cannot be opened again
            raise StorageError(
                errno.EIO, f"Cannot read {name}: {_cause(error)}. Run the job again."
            ) from None
        if isinstance(error, FileNotFoundError):
            raise InputError(
                f"{name} does not exist. Check the path; on a cluster, every worker must be able to see it."
            ) from None
        raise InputError(
            f"{name} cannot be read: {_cause(error)}. Check that it is whole and that you may read it."
        ) from None


@contextmanager
def as_input_error(name: str) -> Iterator[None]:
    """Around a whole reader: data of a kind that a library cannot convert is bad input too."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        library = type(error).__module__.partition(".")[0]
        if library not in ("pyarrow", "polars") and not isinstance(error, _CONVERSION_ERRORS):
            raise
        raise InputError(
            f"{name} cannot be read: {_cause(error)}. Give ids as integers or texts, and values as numbers."
        ) from error


def _cause(error: Exception) -> str:
    cause = " ".join(redact(error).split())[:300] or type(error).__name__
    return "".join(filter(str.isprintable, cause)).rstrip(".")


class Serials:
    """Stands for ``np.arange(start, stop)`` as the numbers of records, which only a fault needs."""

    def __init__(self, start: int, stop: int) -> None:
        self._start, self._stop = start, stop

    def __len__(self) -> int:
        return self._stop - self._start

    def __getitem__(self, which: Any) -> Any:
        return np.arange(self._start, self._stop)[which]


Lines = np.ndarray | Serials


class Faults:
    """The bad lines of one batch. The earliest is the error, unless bad lines are to be skipped."""

    def __init__(self, locate: Callable[[int], str], *, skip: bool, skippable: bool = True) -> None:
        self.locate, self._skip, self._skippable = locate, skip and skippable, skippable
        self._found: list[tuple[np.ndarray, str]] = []

    def add(self, lines: np.ndarray, problem: str) -> None:
        """Note bad lines, in ascending order. ``problem`` describes the first of them."""
        if len(lines):
            self._found.append((lines, problem))

    def error(self, line: int, problem: str) -> InputError:
        """For a problem that skipping the line would not cure."""
        return InputError(f"{self.locate(int(line))}: {problem}.")

    def lines(self) -> np.ndarray:
        """The bad lines so far, in order."""
        return np.unique(np.concatenate([np.empty(0, np.int64), *(lines for lines, _ in self._found)]))

    def settle(self) -> int:
        """Raise for the first bad line, or return the number of lines that are skipped."""
        if not self._found:
            return 0
        if self._skip:
            return len(self.lines())
        lines, problem = min(self._found, key=lambda found: found[0][0])
        cure = f", or leave such lines out with {option('skip_bad_lines')}" if self._skippable else ""
        raise self.error(lines[0], f"{problem}. Correct it{cure}")
