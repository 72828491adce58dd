"""A model as JSON attributes and named arrays: what a saved model and a pickle both hold.

docs/formats.md lists them. Format 1 has only the factors, the biases and the first four attributes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._ids import Ids
from ..._neighbors import Blend
from ..._report import Report, report_to_json
from ..._solver.factors import Factors
from ..._solver.fitted import FittedObjective, Side
from ..._store.blocks import whole_number
from ..._store.matrix import ValueSummary
from .. import lines
from ..base import Parts
from ..facts import FeatureMap, SideFacts
from ..predictor import Predictor, plain_ridge

VERSION = 3
_LATER_ATTRIBUTES = {"rank", "blend", "threshold", "noise_by_size"}  # those that version 3 added
# The fields that version 3 added to a report and its trials, with their defaults.
_LATER_FIELDS: dict[str, Any] = {"loss": "squared", "neighbors": False, "blend": None, "blend_trials": ()}
_NUMBERS = ("shift", "scale", "noise", "weight_unit", "unobserved", "graded_from")


def version_of(attrs: Mapping[str, Any]) -> int:
    """The oldest format version that holds a model with these attributes."""
    records = [attrs["report"], *attrs["report"]["trials"]]
    has_features = any(attrs[side]["given"] for side in ("rows", "cols"))
    later = (
        attrs.keys() & _LATER_ATTRIBUTES
        or any(record.keys() & _LATER_FIELDS.keys() for record in records)
        or (has_features and attrs["objective"]["noise"] is None)  # they are the centre of a plain ridge
        or any('"empty_flag":' in attrs[side].get("encoding", "") for side in ("rows", "cols"))
    )
    return 3 if later else 2


def _report_apart(report: Report) -> dict[str, Any]:
    """Without the fields that version 2 lacks, where they say nothing."""

    def pruned(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: x for name, x in fields.items() if x != _LATER_FIELDS.get(name, ...)}

    fields = pruned(report_to_json(report))
    return fields | {"trials": [pruned(trial) for trial in fields["trials"]]}


def taken_apart(parts: Parts) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes and the arrays. The ids and the rated lists are not among them."""
    attrs, arrays = _predictor_apart(parts.predictor)
    if parts.blend is not None:
        attrs["blend"], more = parts.blend.to_state()
        arrays |= {f"blend_{name}": array for name, array in more.items()}
    return attrs | {"report": _report_apart(parts.report)}, arrays


def _predictor_apart(predictor: Predictor) -> tuple[dict[str, Any], dict[str, Any]]:
    numbers = {name: getattr(predictor.objective, name) for name in _NUMBERS}
    objective: dict[str, Any] = {name: None if x is None else float(x) for name, x in numbers.items()}
    attrs = {
        "mean": float(predictor.factors.mean),
        "biases": predictor.biases,
        "clip": predictor.clip,
        "values": {name: float(value) for name, value in predictor.values._asdict().items()},
        "objective": objective | {"implicit": predictor.implicit},
    }
    if predictor.reordered:
        attrs["reordered"] = True
    if predictor.dead:
        attrs["rank"] = predictor.rank
    if predictor.objective.threshold is not None:
        attrs["threshold"] = float(predictor.objective.threshold)
    if predictor.noise_by_size is not None:
        attrs["noise_by_size"] = predictor.noise_by_size.tolist()
    arrays: dict[str, Any] = {}
    for prefix, each in ("row", predictor), ("col", predictor.transposed()):
        attrs[f"{prefix}s"], more = _rows_apart(each)
        arrays |= {f"{prefix}_{name}": array for name, array in more.items() if array is not None}
    return attrs, arrays


def blend_together(attrs: Mapping[str, Any], read: Callable[[str], Any], n_cols: int) -> Blend | None:
    if "blend" not in attrs:
        return None
    blend = Blend.from_state(attrs["blend"], lambda name: read(f"blend_{name}"))
    if len(blend.terms(False).gain) > n_cols:
        raise ValueError("the blend has more columns than the model")
    if blend.neighbors is not None and (
        (blend.neighbors.dtype, blend.similarities.dtype, blend.neighbors.ndim) != ("u4", "f4", 2)
    ):
        raise ValueError("the table of neighbours is of the wrong type")
    return blend


def _rows_apart(predictor: Predictor) -> tuple[dict[str, Any], dict[str, Any]]:
    side, facts = predictor.objective.rows, predictor.row_facts
    by_lane = {
        "penalty": side.penalty,
        "information": side.information,
        "average": side.average,
        "spread": facts.spread,
    }
    attrs: dict[str, Any] = {"biased": bool(side.biased), "given": int(side.given)}
    arrays = lines.arrays_of(predictor) | {"prior_coefficients": side.coefficients}
    if (found := facts.feature_map) is not None:
        attrs["encoding"], by_lane["explained"] = found.encoding.to_json(), found.explained
        arrays["feature_coefficients"] = found.coefficients
    return attrs | {name: array.tolist() for name, array in by_lane.items() if array is not None}, arrays


def put_together(
    attrs: Mapping[str, Any], read: Callable[[str], Any], row_ids: Ids, col_ids: Ids, ridge: float
) -> Predictor:
    """``read`` gives an array, or None. Parts that disagree raise ValueError, LookupError or the like."""
    arrays = [
        {name: a for name in lines.NAMES if (a := read(f"{prefix}_{name}")) is not None}
        for prefix in ("row", "col")
    ]
    P, Q, row_bias, col_bias = (side[name] for name in ("factors", "biases") for side in arrays)
    f, biases = Factors(P, Q, row_bias, col_bias, float(attrs["mean"])), bool(attrs["biases"])
    types = {array.dtype.name for array in (P, Q, row_bias, col_bias)}
    if 0 in (len(row_ids), len(col_ids), f.rank) or types not in ({"float32"}, {"float64"}):
        raise ValueError("the factors are empty, or of the wrong type")
    values = ValueSummary(**{name: float(value) for name, value in attrs["values"].items()})
    objective, facts = plain_ridge(ridge, f, values, biases), [SideFacts(), SideFacts()]
    if "objective" in attrs:
        rows, facts[0] = _side(attrs["rows"], read, "row", f.rank + 1)
        cols, facts[1] = _side(attrs["cols"], read, "col", f.rank + 1)
        numbers: Any = {
            name: None if (x := attrs["objective"][name]) is None else float(x) for name in _NUMBERS
        }
        objective = FittedObjective(rows, cols, implicit=bool(attrs["objective"]["implicit"]), **numbers)
    if "threshold" in attrs:
        objective = replace(objective, threshold=float(attrs["threshold"]))
    clip, reordered = bool(attrs["clip"]), bool(attrs.get("reordered"))
    predictor = Predictor(
        f, row_ids, col_ids, values, biases, clip, objective, facts[0], facts[1], reordered=reordered
    )
    if "rank" in attrs:
        predictor = replace(predictor, dead=whole_number("rank", attrs["rank"], f.rank) - f.rank)
    if "noise_by_size" in attrs:
        predictor = replace(predictor, noise_by_size=np.array(attrs["noise_by_size"], float).reshape(2, -1))
    for side in arrays:
        predictor = lines.with_arrays(predictor, predictor.row_ids, side).transposed()
    for each in predictor, predictor.transposed():
        _check_rows(each, f.rank)
    return predictor


def _side(
    attrs: Mapping[str, Any], read: Callable[[str], Any], prefix: str, lanes: int
) -> tuple[Side, SideFacts]:
    def by_lane(name: str) -> np.ndarray | None:
        return np.array(attrs[name], np.float64).reshape(lanes) if name in attrs else None

    penalty = np.array(attrs["penalty"], np.float64).reshape(3, lanes)
    side = Side(
        penalty, bool(attrs["biased"]), read(f"{prefix}_prior_coefficients"), given=int(attrs["given"])
    )
    side = replace(side, information=by_lane("information"), average=by_lane("average"))
    facts = SideFacts(spread=by_lane("spread"))
    if "encoding" not in attrs:
        return side, facts
    from ..._features import Encoding

    coefficients = read(f"{prefix}_feature_coefficients")
    explained = np.array(attrs["explained"], np.float64).reshape(coefficients.shape[1]).reshape(lanes)
    return side, replace(
        facts, feature_map=FeatureMap(Encoding.from_json(attrs["encoding"]), coefficients, explained)
    )


def _check_rows(predictor: Predictor, rank: int) -> None:
    objective, facts, count = predictor.objective, predictor.row_facts, len(predictor.row_ids)
    side, basis = objective.rows, objective.cols.basis
    for name, array in lines.arrays_of(predictor).items():
        widths = {
            "factors": rank,
            "feature_centres": rank + 1,
            "feature_guesses": rank + 1,
            "basis": array.shape[-1],
        }
        row = (widths[name],) if name in widths else ()
        if array.shape != (count, *row):
            raise ValueError(f"the {name} do not match the ids")
    terms = 1 + (0 if basis is None else basis.shape[1] + 1) + side.given
    if side.coefficients is not None and side.coefficients.shape != (terms, rank + 1):
        raise ValueError("the coefficients do not match the features")
    needed: list[Any] = [side.mass, side.information, facts.spread] if objective.noise is not None else []
    needed += [facts.counts] if objective.implicit or facts.feature_map is not None else []
    if any(array is None for array in needed):
        raise ValueError("an array is missing")
