"""New rows from their entries, with the columns held fixed; or new columns, with the rows held fixed.

A fit ends with this same problem for the rows, so a training row's entries give back its factors.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._kernels.slices import cuts
from ..._readers import ReadOptions
from ..._runtime.blas import one_blas_thread
from ..._runtime.machine import memory_budget
from ..._runtime.parallel import ordered_map
from ..._solver.fitted import ColumnUnits
from ..._store import as_store
from ..._store.blocks import offsets
from ..._store.matrix import Block, Matrix
from ..lines import UNITS, as_factors, own_units, units_at, updated
from ..predictor import Predictor, listed, warn
from ..rated import Joined, Rated
from ..rows import user_counts, user_rows
from ..side_features import with_more_features
from .line_solver import LineSolver

_THREAD_BYTES = 256 << 20  # a block, the factors that it touches, and a batch of their equations


def folded(
    predictor: Predictor,
    rated: Rated,
    entries: Any,
    side: str,
    tables: tuple[Any, Any],
    duplicates: str,
    memory: int | str | None,
    options: ReadOptions,
) -> tuple[Predictor, Rated]:
    """The features come first, so that the entries may lie in lines that those bring."""
    if not isinstance(side, str) or side not in ("rows", "cols"):
        raise InputError(f'side must be "rows" or "cols", not {side!r}.')
    if entries is None and all(table is None for table in tables):
        raise InputError("There is nothing to fold in. Give entries, row_features or col_features.")
    budget = memory_budget(memory)
    for name, table in zip(("row", "col"), tables, strict=True):
        if table is not None:
            predictor = with_more_features(predictor, table, name, options)
        predictor = predictor.transposed()
    if entries is None:
        return predictor, Joined.widened(rated, predictor.shape)
    verbatim = predictor.row_facts.counts is None  # a model of format 1 spells times as its input did
    store = as_store(entries, duplicates=duplicates, memory=memory, options=options, verbatim=verbatim)
    return _with_entries(predictor, rated, store._matrix, side == "cols", budget)


def _with_entries(
    predictor: Predictor, rated: Rated, matrix: Matrix, columns: bool, budget: int
) -> tuple[Predictor, Rated]:
    """Lines of ``matrix`` with no entries, as a sparse matrix may declare them, are left as they are."""
    nouns = ("columns", "rows") if columns else ("rows", "columns")
    if columns:
        predictor, matrix = predictor.transposed(), replace(matrix, transposed=not matrix.transposed)
    predictor, i, j = _with_rows(predictor, matrix, nouns, max(1, budget // 2 // _THREAD_BYTES))
    if columns:
        predictor, i, j = predictor.transposed(), j, i
    return predictor, Joined(rated, i, j, predictor.shape)


def _with_rows(
    predictor: Predictor, matrix: Matrix, nouns: tuple[str, str], threads: int
) -> tuple[Predictor, np.ndarray, np.ndarray]:
    """Also returns the positions of the entries that were used."""
    row_ids, col_ids = (matrix.row_ids, matrix.col_ids)[:: -1 if matrix.transposed else 1]
    ids = predictor.row_ids.extended(row_ids.take(np.flatnonzero(user_counts(matrix))))
    rows, cols = ids.positions(row_ids.array), predictor.col_ids.positions(col_ids.array)
    with one_blas_thread():
        solver = LineSolver(predictor)
        blocks = _known_entries(matrix, rows, cols, solver)
        answers = list(
            ordered_map(_solved, blocks, None, label="fold-in", threads=threads, shared=(predictor, solver))
        )
    positions, used = (np.concatenate([answer[k] for answer in answers]) for k in (0, 1))
    solved = {name: np.concatenate([answer[2][name] for answer in answers]) for name in answers[0][2]}

    if left_out := matrix.n_entries - len(used):
        examples = listed(col_ids.take(np.flatnonzero(cols < 0)))
        warn(
            f"{left_out:,} of {matrix.n_entries:,} entries lie in {nouns[1]} that the model lacks "
            f"({examples}) and were left out. To add {nouns[1]}, fold them in first, or fit again with "
            "init=model."
        )
    if not solver.penalised and (thin := int((solved["counts"] < solver.width).sum())):
        warn(
            f"{thin:,} {nouns[0]} have fewer than {solver.width} entries, which cannot determine them. "
            "Give more."
        )
    return updated(predictor, ids, positions, solved), np.repeat(positions, solved["counts"]), used


def _known_entries(
    matrix: Matrix, rows: np.ndarray, cols: np.ndarray, solver: LineSolver
) -> Iterator[tuple[np.ndarray, Block]]:
    """Some rows' positions, and their entries in the model's columns. A row that has none is passed over."""
    starts, loaders = user_rows(matrix, values=True)
    for top, load in zip(starts.tolist(), loaders, strict=False):
        indptr, indices, values, weights = load()
        for start, stop in pairwise(cuts(np.diff(indptr), solver.entries, solver.height)):
            entries = slice(indptr[start], indptr[stop])
            columns = cols[indices[entries]]
            known = columns >= 0
            counts = np.diff(offsets(known)[indptr[start : stop + 1] - indptr[start]])
            block = Block(
                offsets(counts[counts > 0]),
                columns[known].astype(np.uint32),
                values[entries][known].astype(np.float64),
                None if weights is None else weights[entries][known].astype(np.float64) * matrix.weight_unit,
            )
            yield rows[top + start : top + stop][counts > 0], block


def _solved(
    task: tuple[np.ndarray, Block], predictor: Predictor, solver: LineSolver
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    positions, block = task
    known = np.where(positions < len(predictor.row_ids), positions, -1)
    units, facts = _units(predictor, known, block), predictor.row_facts
    centres, guesses = (
        None if lanes is None else lanes[known].astype(np.float64) * (known >= 0)[:, None]
        for lanes in (facts.centres, facts.guesses)
    )
    Z, mass = solver.solve(block, units, centres, guesses)
    solved = as_factors(predictor, Z, units) | {"mass": mass, "counts": np.diff(block.indptr)}
    return positions, block.indices, solved | dict(zip(UNITS, units or (), strict=False))


def _units(predictor: Predictor, known: np.ndarray, block: Block) -> ColumnUnits | None:
    """A standardised column keeps its centre and scale. One that had no entries takes them from these."""
    units, own, before = units_at(predictor, known), own_units(predictor, block), predictor.row_facts.counts
    if units is None or own is None or before is None:
        return units
    fresh = (known < 0) | (before[known] == 0)
    return own._replace(
        centre=np.where(fresh, own.centre, units.centre), scale=np.where(fresh, own.scale, units.scale)
    )
