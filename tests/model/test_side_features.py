"""Ids that a model knows by their features."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.linear_model import Ridge

from r2rils_dist._features import encode_more
from r2rils_dist._ids import Ids
from r2rils_dist._model.regression import Regression, _Path
from tests.model.objectives import RANK, along, best_line, made, values_of


def explained_by_features(kind, side, shape):
    """The side's lanes are linear in two features. The table has five ids more than the entries."""
    rng, s = np.random.default_rng(3), side == "cols"
    table = pd.DataFrame(rng.normal(size=(shape[s] + 5, 2)) * [1, 1000], columns=["a", "b"])
    truth = 0.1 + table.to_numpy() / [1, 1000] @ rng.normal(0, 0.5, (2, RANK + 1))
    truth[:, -1] *= kind != "implicit"
    lanes, tables = [rng.normal(0, 0.5, (n, RANK + 1)) for n in shape], [None, None]
    lanes[s], tables[s] = truth[: shape[s]].copy(), table[:-2]
    return made(kind, shape, tables, tuple(lanes)), table, truth


@pytest.mark.parametrize("kind", ["ridge", "implicit", "learned"])
@pytest.mark.parametrize("side", ["rows", "cols"])
@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
def test_ids_with_features_alone_are_predicted_and_recommended(kind, side, shape):
    case, table, truth = explained_by_features(kind, side, shape)
    s = side == "cols"
    assert case.model.shape[s] == shape[s] + 3
    model = case.model.fold_in(**{f"{side[:3]}_features": table})
    assert (model.shape[s], model.shape[1 - s]) == (shape[s] + 5, shape[1 - s])
    for line in range(shape[s] + 5):
        expected = values_of(case, side, truth[line])
        np.testing.assert_allclose(along(model, side, line, shape[1 - s]), expected, atol=1e-3)
    top = model.recommend(k=99)
    assert len(top) == model.shape[0] * model.shape[1] - len(case.entries)
    np.testing.assert_allclose(top.score, model.predict(top.row, top.col, clip=False))
    assert len(model.similar(model.shape[1] - 1, 99)) == model.shape[1] - 1


@pytest.mark.parametrize("side", ["rows", "cols"])
def test_a_learned_prior_centres_a_line_on_its_features_whenever_they_came(side):
    case, table, truth = explained_by_features("learned", side, (30, 20))
    count, others = (30, 20) if side == "rows" else (20, 30)
    features = encode_more(case.features[side == "cols"].encoding, table, side, Ids.range(0))
    at, values, given = np.array([1, 4, 9]), [5.0, 1, 4], {f"{side[:3]}_features": table}
    trained, cold, new = 2, count + 1, count + 4
    for line, before, along_with in (trained, {}, {}), (cold, {}, {}), (new, {}, given), (new, given, {}):
        model = case.model.fold_in(**before) if before else case.model
        pairs = ([line] * 3, at)[:: 1 if side == "rows" else -1]
        model = model.fold_in((*pairs, values), side=side, **along_with)
        encoded, guess = features.encoded(pa.array([line]))[0], None if line == trained else truth[line]
        z = best_line(case, side, at, values, encoded=encoded, guess=guess)
        np.testing.assert_allclose(along(model, side, line, others), values_of(case, side, z), atol=1e-4)


@pytest.mark.parametrize("kind", ["ridge", "implicit"])
def test_under_a_ridge_features_guide_only_the_lines_that_were_not_fitted(kind):
    case, table, truth = explained_by_features(kind, "rows", (30, 20))
    model = case.model.fold_in(([2, 34], [1, 1], [2.0, 2.0]), row_features=table)
    alone = values_of(case, "rows", best_line(case, "rows", np.array([1]), [2.0]))
    np.testing.assert_allclose(along(model, "rows", 2, 20), alone)
    expected = values_of(case, "rows", truth[34])
    assert np.linalg.norm(along(model, "rows", 34, 20) - expected) < 0.7 * np.linalg.norm(alone - expected)


def test_features_narrow_the_bars_of_an_id_without_entries():
    model = explained_by_features("learned", "cols", (30, 20))[0].model
    cold, unknown = (model.predict(np.arange(30), col, return_std=True)[1].mean() for col in (21, 99))
    assert cold < unknown


def test_the_regression_is_scikit_learns():
    rng = np.random.default_rng(0)
    X, Z, w = rng.normal(1, 1, (50, 4)), rng.normal(size=(50, 3)), rng.uniform(1, 9, 50)
    X1 = np.column_stack([np.ones(50), X])
    expected = Ridge(0.3 * w.sum()).fit(X, Z, w)
    found = _Path(X1.T @ (w[:, None] * X1), X1.T @ (w[:, None] * Z)).coefficients(0.3)
    np.testing.assert_allclose(found, np.vstack([expected.intercept_, expected.coef_.T]))


def test_useless_features_leave_little_but_the_constant():
    """The bias depends on one feature of forty, and the factors on none."""
    rng = np.random.default_rng(0)
    X, Z = rng.normal(size=(400, 40)), rng.normal(size=(400, 5))
    Z[:, -1] += 2 * X[:, 0]
    regression = Regression(40, 5)
    for part in np.split(np.arange(400), 4):
        regression.add(X[part], Z[part], np.ones(100))
    coefficients, explained = regression.solved()
    assert np.square(coefficients[1:, :-1]).sum(axis=0).max() < 0.01  # without a penalty, about 0.1
    assert coefficients[1, -1] == pytest.approx(2, abs=0.2)
    assert explained == pytest.approx([0, 0, 0, 0, 4], abs=0.6)
