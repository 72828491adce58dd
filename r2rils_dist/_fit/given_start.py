"""The user's ``init=`` as a start for the solver: checked, matched by id, and in stored orientation."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from .._engine.shelf import Shelf
from .._errors import InputError
from .._model import Model
from .._options import Settings
from .._solver.factors import Factors
from .._solver.method import Start
from .._solver.product_svd import product_svd, sides
from .._solver.tangent import low_rank
from .._store.matrix import Matrix

log = logging.getLogger("r2rils_dist.solver")

_FORMS = 'init must be "svd", "random", a pair (U, V) or an earlier Model'


def check_form(init: Any) -> None:
    if isinstance(init, str) and init not in ("svd", "random"):
        raise InputError(f"{_FORMS}, not {init!r}. To start from a saved model, pass load_model(path).")
    if not isinstance(init, str | Model) and not (isinstance(init, tuple | list) and len(init) == 2):
        raise InputError(f"{_FORMS}, not a {type(init).__name__}.")


class Init:
    """``name`` tells one start from another, for a checkpoint; ``saved`` is the one that it holds, if any."""

    def __init__(
        self, init: Any, matrix: Matrix, settings: Settings, shelf: Shelf, saved: str | None
    ) -> None:
        self._seed, rank = settings.seed, settings.rank
        self.model = init if isinstance(init, Model) else None
        self.warnings = [] if self.model is None else _what_is_dropped(self.model, matrix, settings)
        self.pattern: bool | None = None  # whether an earlier model with a learned prior had pattern features
        if isinstance(init, Model) and init.report.prior == "learned" and init.rank == rank:
            self.pattern = init._objective.cols.basis is not None
        if isinstance(init, str):
            self.start, self.name = Start(random=init == "random"), init
            return
        if isinstance(init, Model):
            start = _from_model(init, matrix, settings, _directions)
            if saved not in (None, _name(start)):
                former = _from_model(init, matrix, settings, _gathered_directions)
                start = former if _name(former) == saved else start
        else:
            start = _from_pair(init, matrix, rank)
        self.start, self.name = start._replace(U=shelf.put(start.U), V=shelf.put(start.V)), _name(start)

    def at(self, rank: int) -> Start:
        """At another rank, the start keeps its leading directions or gains random ones."""
        same = self.start.V is None or self.start.V.shape[1] == rank
        return self.start if same else Start(V=self.start.V).at_rank(rank, self._seed)


def _what_is_dropped(model: Model, matrix: Matrix, settings: Settings) -> list[str]:
    """Warnings for a fit that looks as if it were meant to add to the earlier model."""
    found: list[str] = []
    now = (matrix.row_ids, matrix.col_ids)[:: -1 if matrix.transposed else 1]
    for side, before, after in zip(("rows", "columns"), (model._row_ids, model._col_ids), now, strict=True):
        kept = int(np.count_nonzero(before.positions(after.array) >= 0))
        if not found and kept < len(before) / 2:
            found.append(
                f"{len(before) - kept:,} of the earlier model's {len(before):,} {side} have no entry in this "
                "data, and are dropped. init= only says where a fit starts: give all the entries, old and "
                "new, or add the new ones with fold_in."
            )
    if model.report.feedback != settings.feedback:
        was = model.report.feedback
        found.append(
            f"The earlier model is one of {was} feedback, and this fit is of {settings.feedback} feedback, "
            f'which init= does not change. To keep the kind, set feedback="{was}" (--feedback {was}).'
        )
    return found


def _name(start: Start) -> str:
    digest = hashlib.sha256()
    for array in (start.U, start.V, start.col_bias):
        digest.update(b"" if array is None else np.ascontiguousarray(array).data)
    return f"given factors ({digest.hexdigest()[:12]})"


def _directions(f: Factors) -> np.ndarray:
    return product_svd(*sides(f, biases=False))[1]


def _gathered_directions(f: Factors) -> np.ndarray:
    """To the bits by which a checkpoint of version 0.2.0 or earlier knows its start."""
    return low_rank(np.asarray(f.P), np.asarray(f.Q)).Q


def _from_pair(pair: Any, matrix: Matrix, rank: int | None) -> Start:
    try:
        U, V = (np.array(side, dtype=np.float64, order="C") for side in pair)
    except (TypeError, ValueError) as error:
        raise InputError(f"{_FORMS}, and U and V must be arrays of numbers: {error}") from None
    m, n = matrix.shape[::-1] if matrix.transposed else matrix.shape
    if (U.shape, V.shape) != ((m, rank), (n, rank)):
        raise InputError(
            f"init=(U, V) must have the shapes {(m, rank)} and {(n, rank)}, not {U.shape} and {V.shape}. "
            "Both have one column for each rank: transpose V if it came from an SVD."
        )
    largest = [np.abs(side).max(axis=0) for side in (U, V)]
    if not all(np.isfinite(sizes).all() and sizes.all() for sizes in largest):
        raise InputError("init=(U, V) must be finite, with no column of zeros. Mend it, or leave init out.")
    U, V = U / largest[0], V / largest[1]
    return Start(U=V, V=U) if matrix.transposed else Start(U=U, V=V)


def _from_model(
    model: Model, matrix: Matrix, settings: Settings, directions: Callable[[Factors], np.ndarray]
) -> Start:
    """Only the stored columns' side is taken: one pass finds the best rows for it, new ones included."""
    factors, ids = model._factors, model._col_ids
    if matrix.transposed:
        factors, ids = factors.transposed(), model._row_ids
    known = ids.positions(matrix.col_ids.array)
    side = "row" if matrix.transposed else "column"
    if (known < 0).all():
        raise InputError(
            f"The earlier model knows none of this data's {side} ids, so it cannot start the fit. "
            "Check that the columns are in the same order as before, or leave init out."
        )
    log.info(
        "Starting from an earlier model, which knows %d of the %d %ss.", (known >= 0).sum(), len(known), side
    )
    alike = settings.rank == model.rank and settings.feedback == model.report.feedback
    as_it_is = alike and model.report.ridge > 0
    V = (factors.Q if as_it_is else directions(factors))[known].astype(np.float64, copy=False)
    col_bias = factors.col_bias[known].astype(np.float64)
    V[known < 0], col_bias[known < 0] = 0, 0
    return Start(V=V, col_bias=col_bias if as_it_is else None)
