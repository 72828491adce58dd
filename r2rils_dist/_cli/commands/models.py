"""The commands that use a model."""

from .. import options as o
from ..options import Option, flag
from ..values import signed_number, text, whole
from .command import ENTRIES, Command

_MODEL = {"MODEL": "a folder or URL that fit wrote"}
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
_FILTERS = (
    Option("candidate_pairs", "FILE", text, "choose for each row among its columns in this file of pairs"),
    Option(
        "exclude", "ID", text, "leave out these columns; @FILE reads one id a line", many=True, greedy=True
    ),
    Option("exclude_pairs", "FILE", text, "leave out for each row its columns in this file of pairs"),
    flag("exclude_rated", "leave out what a row has rated (default: on)"),
    flag("neighbors", "rank with the model's neighbours and times, if it has any (default: on)"),
)
_CHOICE = (Option("top", "K", whole(1), "how many for each (default: 10)"), _CANDIDATES)

COMMANDS = (
    Command(
        "evaluate",
        "models",
        "measure a model's error, or the quality of its top K, on test entries",
        {**_MODEL, "TEST...": ENTRIES},
        (
            Option("top", "K", whole(1), "also score each row's top K (default: 10, with implicit feedback)"),
            Option("threshold", "T", signed_number, "the least value of a relevant entry (default: any)"),
            _CANDIDATES,
            *_FILTERS,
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
        "outliers",
        "models",
        "list the entries that lie far from their predictions, the worst first",
        {**_MODEL, "INPUT...": ENTRIES},
        (
            *_TABLE,
            Option("deviations", "D", signed_number, "how many standard deviations away (default: 4)"),
            Option("limit", "N", whole(1), "the most to list (default: 1,000,000)"),
        ),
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
            *_FILTERS,
        ),
        heavy=True,
    ),
    Command(
        "similar",
        "models",
        "list the columns most like each column, or the rows most like each row",
        {**_MODEL, "[COL...]": "ids, or @FILE with one id a line (default: all)"},
        (
            *_TABLE,
            *_CHOICE,
            o.choice("side", "rows|cols", "what to compare (default: cols)"),
            o.choice(
                "measure", "cosine|neighbors", "by the factors (default), or by the table of neighbours"
            ),
        ),
    ),
)
