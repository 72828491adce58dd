"""New rows from their entries, with the columns held fixed; or new columns, with the rows held fixed.

A fit ends with this same problem for the rows, so a training row's entries give back its factors.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..._errors import InputError, warn
from ..._kernels.slices import cuts
from ..._neighbors import Blend
from ..._readers import ReadOptions
from ..._runtime.blas import one_blas_thread
from ..._runtime.machine import memory_budget
from ..._runtime.parallel import ordered_map
from ..._solver.fitted import ColumnUnits
from ..._store import as_store
from ..._store.blocks import offsets
from ..._store.matrix import Block, Matrix
from ..base import Parts
from ..lines import UNITS, as_factors, own_units, units_at, updated
from ..pattern import Pattern, pattern_of
from ..predictor import Predictor, listed
from ..rated import Joined, Pieces
from ..rows import user_counts, user_rows
from ..side_features import with_more_features
from .line_solver import LineSolver

_THREAD_BYTES = 256 << 20  # a block, the factors that it touches, and a batch of their equations


def folded(
    parts: Parts,
    entries: Any,
    side: str,
    tables: tuple[Any, Any],
    duplicates: str,
    memory: int | str | None,
    options: ReadOptions,
) -> Parts:
    """The features come first, so that the entries may lie in lines that those bring."""
    if entries is None and all(table is None for table in tables):
        raise InputError("There is nothing to fold in. Give entries, row_features or col_features.")
    predictor, budget = parts.predictor, memory_budget(memory)
    for name, table in zip(("row", "col"), tables, strict=True):
        if table is not None:
            predictor = with_more_features(predictor, table, name, options)
        predictor = predictor.transposed()
    if entries is None:
        return parts._replace(predictor=predictor, rated=Joined.widened(parts.rated, predictor.shape))
    verbatim = predictor.row_facts.counts is None  # a model of format 1 spells times as its input did
    store = as_store(entries, duplicates=duplicates, memory=memory, options=options, verbatim=verbatim)
    return _with_entries(parts._replace(predictor=predictor), store._matrix, side == "cols", budget)


def _with_entries(parts: Parts, matrix: Matrix, columns: bool, budget: int) -> Parts:
    """Rows of ``matrix`` with no entries, as a sparse matrix may declare them, are left as they are."""
    predictor, threads = parts.predictor, max(1, budget // 2 // _THREAD_BYTES)
    if columns:
        turned = replace(matrix, transposed=not matrix.transposed)
        predictor = _with_rows(predictor.transposed(), turned, ("columns", "rows"), threads).transposed()
    else:
        predictor = _with_rows(predictor, matrix, ("rows", "columns"), threads)
    # A row's history is known only from all its entries, so those of a new column count in full.
    added = _rated_in(predictor, matrix, None if columns else parts.blend)
    renewed = None if columns or parts.blend is None else np.diff(added.indptr) > 0
    return parts._replace(predictor=predictor, rated=Joined(parts.rated, added, predictor.shape[1], renewed))


def _rated_in(predictor: Predictor, matrix: Matrix, blend: Blend | None) -> Pattern:
    """The entries whose ids the model knows, by its positions."""
    row_ids, col_ids = (matrix.row_ids, matrix.col_ids)[:: -1 if matrix.transposed else 1]
    given = Pieces.of(matrix, blend, predictor.objective.weight_unit / matrix.weight_unit).whole()
    rows, cols = predictor.row_ids.positions(row_ids.array), predictor.col_ids.positions(col_ids.array)
    given = given.where(rows[given.rows()] >= 0).renumbered(cols)
    return pattern_of(rows[given.rows()], given.indices, given.history, predictor.shape)


def _with_rows(predictor: Predictor, matrix: Matrix, nouns: tuple[str, str], threads: int) -> Predictor:
    row_ids, col_ids = (matrix.row_ids, matrix.col_ids)[:: -1 if matrix.transposed else 1]
    ids = predictor.row_ids.extended(row_ids.take(np.flatnonzero(user_counts(matrix))))
    rows, cols = ids.positions(row_ids.array), predictor.col_ids.positions(col_ids.array)
    with one_blas_thread():
        solver = LineSolver(predictor)
        blocks = _known_entries(matrix, rows, cols, solver)
        answers = list(
            ordered_map(_solved, blocks, None, label="fold-in", threads=threads, shared=(predictor, solver))
        )
    positions = np.concatenate([answer[0] for answer in answers])
    solved = {name: np.concatenate([answer[1][name] for answer in answers]) for name in answers[0][1]}

    if left_out := matrix.n_entries - int(solved["counts"].sum()):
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
    return updated(predictor, ids, positions, solved)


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
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    positions, block = task
    known = np.where(positions < len(predictor.row_ids), positions, -1)
    units, facts = _units(predictor, known, block), predictor.row_facts
    centres, guesses = (
        None if lanes is None else lanes[known].astype(np.float64) * (known >= 0)[:, None]
        for lanes in (facts.centres, facts.guesses)
    )
    Z, mass = solver.solve(block, units, centres, guesses)
    solved = as_factors(predictor, Z, units) | {"mass": mass, "counts": np.diff(block.indptr)}
    return positions, solved | dict(zip(UNITS, units or (), strict=False))


def _units(predictor: Predictor, known: np.ndarray, block: Block) -> ColumnUnits | None:
    """A standardised column keeps its centre and scale. One that had no entries takes them from these."""
    units, own, before = units_at(predictor, known), own_units(predictor, block), predictor.row_facts.counts
    if units is None or own is None or before is None:
        return units
    fresh = (known < 0) | (before[known] == 0)
    return own._replace(
        centre=np.where(fresh, own.centre, units.centre), scale=np.where(fresh, own.scale, units.scale)
    )
