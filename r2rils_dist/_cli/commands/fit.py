"""The command that fits a model."""

from .. import options as o
from ..options import Option
from ..reading import DUPLICATES
from ..values import duration, text
from .command import ENTRIES, Command, out_options

COMMANDS = (
    Command(
        "fit",
        "fit",
        "complete a matrix, and save the model",
        {"INPUT...": ENTRIES},
        (
            *out_options("model"),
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
)
