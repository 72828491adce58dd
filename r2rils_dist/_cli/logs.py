"""Everything that the command says on standard error: plain or JSON lines, with no credentials in them."""

from __future__ import annotations

import json
import logging
import math
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from typing import Any

from .._runtime.activity import breaking_silence, heard
from .._runtime.urls import redact

log = logging.getLogger("r2rils_dist.cli")

_SECRET_NAME = re.compile("secret|passw|token|credential|auth|key|connection_string", re.IGNORECASE)
_SHORTEST_SECRET = 6  # hiding anything shorter would riddle ordinary words and numbers
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(value: object) -> str:
    """Text in which an id or a file name can neither steer a terminal nor forge a log line."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(value))


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_finite(value), default=str)


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if hasattr(value, "tolist"):
        return _finite(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def secrets_in(options: Any, secret: bool = False) -> list[str]:
    """The values among nested storage options whose names mark them as credentials."""
    if isinstance(options, Mapping):
        inner = (
            secrets_in(item, secret or bool(_SECRET_NAME.search(name))) for name, item in options.items()
        )
        return [value for values in inner for value in values]
    return [str(options)] if secret and len(str(options)) >= _SHORTEST_SECRET else []


class LineFormatter(logging.Formatter):
    """Libraries below us may quote a credential in an error, so known ones are hidden here, last of all."""

    def __init__(self, style: str, secrets: list[str]) -> None:
        super().__init__()
        self.style, self.secrets = style, sorted(secrets, key=len, reverse=True)

    def hide(self, message: object) -> str:
        hidden = str(message)
        for secret in self.secrets:
            hidden = hidden.replace(secret, "***")
        return redact(hidden)

    def format(self, record: logging.LogRecord) -> str:
        message, level = self.hide(record.getMessage()), record.levelname.lower()
        trace = self.hide(self.formatException(record.exc_info)) if record.exc_info else ""
        time = datetime.fromtimestamp(record.created, UTC)
        if self.style == "json":
            line = {"time": time.isoformat(timespec="milliseconds"), "level": level, "logger": record.name}
            line |= {"message": message, **getattr(record, "fields", {})}
            return to_json(line | ({"traceback": trace} if trace else {}))
        stamp = "" if self.style == "terminal" else f"{time.astimezone():%Y-%m-%d %H:%M:%S} "
        label = f"{level}: " if record.levelno >= logging.WARNING else ""
        return "\n  ".join(map(printable, f"{stamp}{label}{message}\n{trace}".rstrip("\n").split("\n")))


class _Handler(logging.StreamHandler):
    def emit(self, record: logging.LogRecord) -> None:
        heard()
        tqdm = sys.modules.get("tqdm")
        with ExitStack() as stack:
            if tqdm is not None and self.stream.isatty():  # write above the progress bar, not into it
                stack.enter_context(tqdm.tqdm.external_write_mode(self.stream))
            super().emit(record)


@contextmanager
def take_over(name: str, level: int, handlers: list[logging.Handler]) -> Iterator[None]:
    """Give a logger these handlers alone; with none, its records go up to the root's."""
    logger = logging.getLogger(name)
    before = logger.level, logger.handlers, logger.propagate
    logger.setLevel(level)
    logger.handlers, logger.propagate = handlers, True
    try:
        yield
    finally:
        logger.setLevel(before[0])
        logger.handlers, logger.propagate = before[1:]


@contextmanager
def logging_to_stderr(formatter: LineFormatter, level: int) -> Iterator[None]:
    """Our records from ``level`` up, other libraries' warnings, and Python's warnings, all in one form."""
    handler = _Handler(sys.stderr)
    handler.setFormatter(formatter)
    with (
        take_over("", logging.WARNING, [handler]),
        take_over("r2rils_dist", level, []),
        warnings.catch_warnings(),
        breaking_silence(),
    ):
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
        yield
