"""Which reader takes which file. The first bytes decide, never the name."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from .._errors import InputError
from .entries import check_taken
from .files.listing import Archive, find_files
from .files.matlab import is_mat, open_mat
from .files.npy import StoredArray, is_sparse_npz, open_npy, open_sparse_npz
from .files.parquet import is_parquet, open_parquet
from .files.siblings import Opened, Taken, joined
from .files.strangers import check_related
from .files.streams import File
from .files.variables import open_npz
from .options import ReadOptions
from .source import Source
from .text.delimited import open_delimited
from .text.dialect import read_head
from .text.encoding import encoding_of
from .text.json_lines import is_json, open_json_lines
from .text.lines import Span
from .text.lists import is_lists, open_lists
from .text.market import is_market, open_market
from .text.netflix import is_netflix, open_netflix

_HEAD_BYTES = 512
_OPENING_THREADS = 8  # opening a remote file is mostly waiting

_REFUSED = {
    rb"MATLAB 7\.3": "a MATLAB 7.3 file. Save it again with save(..., '-v7')",
    rb"\x89HDF\r\n": "an HDF5 or NetCDF-4 file. Fill a NetCDF file's gaps with r2rils fill; "
    "or else pass its dataset in Python, or export it to Parquet or .npy",
    rb"CDF[\x01\x02\x05]": "a NetCDF file. Fill its gaps with r2rils fill, or open it with xarray and pass "
    "a DataArray to fill",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save its table as CSV",
    rb"ARROW1|FEA1": "a Feather file. Pass its table in Python, or write it as Parquet",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded, since it can run code. Write it as Parquet or CSV",
    rb"SQLite format 3\0": "an SQLite database. Export its table as CSV",
    rb"(?s).{257}ustar[\0 ]": "a tar archive. Unpack it, and give the folder",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it, and give the folder",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML, not a table. Check the download",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
}


def open_files(places: Sequence[Any], options: ReadOptions, pairs: bool) -> Source:
    if options.weight_values is not None:
        raise InputError("For files, weights must be the name or the position of a column, not an array.")
    files = [file for place in places for file in find_files(place, options.storage_options)]
    name = files[0].name if len(files) == 1 else f"{files[0].name} (with {len(files) - 1:,} more)"
    opened: list[Opened] = []
    rest = iter(files)
    for file in rest:  # the first table sets the columns for the others
        if opened := list(_open_file(file, options, pairs, None)):
            break
    if not opened:
        raise InputError(f"{name} is empty. Give a file with entries.")
    with ThreadPoolExecutor(_OPENING_THREADS if files[-1].remote else 1) as pool:
        first = opened[0].taken
        options = replace(options, layout=opened[0].layout or options.layout)
        for more in pool.map(lambda file: list(_open_file(file, options, pairs, first)), rest):
            opened += more
    for each in opened:
        check_taken(each.source, options)
    source = joined(name, opened)
    if len(opened) > len(places):
        check_related(opened)
    return source


def unpacked(file: File) -> tuple[File, bytes]:
    """The file as it is read through its codec, and its first bytes."""
    head = file.head(_HEAD_BYTES)
    file = file.decompressing(head)
    return file, file.head(_HEAD_BYTES) if file.codec else head


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def refuse_foreign(file: File, head: bytes) -> None:
    for magic, what in _REFUSED.items():
        if re.match(magic, head):
            raise InputError(f"{file.name} is {what}.")


def _open_file(
    file: File, options: ReadOptions, pairs: bool, first: Taken | None, in_archive: bool = False
) -> Iterator[Opened]:
    """One file, or each member of an archive. An empty file gives nothing."""
    file, head = unpacked(file)
    if not is_zip(head):
        yield from filter(None, [_open_plain(file, head, options, pairs, first)])
        return
    if in_archive:
        raise InputError(f"{file.name} is an archive inside an archive. Unpack the outer one.")
    archive = Archive(file)
    if is_sparse_npz(archive):
        yield Opened(open_sparse_npz(archive, options, pairs), "a sparse matrix, with ids from 0")
    elif archive.names and all(name.endswith(".npy") for name in archive.names):
        yield open_npz(archive, options, pairs)
    else:
        for member in archive.data_files():
            for opened in _open_file(member, options, pairs, first, in_archive=True):
                first, options = (
                    first or opened.taken,
                    replace(options, layout=opened.layout or options.layout),
                )
                yield opened


def _open_plain(
    file: File, head: bytes, options: ReadOptions, pairs: bool, first: Taken | None
) -> Opened | None:
    refuse_foreign(file, head)
    if options.layout == "lists" and (
        is_parquet(head) or head.startswith(b"\x93NUMPY") or is_mat(file.name, head)
    ):
        raise InputError(f"The layout lists is for text, and {file.name} is not. Leave it out.")
    if is_parquet(head):
        return open_parquet(file, options, pairs, first)
    if head.startswith(b"\x93NUMPY"):
        return Opened(open_npy(StoredArray.of(file), options, pairs), "a NumPy array")
    if is_mat(file.name, head):
        return open_mat(file, options, pairs)
    span = Span(file, encoding_of(head, options.encoding))
    lines = read_head(span)
    if is_market(lines):
        return open_market(span, lines, options, pairs)
    if is_json(lines) and not options.delimiter:
        return open_json_lines(span, lines, options, pairs, first)
    unasked = options.layout == "auto" and not options.columns
    if options.layout == "netflix" or (unasked and is_netflix(lines)):
        return open_netflix(span, lines, options, pairs)
    if options.layout == "lists" or (unasked and is_lists(file.name, lines, options)):
        return open_lists(span, lines, options, pairs)
    return open_delimited(span, lines, options, pairs, first)
