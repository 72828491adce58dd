"""Real ratings and interactions, with no option but the rank. ``docs/accuracy.md`` has the peers' figures."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd


def split(folder, name):
    if name == "jester":
        with zipfile.ZipFile(folder / "jester-data-1.zip") as archive:
            wide = pd.read_csv(archive.open(archive.namelist()[0]), header=None).to_numpy()[:, 1:]
        table = np.column_stack([*np.nonzero(wide != 99), wide[wide != 99]])
    elif name == "lastfm":
        table = pd.read_csv(folder / "lastfm-2k" / "user_artists.dat", sep="\t").to_numpy()
    else:
        table = pd.read_csv(folder / "ml-latest-small" / "ratings.csv").iloc[:, :3].to_numpy()
    test = np.random.RandomState(0).random_sample(len(table)) < 0.1
    return tuple(table[~test].T), tuple(table[test].T)


@pytest.mark.filterwarnings("error::r2rils_dist.DataWarning")
@pytest.mark.parametrize(("name", "most"), [("movielens", 0.810), ("jester", 3.985)])
def test_ratings_are_predicted_well_and_within_their_error_bars(public_data, name, most):
    train, (rows, cols, values) = split(public_data, name)
    model = rd.complete(train, 15)
    assert model._objective.cols.units is None
    predictions, deviations = model.predict(rows, cols, return_std=True)
    rmse = np.sqrt(np.mean((predictions - values) ** 2))
    assert rmse <= most
    inside = np.abs(predictions - values) < 1.645 * deviations
    assert 0.88 <= inside.mean() <= 0.92
    fifths = pd.qcut(pd.Series(train[0]).value_counts().rank(method="first"), 5, labels=False)
    assert pd.Series(inside).groupby(fifths.reindex(rows).to_numpy()).mean().between(0.85, 0.95).all()
    if name == "movielens":
        assert rd.complete(train, 63).evaluate((rows, cols, values)).rmse <= 1.003 * rmse


def test_a_searched_ridge_matches_tuned_cmfrec(public_data):
    train, test = split(public_data, "movielens")
    assert rd.complete(train, 15, prior="ridge").evaluate(test).rmse < 1.005 * 0.8360


@pytest.mark.parametrize(("name", "tuned_als"), [("movielens", 0.2526), ("lastfm", 0.2179)])
def test_interactions_are_ranked_as_well_as_by_als_tuned_on_the_test_set(public_data, name, tuned_als):
    train, test = split(public_data, name)
    assert rd.complete(train, 64, feedback="implicit").evaluate_ranking(test, k=10).ndcg >= 0.99 * tuned_als


@pytest.mark.filterwarnings("ignore:.*groups")
def test_play_counts_fitted_as_values_get_a_warning(public_data):
    with pytest.warns(rd.DataWarning, match="very skewed"):
        rd.complete(split(public_data, "lastfm")[0], 3, callback=lambda step: True)
