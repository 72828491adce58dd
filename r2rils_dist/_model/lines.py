"""A predictor's rows as whole lines: their lanes, and every array that has an element for each of them.

The columns are the rows of ``predictor.transposed()``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._folders.tall import patched
from .._ids import Ids
from .._solver.fences import fences
from .._solver.fitted import ColumnUnits
from .._store.matrix import Block
from .predictor import Predictor

UNITS = ("unit_centres", "unit_scales", "lows", "highs")  # the fields of ``ColumnUnits``
NAMES = (
    "factors",
    "biases",
    "counts",
    "mass",
    "basis",
    "feature_centres",
    "feature_guesses",
    "log_noise",
    *UNITS,
)


def arrays_of(predictor: Predictor) -> dict[str, Any]:
    """Those of ``NAMES`` that the rows have."""
    f, side, facts = predictor.factors, predictor.objective.rows, predictor.row_facts
    found = (
        f.P,
        f.row_bias,
        facts.counts,
        side.mass,
        side.basis,
        facts.centres,
        facts.guesses,
        facts.log_noise,
        *(side.units or ()),
    )
    return {name: array for name, array in zip(NAMES, found, strict=False) if array is not None}


def with_arrays(predictor: Predictor, ids: Ids, arrays: Mapping[str, Any]) -> Predictor:
    """The inverse of ``arrays_of``."""
    units = ColumnUnits(*(arrays[name] for name in UNITS)) if UNITS[0] in arrays else None
    side = replace(predictor.objective.rows, mass=arrays.get("mass"), basis=arrays.get("basis"), units=units)
    return replace(
        predictor,
        row_ids=ids,
        factors=replace(predictor.factors, P=arrays["factors"], row_bias=arrays["biases"]),
        objective=replace(predictor.objective, rows=side),
        row_facts=replace(
            predictor.row_facts,
            counts=arrays.get("counts"),
            centres=arrays.get("feature_centres"),
            guesses=arrays.get("feature_guesses"),
            log_noise=arrays.get("log_noise"),
        ),
    )


def updated(
    predictor: Predictor, ids: Ids, positions: np.ndarray, rows: Mapping[str, np.ndarray]
) -> Predictor:
    """With the longer ``ids``, and these elements at ``positions``. Other new lines are like unknown ones."""
    arrays = arrays_of(predictor)
    fills = dict(zip(UNITS, typical_units(predictor), strict=True)) if UNITS[0] in arrays else {}
    for name, array in arrays.items():
        at, values = (positions, rows[name]) if name in rows else (positions[:0], array[:0])
        arrays[name] = patched(array, len(ids), at, values, fills.get(name, 0))
    return with_arrays(predictor, ids, arrays)


def typical_units(predictor: Predictor) -> tuple[float, float, float, float]:
    """What stands in for the units of a standardised line that has no entries."""
    units = predictor.objective.rows.units
    assert units is not None
    return 0.0, float(np.sqrt(np.mean(np.square(units.scale)))), predictor.values.low, predictor.values.high


def own_units(predictor: Predictor, block: Block) -> ColumnUnits | None:
    """Of standardised lines, from these entries alone. None unless the rows are standardised."""
    objective, counts = predictor.objective, np.diff(block.indptr)
    units = units_at(predictor, np.full(len(counts), -1))
    if units is None or not counts.any():
        return units
    filled, values = np.flatnonzero(counts), block.values.astype(np.float64)
    inside = np.ones(len(values), bool)
    if objective.threshold is not None:  # strays set neither the scale nor the range
        owners = np.repeat(np.arange(len(counts)), counts)
        inside = fences(owners, values, len(counts)).hold(owners, values)
    starts, weights = block.indptr[filled], objective.targets(values, block.weights)[1].astype(np.float64)
    values, weights = np.where(inside, values, np.nan), weights * inside
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    values = np.where(inside, values, np.repeat(low, counts[filled]))
    mass = np.add.reduceat(weights, starts)
    means = np.add.reduceat(weights * values, starts) / mass
    deviations = (values - np.repeat(means, counts[filled])) / objective.scale
    scales = np.sqrt(np.add.reduceat(weights * np.square(deviations), starts) / mass)
    units.centre[filled], units.low[filled], units.high[filled] = means - objective.shift, low, high
    units.scale[filled[low < high]] = scales[low < high]
    return units


def units_at(predictor: Predictor, positions: np.ndarray) -> ColumnUnits | None:
    """None unless the rows are standardised. Position -1 is an unknown line."""
    units = predictor.objective.rows.units
    if units is None:
        return None
    taken = [array[positions].astype(np.float64) for array in units]
    if (positions < 0).any():
        for array, typical in zip(taken, typical_units(predictor), strict=True):
            array[positions < 0] = typical
    return ColumnUnits(*taken)


def lanes_at(predictor: Predictor, positions: np.ndarray) -> np.ndarray:
    """In the solver's units and float64. Position -1 is an unknown line, which is taken for the average."""
    factors, biases = predictor.factors.P[positions], predictor.factors.row_bias[positions]
    factors[positions < 0], biases[positions < 0] = 0, 0
    return predictor.objective.from_model(factors, biases, units_at(predictor, positions))


def as_factors(predictor: Predictor, Z: np.ndarray, units: ColumnUnits | None) -> dict[str, np.ndarray]:
    """Lanes as elements for ``updated``."""
    factors, biases = predictor.objective.to_model(Z, units)
    return {"factors": factors, "biases": biases * predictor.biases}


def average_factors(predictor: Predictor) -> np.ndarray:
    P = predictor.factors.P
    sums = (P[start : start + (1 << 16)].sum(axis=0, dtype=np.float64) for start in range(0, len(P), 1 << 16))
    return np.asarray(sum(sums) / len(P))
