"""The command ``r2rils``: read the options, run one command, print its result, and choose the exit status."""

from __future__ import annotations

import gc
import logging
import os
import sys
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

from .._errors import ClusterError, InputError, Stopped, StorageError
from .logs import LineFormatter, log, logging_to_stderr, secrets_in
from .options import Given
from .output import show
from .parser import parse
from .settings import resolve
from .signals import Terminated, stop_at_once

DONE, FAILED, BAD_INPUT, RUN_AGAIN, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 75, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Without ``argv`` this is the whole program, and reads its command line."""
    if argv is not None:
        return _run(argv, import_module)
    try:
        return _run(sys.argv[1:], _import_for_good)
    finally:
        gc.freeze()  # or Python would search all its objects for garbage, just before it exits


def _import_for_good(name: str) -> ModuleType:
    """The libraries make a great many objects that last, which the garbage collector need never look at."""
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _run(argv: Sequence[str], load: Callable[[str], ModuleType]) -> int:
    began = time.monotonic()
    try:
        command, flags = parse(argv or ["--help"])
        given = resolve(command, flags, os.environ)
    except SystemExit:
        return DONE if argv else BAD_INPUT
    except InputError as error:
        given, formatter = _guess(argv), _formatter(_guess(argv))
        with logging_to_stderr(formatter, logging.ERROR):
            return _fail(error, given, formatter)

    given["began"], formatter = began, _formatter(given)
    level = logging.DEBUG if given.get("verbose") else logging.WARNING if given.get("quiet") else logging.INFO
    with logging_to_stderr(formatter, level):
        try:
            with stop_at_once():
                result = getattr(load(f"{__name__}.{command.module}"), command.name)(given)
                show(result, as_json=given.get("json", False))
        except (Exception, KeyboardInterrupt) as error:
            return _fail(error, given, formatter)
    return RUN_AGAIN if result.get("resumable") else DONE


def _guess(argv: Sequence[str]) -> Given:
    """How to report that the options could not be read."""
    json_lines = "--log-format json" in " ".join(argv).replace("=", " ")
    return Given(json="--json" in argv, log_format="json" if json_lines else os.getenv("R2RILS_LOG_FORMAT"))


def _formatter(given: Given) -> LineFormatter:
    style = "json" if given.get("log_format") == "json" else "terminal" if sys.stderr.isatty() else "text"
    return LineFormatter(style, secrets_in(given.get("storage_options", {})))


def _fail(error: BaseException, given: Given, formatter: LineFormatter) -> int:
    if isinstance(error, BrokenPipeError):  # as in `r2rils predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    status, message = _explain(error)
    trace: Any = error if message is None or given.get("verbose") else None
    message = message or f"The run failed unexpectedly: {type(error).__name__}: {error}"
    log.log(
        logging.ERROR if status in (FAILED, BAD_INPUT) else logging.WARNING, "%s", message, exc_info=trace
    )
    if given.get("json"):
        show({"error": formatter.hide(message), "exit_status": status}, as_json=True)
    return status


def _explain(error: BaseException) -> tuple[int, str | None]:
    """The exit status, and the message of every failure that is not a bug."""
    match error:
        case StorageError():
            return FAILED, str(error)
        case InputError():
            return BAD_INPUT, str(error)
        case Stopped() | Terminated():
            return RUN_AGAIN, "Stopped on request. Run the same command again."
        case KeyboardInterrupt():
            return INTERRUPTED, "Interrupted."
        case ClusterError():
            return FAILED, str(error)
        case MemoryError():
            return FAILED, "Out of memory. Set --memory to what is free, so that more streams from the disk."
        case OSError():
            return FAILED, f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(
                error
            )
    return FAILED, None
