"""How a command is declared."""

from __future__ import annotations

from dataclasses import dataclass

from .. import options as o
from ..options import Option
from ..reading import READING
from ..values import text

ENTRIES = "a store, or anything that ingest reads"


@dataclass(frozen=True)
class Command:
    name: str
    module: str  # which has a function of the command's name
    summary: str
    arguments: dict[str, str]  # NAME, NAME... for one or more, or [NAME...] for any number; and its help
    own: tuple[Option, ...]
    reads: bool = False
    heavy: bool = False

    @property
    def groups(self) -> dict[str, tuple[Option, ...]]:
        groups = {
            f"options of {self.name}": self.own,
            "reading files": READING if self.reads else (),
            "where the work runs": o.CLUSTER if self.heavy else (),
            "all commands": o.GENERAL,
        }
        return {title: options for title, options in groups.items() if options}

    @property
    def options(self) -> dict[str, Option]:
        return {option.name: option for group in self.groups.values() for option in group}


def out_options(kind: str) -> tuple[Option, Option]:
    return Option("out", kind.upper(), text, f"the folder or URL of the {kind}", required=True), o.OVERWRITE
