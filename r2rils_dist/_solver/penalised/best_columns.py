"""The columns at their best for the rows. A wide matrix's fit ends with this, and ``fold_in`` agrees.

Each column has a regression of its own, but its entries are spread over all blocks. So conjugate gradients
run for all columns at once, each with its own step lengths, and a step is a pass. Most columns have
converged after a few steps, and the later passes leave those out.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._engine.passes import column_grams
from ..._engine.shard import BlockData
from ..._engine.sizes import COLUMN_GRAMS
from ..._engine.tree import Sums
from ..._engine.work import Pass
from ..._kernels import layout
from ..._kernels.residual import subtract_gram_products
from ..schedule import StepEffort
from ..terms.objective import Objective
from .column_terms import ColumnTerms
from .elimination import AGREEMENT, Elimination, most_steps
from .problem import Pair, PenalisedProblem
from .tall import in_slices, like, slices_of

_LOOSER = 10  # than the rows' agreement, where the preconditioner is only a diagonal
_MOST_GRAM_LANES = 32  # beyond this, a pass for the columns' Gram matrices costs more than it saves
_THIN_OUT = 0.75  # once no more than this share of the columns goes on, the others are dropped

Preconditioner = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of gradients, and their columns' numbers


class _Unsolved(NamedTuple):
    """The state of conjugate gradients, with a row for each column that still takes part."""

    columns: np.ndarray
    g: np.ndarray  # the gradient's negative
    p: np.ndarray  # the direction
    gz: np.ndarray  # g times its preconditioned self
    enough: np.ndarray  # the ``gz`` at which the column stops


def best_columns(problem: PenalisedProblem, objective: Objective, Z: Pair) -> Pair:
    moments, n = problem.moments(Z, grams=bool(objective.all_cells)), len(Z.cols)
    terms, C = ColumnTerms(problem, objective, Z.cols, moments[0], doubled=False), like(Z.cols)
    mask = problem.lanes.pad(np.stack([problem.lanes.factors, problem.lanes.bias(1)]))
    exact = _exact_preconditioner(problem, Z, mask, terms)
    precondition = exact or (lambda g, columns: g / terms.diagonal(columns))

    residuals = Elimination(problem, objective, Z, moments[1], StepEffort(False), doubled=False)
    g = np.asarray(residuals.sweep(1, adjoint=True, steps=0)[0].adjoint)
    terms.add(g, 1, None)
    if terms.all_cells is not None:
        terms.add_all_cells(g, -terms.all_cells)
    C[:] = Z.cols
    state = _Unsolved(np.arange(n), g, like(C), *np.empty((2, n, 1), C.dtype))
    del g
    in_slices(partial(_begin, state, C, precondition, AGREEMENT[C.itemsize] * (1 if exact else _LOOSER)), C)

    places = np.empty(0, np.uint32)
    for _ in range(most_steps(problem)):
        going = np.flatnonzero(state.gz > state.enough)
        if not len(going):
            break
        if len(going) <= _THIN_OUT * len(state.columns):
            state, places = _Unsolved._make(array[going] for array in state), np.zeros(n, np.uint32)
            places[state.columns] = np.arange(len(going)) + 1
        work = Pass("last-solve", _gram_products, (Z.rows, problem.lanes.pad(state.p), mask, places))
        (products,), _ = problem.rows.sweep(work)
        in_slices(partial(_step, state, products, C, terms, precondition), state.p)
        del products
    return Pair(Z.rows, C)


def _begin(
    state: _Unsolved, C: np.ndarray, precondition: Preconditioner, agreement: float, some: slice
) -> None:
    columns, g, p, gz, enough = (array[some] for array in state)
    p[:] = precondition(g, columns)
    gz[:] = _dots(g, p)
    enough[:] = agreement**2 * (gz + _dots(C[some], C[some]) * _ratio(_dots(g, g), gz))


def _step(
    state: _Unsolved,
    products: np.ndarray,
    C: np.ndarray,
    terms: ColumnTerms,
    precondition: Preconditioner,
    some: slice,
) -> None:
    """Move these columns of C along their directions, and find the next ones."""
    columns, g, p, gz, enough = (array[some] for array in state)
    h = terms.penalty(columns) * p
    h -= products[some]
    if terms.all_cells is not None:
        h += p @ terms.all_cells.astype(p.dtype)
    going = gz > enough
    length = going * _ratio(gz, _dots(p, h))
    C[columns] += length * p
    g -= np.multiply(length, h, out=h)
    z = precondition(g, columns)
    after = _dots(g, z)
    p *= going * _ratio(after, gz)
    p += z
    gz[:] = after


def _gram_products(
    block: BlockData, R: np.ndarray, p: np.ndarray, mask: np.ndarray, places: np.ndarray
) -> Sums:
    """Minus each column's Gram matrix times its row of p. ``places`` is empty while p has all columns."""
    products = (layout.zeros if len(places) else block.zeros)(p.shape, p.dtype)
    for rows in slices_of(R):
        entries = block.entries.of_rows(rows)
        subtract_gram_products(
            entries.in_columns(places) if len(places) else entries, R[rows], p, mask, products
        )
    return (products,)


def _exact_preconditioner(
    problem: PenalisedProblem, Z: Pair, mask: np.ndarray, terms: ColumnTerms
) -> Preconditioner | None:
    """The inverses of the columns' Hessians, where the columns are few enough."""
    lanes, n, count = problem.lanes, len(Z.cols), problem.lanes.used_count
    if count > _MOST_GRAM_LANES or n * count * lanes.width * 8 > COLUMN_GRAMS:
        return None
    grams = column_grams(problem.engine, Z.rows, mask, count, n)
    grams = grams + terms.penalty(slice(None))[:, :count, None].astype(np.float64) * np.eye(count)
    if terms.all_cells is not None:
        grams += terms.all_cells[:count, :count]
    inverses = np.linalg.inv(grams * (1 + 8 * np.finfo(lanes.dtype).eps * np.eye(count)))
    return lambda g, columns: lanes.pad(np.einsum("jkl,jl->jk", inverses[columns], g[:, :count]))


def _dots(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return np.einsum("jk,jk->j", X, Y)[:, None]


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)
