"""What side features tell a model of its rows. Columns are the rows of ``predictor.transposed()``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._folders.tall import Tall, runs
from .._ids import Ids
from .facts import FeatureMap
from .lines import as_factors, lanes_at, units_at, updated
from .predictor import Predictor
from .regression import Regression

if TYPE_CHECKING:
    from .._features import Features
    from .._readers import ReadOptions

_BLOCK_NUMBERS = 1 << 21  # of encoded features and lanes at a time


def with_fitted_features(predictor: Predictor, features: Features) -> Predictor:
    """Learn what to expect of a row with these features, and add the rows that have nothing else."""
    ids, counts, lanes = predictor.row_ids, predictor.row_facts.counts, predictor.factors.rank + 1
    assert counts is not None
    regression = Regression(features.width, lanes)
    for some in runs(len(ids), _height(predictor, features)):
        some = some[(counts[some] > 0) & (features.ids.positions(ids.take(some)) >= 0)]
        # A line with few entries is mostly its prior, and says little. But among interactions the busy
        # lines are simply longer, and would drown the rest.
        weights = np.ones(len(some)) if predictor.implicit else counts[some]
        regression.add(features.encoded(ids.take(some)), lanes_at(predictor, some), weights)
    average = np.vstack([lanes_at(predictor, np.array([-1])), np.zeros((features.width, lanes))])
    feature_map = FeatureMap(features.encoding, *(regression.solved() or (average, np.zeros(lanes))))
    facts = replace(
        predictor.row_facts, feature_map=feature_map, centres=_fitted_centres(predictor, features)
    )
    return _with_featured_rows(replace(predictor, row_facts=facts), features)


def with_more_features(predictor: Predictor, table: Any, side: str, options: ReadOptions) -> Predictor:
    """Rows that have entries keep their factors; their features count when they are next folded in."""
    feature_map, prior = predictor.row_facts.feature_map, predictor.objective.rows
    if feature_map is None:
        raise InputError(
            f"This model was fitted without {side}_features, so it cannot tell what they mean. "
            f"Fit it again with {side}_features=, or fold in entries alone."
        )
    from .._features import encode_more

    features = encode_more(feature_map.encoding, table, side, predictor.row_ids, options)
    predictor = _with_featured_rows(predictor, features)
    if not prior.given:
        return predictor
    ids, step = features.ids, _height(predictor, features)
    centres = _centres(features, ids, _given_coefficients(predictor), step, 0, len(ids))
    return updated(
        predictor, predictor.row_ids, predictor.row_ids.positions(ids.array), {"feature_centres": centres}
    )


def _with_featured_rows(predictor: Predictor, features: Features) -> Predictor:
    """Every row that has features and no entries gets the lanes to be expected of it."""
    facts, prior, ids = predictor.row_facts, predictor.objective.rows, predictor.row_ids
    assert facts.feature_map is not None
    assert facts.counts is not None
    known = ids.positions(features.ids.array)
    cold = np.flatnonzero((known < 0) | (facts.counts[known] == 0))
    if len(cold) == 0:
        return predictor
    parts = []
    for some in (cold[run] for run in runs(len(cold), _height(predictor, features))):
        encoded = features.encoded(features.ids.take(some))
        Z = facts.feature_map.lanes(encoded)
        part = as_factors(predictor, Z, units_at(predictor, known[some]))
        part["feature_guesses"] = Z
        if prior.given:
            part["feature_centres"] = encoded @ _given_coefficients(predictor)
        parts.append({name: array.astype(predictor.factors.P.dtype) for name, array in part.items()})
    if facts.guesses is None:
        zeros = partial(_zeros, predictor.factors.rank + 1, predictor.factors.P.dtype)
        predictor = replace(predictor, row_facts=replace(facts, guesses=_per_row(predictor, zeros)))
    ids = ids.extended(features.ids.take(cold))
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return updated(predictor, ids, ids.positions(features.ids.take(cold)), rows)


def _fitted_centres(predictor: Predictor, features: Features) -> Any:
    if not predictor.objective.rows.given:
        return None
    coefficients, step = _given_coefficients(predictor), _height(predictor, features)
    return _per_row(predictor, partial(_centres, features, predictor.row_ids, coefficients, step))


def _per_row(predictor: Predictor, make: Callable[[int, int], np.ndarray]) -> Any:
    """Lanes for all rows, from ``make(start, stop)``. Where the factors are in pieces, so are these."""
    P: Any = predictor.factors.P
    if not isinstance(P, Tall):
        return make(0, len(P))
    loaders = [partial(make, start, stop) for start, stop in pairwise(P.starts.tolist())]
    return Tall(P.starts, loaders, (predictor.factors.rank + 1,), P.dtype)


def _centres(features: Features, ids: Ids, B: np.ndarray, step: int, start: int, stop: int) -> np.ndarray:
    centres = np.empty((stop - start, B.shape[1]), B.dtype)
    for some in runs(stop - start, step):
        centres[some] = features.encoded(ids.take(start + some)) @ B
    return centres


def _zeros(lanes: int, dtype: np.dtype, start: int, stop: int) -> np.ndarray:
    return np.zeros((stop - start, lanes), dtype)


def _given_coefficients(predictor: Predictor) -> np.ndarray:
    prior = predictor.objective.rows
    assert prior.coefficients is not None
    return prior.coefficients[-prior.given :].astype(predictor.factors.P.dtype)


def _height(predictor: Predictor, features: Features) -> int:
    return max(256, _BLOCK_NUMBERS // (features.width + predictor.factors.rank))
