"""Options from four layers, each overriding the one before it.

They are the TOML file's top level, its table for the command, the environment, and the command line.
"""

from __future__ import annotations

import shlex
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from .._errors import InputError
from .commands import COMMANDS, Command
from .options import STORAGE_OPTIONS, WHERE, Given, Option
from .parser import suggestion

Layer = dict[str, tuple[Any, str]]  # for each name, the value as it was given and where it came from

_ALL_NAMES = {name for command in COMMANDS.values() for name in command.options}


def resolve(command: Command, flags: Mapping[str, Any], environ: Mapping[str, str]) -> Given:
    options = command.options
    layers: list[Layer] = [
        {name: (environ[o.variable], o.variable) for name, o in options.items() if environ.get(o.variable)},
        {name: (flags[name], o.flag) for name, o in options.items() if name in flags},
    ]
    if config := (layers[0] | layers[1]).get("config"):
        layers[:0] = _file_layers(config[0], command)

    given = Given({name: value for name, value in flags.items() if name not in options})
    for layer in layers:
        _apply(layer, options, given)
    for option in options.values():
        if option.required and option.name not in given:
            raise InputError(f"{command.name} needs {option.flag}. See r2rils {command.name} --help.")
    return given


def _apply(layer: Layer, options: Mapping[str, Option], given: Given) -> None:
    places = [layer[option.name][1] for option in WHERE if option.name in layer]
    if len(places) > 1:
        raise InputError(f"{' and '.join(places)} each say where the work runs. Give only one of them.")
    for option in WHERE if places else ():
        given.pop(option.name, None)
    for name, (raw, origin) in layer.items():
        value = _convert(options[name], raw, origin)
        given[name] = given.get(name, {}) | value if options[name] is STORAGE_OPTIONS else value


def _convert(option: Option, raw: Any, origin: str) -> Any:
    try:
        if option is STORAGE_OPTIONS:
            return raw if isinstance(raw, dict) else _merged(option, raw if isinstance(raw, list) else [raw])
        if "," in option.metavar and not option.many and isinstance(raw, list):
            raw = ",".join(map(_as_text, raw))
        if not (option.many or isinstance(option.metavar, tuple)):
            return option.parse(_as_text(raw))
        words = raw if isinstance(raw, list) else shlex.split(_as_text(raw))
        if isinstance(option.metavar, tuple) and len(words) != len(option.metavar):
            raise ValueError(" and ".join(option.metavar))
        return [option.parse(_as_text(word)) for word in words]
    except ValueError as error:
        found = "" if option is STORAGE_OPTIONS else f", not {raw!r}"
        raise InputError(f"{origin} must be {error}{found}.") from None


def _merged(option: Option, words: list[Any]) -> dict[str, Any]:
    return {key: value for word in words for key, value in option.parse(_as_text(word)).items()}


def _as_text(raw: Any) -> str:
    if isinstance(raw, list | dict):
        raise ValueError("a single value")
    return str(raw)


def _file_layers(path: str, command: Command) -> Iterator[Layer]:
    """The whole file is checked, so that a misspelt key is never passed over."""
    try:
        top = tomllib.loads(Path(path).expanduser().read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the options in {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it.") from None

    tables = {name: top.pop(name) for name in COMMANDS if isinstance(top.get(name), dict)}
    for title, table in {"": top, **tables}.items():
        known = set(COMMANDS[title].options if title else _ALL_NAMES) - {"config"}
        place = f"[{title}] of {path}" if title else path
        layer: Layer = {key.replace("-", "_"): (value, f"{key} in {place}") for key, value in table.items()}
        for name in sorted(layer.keys() - known):
            raise InputError(f"{layer[name][1]} is not an option.{suggestion(name, known) or ' Remove it.'}")
        if title in ("", command.name):
            yield {name: entry for name, entry in layer.items() if name in command.options}
