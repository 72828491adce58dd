"""Standard output: a command's result as aligned lines or as JSON, or a table as CSV."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from .logs import log, printable, to_json
from .options import Given

if TYPE_CHECKING:
    from .._report import Report

Printed = dict[str, Any]


def show(result: Printed, *, as_json: bool) -> None:
    if as_json:
        print(to_json(result), flush=True)
        return
    shown = {key: value for key, value in result.items() if value is not None and key != "warnings"}
    width = max(map(len, shown), default=0)
    for key, value in shown.items():
        line = printable(f"{key:{width}}  {_plain(value)}")
        encoding = sys.stdout.encoding or "utf-8"
        print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def log_warnings(result: Printed) -> Printed:
    for warning in result.get("warnings", ()):
        log.warning("%s", warning)
    return result


def _plain(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_plain(item)}" for key, item in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def report_fields(report: Report) -> Printed:
    settings = "rank effective_rank feedback prior ridge zero_weight loss neighbors"
    outcome = "noise train_rmse iterations passes stop_reason converged resumed_from seconds warnings"
    return {name: getattr(report, name) for name in f"{settings} {outcome}".split()}


def table_target(given: Given) -> Any:
    """The path that --out names, or else standard output as a binary stream."""
    if given.get("out", "-") != "-":
        return given["out"]
    if given.get("json"):
        raise InputError("--json needs standard output for itself. Write the table with --out FILE.")
    return _Terminal() if sys.stdout.isatty() else sys.stdout.buffer


def table_result(target: Any, **counts: int) -> Printed:
    """Nothing follows a table on standard output."""
    return {"out": target, **counts} if isinstance(target, str) else {}


class _Terminal:
    """Shows the control characters of an id in place of obeying them."""

    def write(self, lines: Any) -> None:
        text = "\n".join(map(printable, bytes(lines).decode().split("\n")))
        sys.stdout.buffer.write(text.encode(sys.stdout.encoding, "backslashreplace"))
