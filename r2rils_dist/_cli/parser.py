"""The command line, taken apart. Values stay text here; ``settings.py`` converts them."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from .. import __version__
from .._errors import InputError
from .commands import COMMANDS, Command
from .options import Option

_EPILOG = """\
example:
  r2rils fit ratings.csv --rank 15 --out model
  r2rils recommend model --top 10 --out top.csv

exit status:
  0 done; 1 the run failed; 2 bad usage or input; 75 stopped early, run the same command again
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> tuple[Command, dict[str, Any]]:
    """The command, and its arguments and flags by name. Raises SystemExit after --help and --version."""
    parser = _Parser(
        prog="r2rils",
        description="Complete a low-rank matrix with R2RILS, on this machine or on a Dask cluster.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"r2rils {__version__}")
    parsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for command in COMMANDS.values():
        _add_command(parsers, command)

    namespace, extra = parser.parse_known_args(argv)
    given = vars(namespace)
    command = COMMANDS[given.pop("command")]
    if extra:
        raise InputError(f"{_unexpected(extra, command)} See r2rils {command.name} --help.")
    return command, given


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1, cutoff=0.7)
    return f" Did you mean {close[0]}?" if close else ""


def _unexpected(extra: list[str], command: Command) -> str:
    """Names a flag but never a value, which may be a credential."""
    for word in extra:
        if word.startswith("--"):
            flag, flags = word.partition("=")[0], (option.flag for option in command.options.values())
            return f"{command.name} has no option {flag}.{suggestion(flag, flags)}"
        if re.fullmatch("-[a-zA-Z]", word):
            return f"{command.name} has no option {word}: options are written in full, as --out."
    return f"Too many arguments: {command.name} takes {' '.join(command.arguments) or 'none'}, then options."


def _add_command(parsers: Any, command: Command) -> None:
    needed = (f"{o.flag} {_shown(o.metavar)}" for o in command.own if o.required)
    parser = parsers.add_parser(
        command.name,
        help=command.summary,
        usage=" ".join(["r2rils", command.name, *command.arguments, *needed, "[options]"]),
        description=f"{command.summary.capitalize()}.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    for form, help in command.arguments.items():
        name = form.strip("[].")
        count = "*" if form.startswith("[") else "+" if form.endswith("...") else None
        parser.add_argument(name.lower(), metavar=name, nargs=count, help=help)
    for title, options in command.groups.items():
        group = parser.add_argument_group(title)
        for option in options:
            group.add_argument(option.flag, help=option.help, **_form(option))


def _shown(metavar: str | tuple[str, ...]) -> str:
    return metavar if isinstance(metavar, str) else " ".join(metavar)


def _form(option: Option) -> dict[str, Any]:
    if not option.metavar:
        return {"action": argparse.BooleanOptionalAction}
    if isinstance(option.metavar, tuple):
        return {"metavar": option.metavar, "nargs": len(option.metavar)}
    if option.greedy:
        return {"metavar": option.metavar, "action": "extend", "nargs": "+"}
    return {"metavar": option.metavar, "action": "append" if option.many else "store"}
