"""A model as a folder of format 1, in the user's orientation.

attributes      mean, biases, clip, values (mean, std, low and high of the training values), report
row_factors, col_factors, row_biases, col_biases, row_ids, col_ids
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

from .._folders.folder import Folder, Options, expecting_format, open_folder
from .._folders.place import Place
from .._folders.writer import FolderWriter
from .._report import Report, report_from_json, report_to_json
from .._solver.factors import Factors
from .._store.blocks import index_type, offsets
from .._store.matrix import ValueSummary
from .predictor import Predictor
from .rated import Pattern, Pieces, Rated, in_runs

PIECE_ENTRIES = 1 << 22
_ARRAYS = {"row_factors": "P", "col_factors": "Q", "row_biases": "row_bias", "col_biases": "col_bias"}


def save(
    predictor: Predictor, rated: Rated, report: Report, path: Any, overwrite: bool, options: Options
) -> Rated:
    """Returns the pattern to go on with: the new copy, if it has replaced the files that ``rated`` reads."""
    with FolderWriter(path, "model", overwrite=overwrite, storage_options=options) as writer:
        for name, field in _ARRAYS.items():
            writer.write(name, getattr(predictor.factors, field))
        writer.write_ids("row_ids", predictor.row_ids)
        writer.write_ids("col_ids", predictor.col_ids)
        counts = []
        for k, piece in enumerate(in_runs(rated, PIECE_ENTRIES)):
            writer.write(f"rated_{k}", piece.indices.astype(index_type(len(predictor.col_ids)), copy=False))
            counts.append(np.diff(piece.indptr).astype(np.uint32))
        writer.write("rated_counts", np.concatenate(counts))
        writer.write("rated_starts", offsets(np.array([len(piece) for piece in counts])))
        folder = writer.publish(
            {
                "mean": predictor.factors.mean,
                "biases": predictor.biases,
                "clip": predictor.clip,
                "values": predictor.values._asdict(),
                "report": report_to_json(report),
            }
        )
    return _rated(folder, predictor) if rated.folder == folder.root.url else rated


def load(path: Any, options: Options) -> tuple[Predictor, Rated, Report]:
    folder = open_folder(path, "model", storage_options=options)
    with expecting_format(folder.manifest):
        attrs = folder.attrs
        arrays = {field: folder.read(name) for name, field in _ARRAYS.items()}
        predictor = Predictor(
            Factors(**arrays, mean=float(attrs["mean"])),
            folder.read_ids("row_ids"),
            folder.read_ids("col_ids"),
            ValueSummary(**{name: float(value) for name, value in attrs["values"].items()}),
            bool(attrs["biases"]),
            bool(attrs["clip"]),
        )
        m, n, r = len(predictor.row_ids), len(predictor.col_ids), predictor.factors.rank
        shapes, types = zip(*((array.shape, array.dtype.name) for array in arrays.values()), strict=True)
        if (
            shapes != ((m, r), (n, r), (m,), (n,))
            or 0 in (m, n, r)
            or set(types) not in ({"float32"}, {"float64"})
        ):
            raise ValueError("the factors do not match the ids")
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("a factor is not finite")
        return predictor, _rated(folder, predictor).detached(), report_from_json(attrs["report"])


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
