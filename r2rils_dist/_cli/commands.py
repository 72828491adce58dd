"""The commands, with their arguments and options. Their code is imported only when one runs."""

from __future__ import annotations

from dataclasses import dataclass

from . import options as o
from .options import Option, choice, flag
from .reading import DUPLICATES, READING
from .values import duration, number, signed_number, text, whole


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


def _out(kind: str) -> tuple[Option, Option]:
    return Option("out", kind.upper(), text, f"the folder or URL of the {kind}", required=True), o.OVERWRITE


_MODEL = {"MODEL": "a folder or URL that fit wrote"}
_ENTRIES = "a store, or anything that ingest reads"
_TABLE = (
    Option("out", "FILE", text, ".csv, .tsv or .parquet (default: CSV on standard output)"),
    o.OVERWRITE,
)
_CANDIDATES = Option(
    "candidates",
    "ID",
    text,
    "choose among these columns only; @FILE reads one id a line",
    many=True,
    greedy=True,
)
_CHOICE = (Option("top", "K", whole(1), "how many for each (default: 10)"), _CANDIDATES)

_COMMANDS = (
    Command(
        "ingest",
        "stores",
        "turn files of entries into a store",
        {"SOURCE...": "files, folders, globs or URLs; - is standard input"},
        (*_out("store"), DUPLICATES, o.BLOCK_ENTRIES),
        reads=True,
        heavy=True,
    ),
    Command(
        "fit",
        "fit",
        "complete a matrix, and save the model",
        {"INPUT...": _ENTRIES},
        (
            *_out("model"),
            *o.SOLVER,
            DUPLICATES,
            Option(
                "init",
                "svd|random|MODEL",
                text,
                "the start; an earlier model is matched by id (default: svd)",
            ),
            Option(
                "time_limit", "T", duration, "save a checkpoint and exit with 75 after, say, 90s or 1h30m"
            ),
            o.SCRATCH,
        ),
        reads=True,
        heavy=True,
    ),
    Command(
        "evaluate",
        "models",
        "measure a model's error, or the quality of its top K, on test entries",
        {**_MODEL, "TEST...": _ENTRIES},
        (
            Option("top", "K", whole(1), "also score each row's top K (default: 10, with implicit feedback)"),
            Option("threshold", "T", signed_number, "the least value of a relevant entry (default: any)"),
            _CANDIDATES,
            o.CLIP,
        ),
        reads=True,
        heavy=True,
    ),
    Command(
        "predict",
        "models",
        "predict the value of each pair",
        {**_MODEL, "PAIRS...": "rows and columns, in any form that ingest reads"},
        (*_TABLE, flag("std", "add each prediction's standard deviation, as the column std"), o.CLIP),
        reads=True,
    ),
    Command(
        "recommend",
        "models",
        "list the best columns for each row",
        _MODEL,
        (
            *_TABLE,
            *_CHOICE,
            Option(
                "rows", "ID", text, "for these rows only; @FILE reads one id a line", many=True, greedy=True
            ),
            flag("exclude_rated", "leave out what a row has rated (default: on)"),
        ),
        heavy=True,
    ),
    Command(
        "similar",
        "models",
        "list the columns most like each column",
        {**_MODEL, "[COL...]": "ids, or @FILE with one id a line (default: all columns)"},
        (*_TABLE, *_CHOICE),
    ),
    Command(
        "info",
        "info",
        "describe a store, a model, a checkpoint or a file of entries",
        {"PATH": "a folder, a file or a URL"},
        (
            flag("verify", "read everything, and check it against its checksums"),
            Option("rank", "R", o.RANK.parse, "also show the oversampling and the memory plan of such a fit"),
            Option("ridge", "auto|X", o.RIDGE.parse, "the fit that is planned: 0 takes more memory"),
            choice("feedback", "explicit|implicit", "implicit: read and plan the entries as interactions"),
            DUPLICATES,
            o.SCRATCH,
        ),
        reads=True,
        heavy=True,
    ),
    Command(
        "split",
        "stores",
        "divide entries into a training store and a test store",
        {"INPUT...": _ENTRIES},
        (
            Option("train", "STORE", text, "where the training entries go", required=True),
            Option("test", "STORE", text, "where the test entries go", required=True),
            o.OVERWRITE,
            Option("test_share", "X", number, "the share of the entries that is held out (default: 0.1)"),
            o.SEED,
            DUPLICATES,
            o.SCRATCH,
        ),
        reads=True,
        heavy=True,
    ),
    Command(
        "synth",
        "stores",
        "generate a store",
        {},
        (
            *_out("store"),
            choice(
                "kind",
                "ratings|interactions|exact",
                "stars, clicks, or an exactly low-rank matrix",
                required=True,
            ),
            Option("shape", ("M", "N"), whole(1), "rows and columns", required=True),
            Option("entries", "E", whole(1), "how many are observed, such as 1e8", required=True),
            Option("rank", "R", whole(1), "the true rank (default: 10)"),
            Option(
                "decay", "X", number, "true factor k has the strength k^-X (default: they fall to a fifth)"
            ),
            o.SEED,
            Option("test", "FILE", text, "also write unobserved entries here, as .csv or .parquet"),
            o.BLOCK_ENTRIES,
        ),
        heavy=True,
    ),
)

COMMANDS = {command.name: command for command in _COMMANDS}
