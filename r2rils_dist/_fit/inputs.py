"""Read what a fit is given: its entries, a validation set, and tables of features."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from .._errors import InputError, warn
from .._readers import ReadOptions
from .._readers.faults import held_warnings
from .._store import Store
from .._store.matrix import Matrix
from .checkpoint import Checkpoint
from .kinds.kind import SideFeatures


class FeatureTable(NamedTuple):
    """The arguments for the features of the user's ``row`` or ``col``."""

    side: str
    table: Any
    columns: Any

    def check(self) -> None:
        if self.table is None and self.columns is not None:
            raise InputError(
                f"{self.side}_feature_columns chooses among {self.side}_features. Give those too."
            )


class Inputs(NamedTuple):
    matrix: Matrix
    validation: Matrix | None
    features: SideFeatures
    warnings: tuple[str, ...]  # that reading the entries gave


def read_inputs(
    read: Callable[..., Store],
    data: Any,
    validation: Any,
    tables: tuple[FeatureTable, FeatureTable],
    options: ReadOptions,
    saves: Checkpoint | None,
) -> Inputs:
    """``read`` makes a store of a source. A job that resumes reads its features as it did before."""
    said: list[str] = []
    try:
        with held_warnings() as said:
            matrix = read(data, options=options, advise=True)._matrix
    finally:
        for text in said:
            warn(text)
    held = None if validation is None else read(validation, options=replace(options, weights=None))._matrix
    order, found = -1 if matrix.transposed else 1, list[Any]()
    for (side, table, columns), ids in zip(tables, (matrix.row_ids, matrix.col_ids)[::order], strict=True):
        if table is None:
            found.append(None)
            continue
        from .._features import read_features

        saved = saves.saved(f"{side}_features") if saves else None
        found.append(read_features(table, side, ids, columns=columns, options=options, saved=saved))
    rows, cols = found[::order]
    return Inputs(matrix, held, (rows, cols), tuple(said))
