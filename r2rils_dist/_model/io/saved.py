"""A model as a folder, in the user's orientation. ``state.py`` has all its parts but these.

report          an attribute
row_ids, col_ids
rated_counts    for each row, how many columns it has rated
rated_starts    piece K holds the rows rated_starts[K] to rated_starts[K + 1]
rated_K         those rows' rated columns as positions, one row after the other
history_K       how much each of those counts for the blend, unless all count 1
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..._folders.folder import ArrayReader, Folder, Options, expecting_format, open_folder
from ..._folders.place import Place
from ..._folders.writer import FolderWriter
from ..._ids import Ids
from ..._neighbors import Blend
from ..._report import Report, report_from_json
from ..._store.blocks import index_type, offsets
from ..base import Parts
from ..pattern import Pattern
from ..predictor import Predictor
from ..rated import Pieces, Rated, in_slices
from .arrays import read_array, write_array
from .state import blend_together, put_together, taken_apart, version_of

PIECE_ENTRIES = 1 << 22


def save(parts: Parts, path: Any, overwrite: bool, options: Options) -> Parts:
    """Returns what to go on with: the new copy, where it has replaced the files that the parts read."""
    predictor, rated, report, blend = parts
    attrs, arrays = taken_apart(parts)
    version = version_of(attrs)
    with FolderWriter(path, "model", version=version, overwrite=overwrite, storage_options=options) as writer:
        for name, array in arrays.items():
            write_array(writer, name, array)
        writer.write_ids("row_ids", predictor.row_ids)
        writer.write_ids("col_ids", predictor.col_ids)
        _write_rated(writer, rated, predictor.shape[1])
        folder = writer.publish(attrs)
    if any(getattr(array, "folder", None) == folder.root.url for array in arrays.values()):
        predictor, blend = _read_arrays(folder, predictor.row_ids, predictor.col_ids, report)
    rated = _rated(folder, predictor) if rated.folder == folder.root.url else rated
    return Parts(predictor, rated, report, blend)


def load(path: Any, options: Options) -> Parts:
    folder = open_folder(path, "model", storage_options=options)
    with expecting_format(folder.manifest):
        report = report_from_json(folder.attrs["report"])
        predictor, blend = _read_arrays(
            folder, folder.read_ids("row_ids"), folder.read_ids("col_ids"), report
        )
        rated = _rated(folder, predictor).detached(12 if "history_0" in folder else 4)
        return Parts(predictor, rated, report, blend)


def _read_arrays(
    folder: Folder, row_ids: Ids, col_ids: Ids, report: Report
) -> tuple[Predictor, Blend | None]:
    def read(name: str) -> Any:
        return read_array(folder, name, len(col_ids) if name == "blend_neighbors" else None)

    predictor = put_together(folder.attrs, read, row_ids, col_ids, report.ridge)
    return predictor, blend_together(folder.attrs, read, len(col_ids))


def _write_rated(writer: FolderWriter, rated: Rated, n_cols: int) -> None:
    counts = []
    for k, piece in enumerate(in_slices(rated, PIECE_ENTRIES)):
        writer.write(f"rated_{k}", piece.indices.astype(index_type(n_cols), copy=False))
        if piece.history is not None:
            writer.write(f"history_{k}", piece.history)
        counts.append(np.diff(piece.indptr).astype(np.uint32))
    writer.write("rated_counts", np.concatenate(counts))
    writer.write("rated_starts", offsets(np.array([len(piece) for piece in counts])))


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
    loaders = []
    for k, (start, stop) in enumerate(pairwise(starts)):
        readers = [
            folder.reader(f"rated_{k}"),
            *([folder.reader(h)] if (h := f"history_{k}") in folder else []),
        ]
        loaders.append(partial(_read_piece, readers, counts[start:stop], n, folder.manifest))
    return Pieces(counts, starts, loaders, folder.root.url)


def _read_piece(readers: list[ArrayReader], counts: np.ndarray, n_cols: int, manifest: Place) -> Pattern:
    piece = Pattern(offsets(counts), *(read() for read in readers))
    with expecting_format(manifest):  # the kernels check no bounds
        if piece.indices.shape != (piece.indptr[-1],) or piece.indices.dtype != index_type(n_cols):
            raise ValueError("the piece does not match its counts")
        if piece.indices.max(initial=0) >= n_cols:
            raise ValueError("a rated column does not exist")
        if (h := piece.history) is not None and (h.shape != (len(piece.indices), 2) or not (h >= 0).all()):
            raise ValueError("the history does not match its piece")
    return piece
