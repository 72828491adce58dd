"""The options that say how files are read."""

from .options import Option, choice, flag
from .values import text

DUPLICATES = choice(
    "duplicates",
    "auto|error|first|last|mean|sum",
    "what a repeated pair means (default: error, or sum if implicit)",
)

FEEDBACK = choice("feedback", "explicit|implicit", "implicit: read the entries as interactions")

READING = (
    Option("columns", "ROW,COL,VALUE", text, "by name, or by position from 1 (default: by the header)"),
    Option("weights", "COLUMN", text, "the column of the entries' weights, by name or by position from 1"),
    Option("time", "COLUMN", text, "the column of the entries' dates, times or numbers such as Unix seconds"),
    flag("dayfirst", "whether 01/02/2024 is in February (default: detected)"),
    Option("delimiter", "TEXT", text, "such as ';', tab or space (default: detected)"),
    flag("header", "whether the first line names the columns (default: detected)"),
    Option("encoding", "NAME", text, "such as cp1252 (default: detected)"),
    choice("decimal", ".|,", "the decimal mark (default: detected)"),
    choice(
        "layout",
        "auto|triplets|wide|netflix|pairs|lists",
        "wide: a line of values for each row; pairs: no values; lists: a row id and then its column ids",
    ),
    choice("first_column", "auto|labels|values|skip", "what the first column of a wide table holds"),
    Option("labels", "COLUMN,...", text, "the columns of a wide table that together make its row ids"),
    Option("variables", "VALUES[,MASK]", text, "their names in a .mat or .npz file"),
    Option("missing", "VALUE,...", text, "what marks a missing value, such as 99", many=True),
    flag("skip_bad_lines", "count and leave out lines that cannot be read"),
)
