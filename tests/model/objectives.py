"""Models with hand-made objectives, and each line's problem solved densely in the solver's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from r2rils_dist import Model
from r2rils_dist._features import read_features
from r2rils_dist._model import fitted_model
from r2rils_dist._solver.factors import Factors
from r2rils_dist._solver.fitted import ColumnUnits, FittedObjective, Side
from r2rils_dist._store import as_store
from tests.model.helpers import report

RANK = 4
KINDS = ("ridge", "implicit", "learned", "standardised")


class Made(NamedTuple):
    model: Model
    objective: FittedObjective  # in the user's orientation, as is the rest
    lanes: tuple[np.ndarray, np.ndarray]  # the ids are the positions
    entries: pd.DataFrame
    features: tuple


def made(kind, shape=(30, 20), tables=(None, None), lanes=None, change=lambda array: array):
    """``change`` is applied to each array over the lines before the model gets it."""
    rng = np.random.default_rng(0)
    seen = rng.random(shape) < 0.3
    seen[np.arange(max(shape)) % shape[0], np.arange(max(shape)) % shape[1]] = True
    i, j = np.nonzero(seen)
    entries = pd.DataFrame({"row": i, "col": j, "value": rng.integers(1, 6, len(i)) * 1.0})
    matrix = as_store(entries, client=False)._matrix
    ids = (matrix.row_ids, matrix.col_ids)[:: -1 if matrix.transposed else 1]
    features = tuple(
        None if table is None else read_features(table, side, known)
        for table, side, known in zip(tables, ("row", "col"), ids, strict=True)
    )
    objective = _objective(kind, seen, features, rng)
    lanes = lanes or tuple(rng.normal(0, 0.5, (count, RANK + 1)) for count in shape)
    for Z, side in zip(lanes, (objective.rows, objective.cols), strict=True):
        Z[:, -1] *= side.biased
    P, b = objective.to_model(lanes[0], None)
    Q, c = objective.transposed().to_model(lanes[1], objective.cols.units)
    rows, cols = (
        side if side.mass is None else replace(side, mass=change(side.mass), basis=change(side.basis))
        for side in (objective.rows, objective.cols)
    )
    stored = Factors(*map(change, (P, Q, b, c)), objective.mean), replace(objective, rows=rows, cols=cols)
    factors, fitted = (each.transposed() if matrix.transposed else each for each in stored)
    explicit = kind != "implicit"
    turned = features[:: -1 if matrix.transposed else 1]
    model = fitted_model(
        factors, matrix, report(), biases=explicit, clip=explicit, objective=fitted, features=turned
    )
    return Made(model, objective, lanes, entries, features)


def _objective(kind, seen, features, rng):
    if kind == "ridge":
        return replace(FittedObjective.of_ridge(0.7, RANK, True, 3.0, 1.4), weight_unit=2.5)
    if kind == "implicit":
        sides = [Side(np.outer([0, 0.02, 0.01 * n], np.ones(RANK + 1)), False) for n in seen.shape[::-1]]
        return FittedObjective(*sides, 0.0, 1.0, implicit=True, unobserved=0.3, graded_from=2.0)
    rows, cols = (
        Side(
            penalty=rng.uniform(0.1, 1, (3, RANK + 1)) * [[0], [0.1], [5]],
            biased=True,
            coefficients=rng.normal(0, 0.2, (1 + 3 + 1 + (given.width if given else 0), RANK + 1)),
            information=rng.uniform(0.2, 1, RANK + 1),
            average=rng.normal(0, 0.2, RANK + 1),
            mass=mass * 1.0,
            basis=rng.normal(size=(len(mass), 3)),
            given=given.width if given else 0,
        )
        for mass, given in zip((seen.sum(axis=1), seen.sum(axis=0)), features, strict=True)
    )
    if kind == "standardised":
        centre, scale = rng.normal(0, 5, seen.shape[1]), rng.uniform(0.1, 9, seen.shape[1])
        units = ColumnUnits(centre, scale, 3 + centre - scale, 3 + centre + scale)
        rows, cols = replace(rows, biased=False, average=None), replace(cols, average=None, units=units)
    return FittedObjective(rows, cols, 3.0, 1.4, noise=0.4, weight_unit=2.5)


def best_line(case, side, at, values, weights=None, encoded=(), units=(0, 1), guess=None):
    """The lanes of a line with entries ``at`` these lines of the other side. ``units`` are its own."""
    o = case.objective if side == "rows" else case.objective.transposed()
    other, values = case.lanes[side == "rows"], np.asarray(values, float)
    w = np.ones(len(at)) if weights is None else np.asarray(weights) / o.weight_unit
    centre, scale = units if o.cols.units is None else (o.cols.units.centre[at], o.cols.units.scale[at])
    t = (values - o.shift - centre) / (o.scale * scale)
    if o.implicit:
        t, w = np.ones(len(at)), 1 + np.log(np.maximum(values / o.graded_from, 1))
    root, linear, fixed = o.rows.penalty
    V = np.column_stack([other[:, :-1], np.full(len(other), o.rows.biased)])
    G = V[at].T @ (w[:, None] * V[at]) + o.unobserved * V.T @ V
    G += np.diag(root * np.sqrt(max(w.sum(), 1)) + linear * w.sum() + fixed)
    g = V[at].T @ (w * (t - other[at, -1]))
    if o.rows.coefficients is not None:
        pattern = o.cols.basis[at].sum(axis=0) / np.sqrt(len(at))
        centre = np.r_[1, pattern, np.log(len(at)), encoded] @ o.rows.coefficients
        g += fixed * (centre if guess is None else guess + len(at) / 20 * (centre - guess))
    g[-1] *= o.rows.biased
    return np.linalg.solve(G, g)


def values_of(case, side, z, units=(0, 1)):
    """The unclipped predictions along a line with these lanes."""
    o, other = case.objective, case.lanes[side == "rows"]
    centre, scale = o.cols.units[:2] if side == "rows" and o.cols.units else units
    return o.shift + centre + o.scale * scale * (other[:, :-1] @ z[:-1] + z[-1] + other[:, -1])


def along(model, side, line, count):
    pairs = ([line], np.arange(count))
    return model.predict(*(pairs if side == "rows" else pairs[::-1]), clip=False)
