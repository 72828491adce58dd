"""A model as a folder, in the user's orientation. ``state.py`` has all its parts but these.

report          an attribute
row_ids, col_ids
rated_counts    for each row, how many columns it has rated
rated_starts    piece K holds the rows rated_starts[K] to rated_starts[K + 1]
rated_K         those rows' rated columns as positions, one row after the other
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..._folders.folder import Folder, Options, expecting_format, open_folder
from ..._folders.place import Place
from ..._folders.writer import FolderWriter
from ..._report import Report, report_from_json, report_to_json
from ..._store.blocks import index_type, offsets
from ..predictor import Predictor
from ..rated import Pattern, Pieces, Rated, in_runs
from .arrays import read_array, write_array
from .state import put_together, taken_apart, version_of

PIECE_ENTRIES = 1 << 22


def save(
    predictor: Predictor, rated: Rated, report: Report, path: Any, overwrite: bool, options: Options
) -> tuple[Predictor, Rated]:
    """Returns what to go on with: the new copy, where it has replaced the files that these read."""
    attrs, arrays = taken_apart(predictor)
    version = version_of(attrs)
    with FolderWriter(path, "model", version=version, overwrite=overwrite, storage_options=options) as writer:
        for name, array in arrays.items():
            write_array(writer, name, array)
        writer.write_ids("row_ids", predictor.row_ids)
        writer.write_ids("col_ids", predictor.col_ids)
        counts = []
        for k, piece in enumerate(in_runs(rated, PIECE_ENTRIES)):
            writer.write(f"rated_{k}", piece.indices.astype(index_type(len(predictor.col_ids)), copy=False))
            counts.append(np.diff(piece.indptr).astype(np.uint32))
        writer.write("rated_counts", np.concatenate(counts))
        writer.write("rated_starts", offsets(np.array([len(piece) for piece in counts])))
        folder = writer.publish(attrs | {"report": report_to_json(report)})
    if any(getattr(array, "folder", None) == folder.root.url for array in arrays.values()):
        predictor = put_together(
            attrs, partial(read_array, folder), predictor.row_ids, predictor.col_ids, report.ridge
        )
    return predictor, _rated(folder, predictor) if rated.folder == folder.root.url else rated


def load(path: Any, options: Options) -> tuple[Predictor, Rated, Report]:
    folder = open_folder(path, "model", storage_options=options)
    with expecting_format(folder.manifest):
        report = report_from_json(folder.attrs["report"])
        row_ids, col_ids = folder.read_ids("row_ids"), folder.read_ids("col_ids")
        read = partial(read_array, folder)
        predictor = put_together(folder.attrs, read, row_ids, col_ids, report.ridge)
        return predictor, _rated(folder, predictor).detached(), report


def _rated(folder: Folder, predictor: Predictor) -> Pieces:
    counts, starts = folder.read("rated_counts"), folder.read("rated_starts")
    m, n = len(predictor.row_ids), len(predictor.col_ids)
    if (
        counts.shape != (m,)
        or counts.dtype != np.uint32
        or (starts[0], starts[-1]) != (0, m)
        or np.diff(starts).min() < 1
    ):
        raise ValueError("the pieces do not cover the rows")
    loaders = [
        partial(_read_piece, folder.reader(f"rated_{k}"), counts[start:stop], n, folder.manifest)
        for k, (start, stop) in enumerate(pairwise(starts))
    ]
    return Pieces(counts, starts, loaders, folder.root.url)


def _read_piece(read: Callable[[], np.ndarray], counts: np.ndarray, n_cols: int, manifest: Place) -> Pattern:
    piece = Pattern(offsets(counts), read())
    with expecting_format(manifest):  # the kernels check no bounds
        if piece.indices.shape != (piece.indptr[-1],) or piece.indices.dtype != index_type(n_cols):
            raise ValueError("the piece does not match its counts")
        if piece.indices.max(initial=0) >= n_cols:
            raise ValueError("a rated column does not exist")
    return piece
