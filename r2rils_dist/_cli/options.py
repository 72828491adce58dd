"""Every option, declared once for the command line, the environment and the TOML file.

No default stands here: an option that is not given is not passed on, so the Python function's applies.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._options import DEFAULTS, OPTIONS, Choice, FitOption, Switch, Whole
from .values import Parse, auto_or, duration, names, number, one_of, setting, size, switch, text, whole


@dataclass(frozen=True)
class Option:
    name: str
    metavar: str | tuple[str, ...]  # empty for a switch; a tuple for a fixed number of values
    parse: Parse
    help: str
    many: bool = False  # may be repeated
    greedy: bool = False  # and takes all the words up to the next flag
    required: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def variable(self) -> str:
        return "R2RILS_" + self.name.upper()


class Given(dict[str, Any]):
    """The arguments of a command, and the options that were set."""

    def pick(self, *options: Option) -> dict[str, Any]:
        return {option.name: self[option.name] for option in options if option.name in self}


def flag(name: str, help: str) -> Option:
    return Option(name, "", switch, help)


def choice(name: str, words: str, help: str, *, required: bool = False) -> Option:
    return Option(name, words, one_of(*words.split("|")), help, required=required)


OVERWRITE = flag("overwrite", "replace an earlier output")
MEMORY = Option("memory", "SIZE", size, "the limit of each worker, or of the one process, such as 4GiB")
CLIP = flag("clip", "keep predictions within the range of the training values (default: with a ridge)")
BLOCK_ENTRIES = Option(
    "block_entries", "N", whole(1), "entries in each block of the store (default: by its size)"
)
SCRATCH = Option("scratch", "DIR", text, "for temporary files, which may be large; the workers must see it")
STORAGE_OPTIONS = Option(
    "storage_options",
    "KEY=VALUE",
    setting,
    "fsspec's options for URLs; keep secrets in the environment",
    many=True,
)

GENERAL = (
    flag("json", "print the result as one JSON object"),
    Option("config", "FILE", text, "a TOML file of options; R2RILS_* variables override it, and flags both"),
    choice("log_format", "text|json", "the form of the lines on standard error"),
    flag("quiet", "log only warnings and errors"),
    flag("verbose", "log details too"),
    STORAGE_OPTIONS,
)

# Of these, only the most specific one that is set counts.
WHERE = (
    Option("workers", "N", whole(0), "start N worker processes on this machine; 0 keeps to threads"),
    Option("scheduler", "ADDRESS", text, "join this Dask cluster (default: DASK_SCHEDULER_ADDRESS, if set)"),
    Option("scheduler_file", "FILE", text, "join the Dask cluster whose scheduler wrote this file"),
)
TLS = (
    Option("tls_ca_file", "FILE", text, "the certificate authority of the cluster"),
    Option("tls_cert", "FILE", text, "this client's certificate"),
    Option("tls_key", "FILE", text, "its private key, unless the certificate's file holds it"),
)
THREADS = Option(
    "threads", "N", whole(1), "of each worker started here, or of the one process (default: all cores)"
)
CLUSTER = (
    *WHERE,
    THREADS,
    MEMORY,
    Option("worker_timeout", "T", duration, "how long to wait on a cluster without workers (default: 10m)"),
    *TLS,
)


def _of_fit(name: str, option: FitOption) -> Option:
    """The flag for one of ``Settings``."""
    form, default = option.form, getattr(DEFAULTS, name)
    help = option.description[0].lower() + option.description[1:].removesuffix(".")
    if not option.auto:
        help += f" (default: {default if not isinstance(form, Switch) else 'on' if default else 'off'})"
    if isinstance(form, Switch):
        return flag(name, help)
    if isinstance(form, Choice):
        return choice(name, "|".join(("auto",) * option.auto + form.words), help)
    metavar, parse = ("N", whole(form.least)) if isinstance(form, Whole) else ("X", number)
    if option.auto:
        metavar, parse = f"auto|{metavar}", auto_or(parse)
    return Option(name, metavar, parse, help, required=name == "rank")


_OF_FIT = {name: _of_fit(name, option) for name, option in OPTIONS.items()}
RANK, RIDGE, SEED = (_OF_FIT[name] for name in ("rank", "ridge", "seed"))
FEATURES = (
    Option("row_features", "FILE", text, "a table that describes the rows; its first column is the id"),
    Option("col_features", "FILE", text, "the same for the columns"),
    Option(
        "row_feature_columns",
        "A,B",
        names,
        "the columns of that table to use; NAME:KIND says how to read one, and ... stands for the others",
    ),
    Option("col_feature_columns", "A,B", names, "the same for the columns' table"),
)
# Passed to ``complete`` as they are.
SOLVER = (
    *_OF_FIT.values(),
    *FEATURES,
    Option("validation", "FILE", text, "stop when the error on these entries no longer falls"),
    Option("checkpoint", "DIR", text, "save the state here as the fit goes, and resume from it"),
    flag("progress", "draw a bar, and log no line for each iteration (default: on a terminal)"),
)
