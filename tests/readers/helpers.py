import ast
import io
import re
import zipfile
from typing import NamedTuple

from r2rils_dist._readers import open_source, read_options

# Rows repeat, a zero is observed, and no column is sorted.
ENTRIES = [(1, 10, 4.5), (1, 20, 0.0), (2, 10, 3.0), (3, 30, -1.25), (2, 30, 5.0), (3, 10, 2.0)]


class Read(NamedTuple):
    entries: list
    missing: int
    bad_lines: int
    shape: tuple | None


def plain(id_):
    """A batch that holds any text gives its integers as digits."""
    is_number = isinstance(id_, str) and id_.isascii() and id_.removeprefix("-").isdigit()
    return int(id_) if is_number and str(int(id_)) == id_ else id_


def read_all(source, *, pairs=False, implicit=False, **options):
    opened = open_source(source, read_options(options, implicit), pairs=pairs)
    entries, missing, bad_lines = [], 0, 0
    for batch in opened.batches():
        columns = [map(plain, batch.rows.to_pylist()), map(plain, batch.cols.to_pylist())]
        assert not (pairs and len(batch.values))
        assert opened.weighted == (batch.weights is not None)
        columns += [] if pairs else [batch.values.tolist()]
        entries += zip(*columns, *([batch.weights.tolist()] if opened.weighted else []), strict=True)
        missing, bad_lines = missing + batch.missing, bad_lines + batch.bad_lines
    return Read(entries, missing, bad_lines, opened.shape)


def read(source, **options):
    return read_all(source, **options).entries


def lines(form="{},{},{}", entries=ENTRIES, end="\n"):
    return "".join(form.format(*entry) + end for entry in entries)


def cells_of(matrix, first=0):
    """The entries of a dense matrix with NaN, row by row."""
    return [
        (i, j, float(value))
        for i, row in enumerate(matrix, first)
        for j, value in enumerate(row, first)
        if value == value
    ]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def interactions(source, **options):
    """What implicit feedback reads."""
    return read_all(source, implicit=True, **options)


def cures(error):
    """The options that a message suggests, each as the keywords for Python."""
    found = re.findall(r"\(in Python, (\w+)=(\"[^\"]*\"|True|False)\)", str(error))
    return [{name: ast.literal_eval(value)} for name, value in found]


def read_cured(source, cure, **options):
    """Read with one of those. The kind of feedback is an option of the fit, which tells the reader."""
    options |= cure
    return read(source, implicit=options.pop("feedback", None) == "implicit", **options)
