"""The commands that make and describe stores."""

from .. import options as o
from ..options import Option, choice, flag
from ..reading import DUPLICATES, FEEDBACK
from ..values import number, text, whole
from .command import ENTRIES, Command, out_options

COMMANDS = (
    Command(
        "ingest",
        "stores",
        "turn files of entries into a store",
        {"SOURCE...": "files, folders, globs, URLs or stores, even the one at --out; - is standard input"},
        (
            *out_options("store"),
            Option("since", "TIME", text, "leave out the entries whose times are older"),
            FEEDBACK,
            DUPLICATES,
            o.BLOCK_ENTRIES,
        ),
        reads=True,
        heavy=True,
    ),
    Command(
        "split",
        "stores",
        "divide entries into a training store and a test store",
        {"INPUT...": ENTRIES},
        (
            Option("train", "STORE", text, "where the training entries go", required=True),
            Option("test", "STORE", text, "where the test entries go", required=True),
            o.OVERWRITE,
            choice(
                "by", "random|time|last", "hold out the latest entries, or each row's last (default: random)"
            ),
            Option("at", "TIME", text, "with --by time, hold out the entries after this time"),
            Option("test_share", "X", number, "the share of the entries that is held out (default: 0.1)"),
            o.SEED,
            FEEDBACK,
            DUPLICATES,
            o.SCRATCH,
        ),
        reads=True,
        heavy=True,
    ),
    Command(
        "export",
        "stores",
        "write a store's entries to a table",
        {"STORE": "a folder or a URL"},
        (
            Option("out", "FILE", text, ".parquet, .csv or .tsv; - is standard output", required=True),
            o.OVERWRITE,
        ),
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
        "synth",
        "stores",
        "generate a store",
        {},
        (
            *out_options("store"),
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
