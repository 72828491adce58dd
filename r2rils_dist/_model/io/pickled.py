"""A model's state in a pickle: plain values and NumPy arrays, which name no class of this package.

A pickle must outlive a temporary store and carry none of a remote one's credentials, so it holds all.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._errors import InputError
from ..._ids import Ids
from ..._report import Report, report_from_json
from ..._store.blocks import index_type, offsets
from ..base import Parts
from ..facts import SideFacts
from ..pattern import Pattern
from ..predictor import Predictor, plain_ridge
from ..rated import Pieces, in_slices
from .saved import PIECE_ENTRIES
from .state import VERSION, blend_together, put_together, taken_apart, version_of


def state_of(parts: Parts) -> dict[str, Any]:
    predictor, rated = parts.predictor, parts.rated
    attrs, arrays = taken_apart(parts)
    pattern = Pattern.stacked(list(in_slices(rated, PIECE_ENTRIES)))
    return {
        "version": version_of(attrs),
        "report": attrs.pop("report"),
        "attrs": attrs,
        "arrays": {name: np.asarray(array) for name, array in arrays.items()},
        "ids": [
            ids.to_numpy() if ids.first is None else (len(ids), ids.first)
            for ids in (predictor.row_ids, predictor.col_ids)
        ],
        "rated_counts": np.diff(pattern.indptr).astype(np.uint32),
        "rated": pattern.indices.astype(index_type(len(predictor.col_ids)), copy=False),
        "history": pattern.history,
    }


def up_to_date(predictor: Predictor, report: Report) -> Predictor:
    """A pickle of version 1 holds the private classes themselves, and its predictor has fewer fields."""
    if hasattr(predictor, "objective"):
        return predictor
    objective = plain_ridge(report.ridge, predictor.factors, predictor.values, predictor.biases)
    return Predictor(**vars(predictor), objective=objective, row_facts=SideFacts(), col_facts=SideFacts())


def restored(state: dict[str, Any]) -> Parts:
    if state["version"] > VERSION:
        raise InputError(
            f"This pickled model has version {state['version']}, which is newer than this release reads "
            f"(up to {VERSION}). Upgrade r2rils-dist."
        )
    report = report_from_json(state["report"])
    row_ids, col_ids = (Ids.range(*ids) if isinstance(ids, tuple) else Ids(ids) for ids in state["ids"])
    predictor = put_together(state["attrs"], state["arrays"].get, row_ids, col_ids, report.ridge)
    rated = Pieces.in_memory(Pattern(offsets(state["rated_counts"]), state["rated"], state.get("history")))
    return Parts(predictor, rated, report, blend_together(state["attrs"], state["arrays"].get, len(col_ids)))
