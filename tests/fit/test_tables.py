"""Ordinary tables, with no option but the rank."""

import logging

import numpy as np
import pytest
from sklearn import datasets

import r2rils_dist as rd
from tests.problems import completed, hidden_error, hide, masked, mixed_units, ratings

TURNS = pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["upright", "turned"])


def standardised(model):
    return any(side.units is not None for side in (model._objective.rows, model._objective.cols))


def panel(seed):
    """Units with levels, a trend and two random walks, and noise of 1. Some leave before the end."""
    rng = np.random.default_rng([seed, 5])
    whole = 100 + 20 * rng.standard_normal((50, 1)) + 2 * np.arange(30) + rng.standard_normal((50, 30))
    whole += rng.standard_normal((50, 2)) @ rng.standard_normal((2, 30)).cumsum(axis=1)
    X = whole.copy()
    X[:8, 20:] = np.nan
    return whole, X


@TURNS
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("table", "most"), [(datasets.load_wine, 0.82), (datasets.load_breast_cancer, 0.5)])
def test_measurements_in_mixed_units_are_filled_far_better_than_by_their_means(table, most, seed, turn):
    whole = table().data
    X = hide(whole, 0.2, seed)
    filled = turn(rd.R2RILSImputer().fit_transform(turn(X)))
    assert np.sqrt(np.mean(((filled - whole) / whole.std(axis=0))[np.isnan(X)] ** 2)) < most
    assert ((np.nanmin(X, axis=0) <= filled) & (filled <= np.nanmax(X, axis=0))).all()


@TURNS
@pytest.mark.parametrize("level", [0, 10, 1000])
def test_the_levels_of_the_columns_do_not_matter(level, turn):
    whole, X = masked((300, 20), 3, 0.8, noise=0.2, seed=4)
    levels = level * np.random.default_rng(1).standard_normal(20)
    assert hidden_error(rd.complete(turn(X + levels), 3), turn(whole + levels), turn(X)) < 0.15


@TURNS
@pytest.mark.parametrize("seed", range(2))
def test_a_panel_is_left_in_its_unit_and_its_missing_corner_is_filled(seed, turn):
    whole, X = map(turn, panel(seed))
    model = rd.complete(X, 2)
    assert not standardised(model)
    assert hidden_error(model, whole, X) < 1.6


@pytest.mark.parametrize("seed", range(3))
def test_tiny_tables(seed):
    rng = np.random.default_rng([seed, 6])
    stars = hide(rng.integers(1, 6, (8, 8)), 0.2, seed)
    assert np.abs(rd.R2RILSImputer().fit_transform(stars)[np.isnan(stars)] - 3).mean() < 0.7

    times = np.outer(np.arange(1.0, 11), np.arange(1.0, 11)) + 0.01 * rng.standard_normal((10, 10))
    times[9, 7] = times[2, 6] = np.nan
    np.testing.assert_allclose(rd.complete(times, 1).predict([9, 2], [7, 6]), [80, 21], atol=0.1)


@TURNS
def test_ratings_are_left_in_their_unit(turn):
    assert not standardised(rd.complete(turn(ratings()[1].round().clip(1, 5)), 3))


@pytest.mark.parametrize("shape", [(200, 20), (30, 200), (15, 8)])
def test_mixed_units_are_standardised_and_the_log_says_so(shape, caplog):
    whole, X, units = mixed_units(shape)
    with caplog.at_level(logging.INFO, "r2rils_dist"):
        model = rd.complete(X, 2)
    assert "standardised" in caplog.text
    errors = [
        np.std(((guess - whole) / units)[np.isnan(X)]) for guess in (completed(model), np.nanmean(X, 0))
    ]
    assert errors[0] < (0.4 if shape[0] > 15 else 0.9) * errors[1]


@pytest.mark.parametrize("unit", [1e-3, 20, 1e3])
@pytest.mark.parametrize("shape", [(200, 10), (100, 200)])
def test_one_column_in_another_unit_spoils_nothing(shape, unit):
    whole, X = masked(shape, 2, 0.8, noise=0.3)
    units = np.where(np.arange(shape[1]) == 3, unit, 1)
    mixed, plain = (
        np.where(np.isnan(X), completed(rd.complete(X * each, 2, clip=False)) / each - whole, np.nan)
        for each in (units, 1)
    )
    assert np.nanstd(mixed) < 1.4 * np.nanstd(plain)
    assert np.nanstd(mixed[:, 3]) < max(2 * np.nanstd(plain[:, 3]), 0.15)


def test_constant_single_and_empty_columns_are_fitted_and_saved(tmp_path):
    X = mixed_units()[1]
    X[:, 4], X[:, 5:7], X[0, 5] = 7, np.nan, 21
    with pytest.warns(rd.DataWarning, match="1 of the columns have no entries"):
        rd.complete(X, 2).save(tmp_path / "model")
    model = rd.load_model(tmp_path / "model")
    assert standardised(model)
    np.testing.assert_allclose(model.predict([3, 3, 3], [4, 5, 6]), [7, 21, model.predict([3], [-1])[0]])


@TURNS
def test_a_table_that_gains_lines_goes_on_from_its_earlier_model(turn):
    whole, X, units = mixed_units((300, 24))
    earlier = rd.complete(turn(X[:250, :20]), 2)
    warm, cold = (rd.complete(turn(X), 2, init=init) for init in (earlier, "svd"))
    errors = [np.std((turn(completed(model)) - whole) / units) for model in (warm, cold)]
    assert errors[0] < 1.05 * errors[1]
    assert warm.report.passes < cold.report.passes
