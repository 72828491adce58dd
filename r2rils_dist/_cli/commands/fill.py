"""The command that gives an array back with its gaps filled."""

from .. import options as o
from ..options import Option, flag
from ..reading import READING
from ..values import duration, names, text
from .command import Command

FITTING = tuple(option for option in o.SOLVER if option.name not in ("feedback", "zero_weight", "neighbors"))
_OF_TABLES = ("delimiter", "header", "encoding", "decimal", "first_column", "labels", "missing")
TABLES = tuple(option for option in READING if option.name in _OF_TABLES)

COMMANDS = (
    Command(
        "fill",
        "fill",
        "write an array or a wide table again, with its gaps filled",
        {"INPUT": "a wide table in text or Parquet, a .npy file, NetCDF or Zarr"},
        (
            Option("out", "OUTPUT", text, "a file or URL, whose ending names the format", required=True),
            o.OVERWRITE,
            Option("variable", "NAME", text, "the one to fill in NetCDF or Zarr (default: the only one)"),
            flag("std", "write each cell's standard deviation too, as NAME_std or in a file OUTPUT_std"),
            Option("rows", "DIM,...", names, "the dimensions of the rows (default: time, or else the first)"),
            Option(
                "ordered", "auto|none|DIM,...", names, "the dimensions that have an order (default: auto)"
            ),
            *FITTING,
            *TABLES,
            Option("time_limit", "T", duration, "save the fit's checkpoint and exit with 75 after so long"),
            o.SCRATCH,
        ),
        heavy=True,
    ),
)
