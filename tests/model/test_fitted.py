"""Folding in, error bars and features, on the models of real fits."""

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd

pytestmark = pytest.mark.slow


def generated(m, n, seed=0):
    """Entries of rank 3 with noise, denser where they are high, and features that tell the factors."""
    rng = np.random.default_rng(seed)
    P, Q = rng.normal(size=(m, 3)), rng.normal(size=(n, 3))
    X = 3 + 0.5 * P @ Q.T + rng.normal(0, 0.5, (m, n))
    i, j = np.nonzero(rng.random((m, n)) < rng.uniform(0.2, 0.7, (m, 1)) + 0.1 * (X > 3))
    tables = {"row_features": pd.DataFrame(P), "col_features": pd.DataFrame(Q)}
    return pd.DataFrame({"row": i, "col": j, "value": X[i, j]}), tables


@pytest.mark.parametrize("shape", [(120, 50), (50, 120)])
@pytest.mark.parametrize("kind", ["features", "weights", "standardised", "implicit"])
def test_a_training_rows_entries_give_back_its_factors(kind, shape):
    entries, tables = generated(*shape)
    reading, options = {}, tables if kind == "features" else {}
    if kind == "weights":
        entries["w"], reading = 10.0 + 70 * (entries.col % 3), {"weights": "w"}
    if kind == "standardised":
        entries["value"] *= 10.0 ** (entries.col % 4)
        options = {"standardize": True}
    if kind == "implicit":
        entries["value"] = np.exp(entries.value).round() + 1
        options = {
            "feedback": "implicit",
            "col_features": pd.DataFrame({"x": np.cos(np.arange(shape[1] + 9))}),
        }
    model = rd.complete(entries, 3, **options, **reading)
    again = model.fold_in(entries[entries.row % 2 == 0], **reading)
    np.testing.assert_allclose(
        again.row_factors, model.row_factors, atol=1e-3 * model.row_factors.std().max()
    )
    np.testing.assert_allclose(again.row_biases, model.row_biases, atol=1e-4)


def test_the_bars_hold_their_share_and_features_predict_columns_without_entries():
    entries, tables = generated(300, 100)
    cold, held = entries.col >= 90, np.random.default_rng(1).random(len(entries)) < 0.3
    model = rd.complete(entries[~cold & ~held], 3, col_features=tables["col_features"])
    for test in entries[held & ~cold], entries[cold]:
        values, std = model.predict(test.row, test.col, return_std=True)
        assert 0.87 < np.mean(np.abs(values - test.value) < 1.645 * std) < 0.96
        assert model.evaluate(test).rmse < 0.6  # the noise is 0.5, and the entries spread by 1
        assert model.evaluate(test).unknown == 0


def test_movielens_cold_films_and_error_bars(public_data):
    ratings = pd.read_csv(public_data / "ml-latest-small" / "ratings.csv").iloc[:, :3]
    ratings.columns = ["row", "col", "value"]
    films = pd.read_csv(public_data / "ml-latest-small" / "movies.csv", index_col=0)
    cold = films.index[np.random.RandomState(0).random_sample(len(films)) < 0.2]
    train, test = ratings[~ratings.col.isin(cold)], ratings[ratings.col.isin(cold)]
    model = rd.complete(train, 15, col_features=films.drop(cold)).fold_in(col_features=films.loc[cold])
    assert model.evaluate(test).rmse < 0.95
    first = test.sample(frac=1, random_state=0).groupby("col").head(3)
    rest = test.drop(first.index)
    later = model.fold_in(first, side="cols")
    assert later.evaluate(rest).rmse < model.evaluate(rest).rmse - 0.02
    values, std = later.predict(rest, return_std=True)
    assert 0.85 < np.mean(np.abs(values - rest.value) < 1.645 * std) < 0.95
