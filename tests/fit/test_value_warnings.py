"""Warnings about odd values: given where they are due, nowhere else, and with a cure that works."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

import r2rils_dist as rd
from tests.problems import completed, hide, masked, mixed_units

pytestmark = pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning", "error::RuntimeWarning")
TURNS = pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])

rng = np.random.default_rng(0)
STARS = hide(rng.integers(1, 6, (200, 60)), 0.7)
NORMAL = masked((200, 20), 3, 0.9, noise=0.3)[1]
LOGS = masked((400, 150), 3, 0.15, noise=0.7, biases=True)[1] * 1.3 - 4.5
COUNTS = np.ceil(np.exp(LOGS))
WINE, CANCER = datasets.load_wine().data, datasets.load_breast_cancer().data


def warnings_of(X, **options):
    """They do not depend on how far the fit has come."""
    return rd.complete(X, 2, callback=lambda step: True, **options).report.warnings


def spoilt(X, value, count):
    X = X.astype(float)
    X.flat[np.random.default_rng(count).choice(np.flatnonzero(~np.isnan(X)), count, replace=False)] = value
    return X


def stars(*shares):
    return hide(1 + np.random.default_rng(1).choice(5, (200, 60), p=shares), 0.5)


CLEAN = {
    "stars": STARS,
    "mostly one star": stars(0.93, 0.03, 0.02, 0.01, 0.01),
    "mostly five stars": stars(0.005, 0.005, 0.01, 0.02, 0.96),
    "love or hate": stars(0.07, 0, 0, 0.08, 0.85),
    "rare ones": 1.0 * (rng.random((200, 60)) < 0.05),
    "rare events": rng.poisson(0.08, (200, 60)),
    "logarithms of counts": np.log(COUNTS),
    "exponential": rng.exponential(size=(200, 60)),
    "one column at another level": NORMAL + 1000 * (np.arange(20) == 3),
    "one column in another unit": NORMAL * np.where(np.arange(20) == 3, 1000, 1),
    "wine": WINE,
    "breast cancer": CANCER,
    "digits": datasets.load_digits().data[:600],
}


@TURNS
@pytest.mark.parametrize("name", CLEAN)
def test_clean_data_gives_none(name, turn):
    assert not warnings_of(turn(CLEAN[name]))


@TURNS
@pytest.mark.parametrize("X", [COUNTS, np.exp(2 * LOGS), hide(COUNTS, 0.6)], ids=["counts", "wild", "few"])
def test_a_long_tail_is_named(X, turn):
    assert re.search("skewed.*logarithms.*implicit", warnings_of(turn(X))[-1])


def test_a_long_tail_costs_at_most_three_times_the_passes_of_its_logarithms():
    counts, logs = (rd.complete(X, 7, loss="squared").report for X in (COUNTS, np.log(COUNTS)))
    assert counts.passes <= 3 * logs.passes


@TURNS
@pytest.mark.parametrize("value", [99, -999, 99999, 9.969209968386869e36])
@pytest.mark.parametrize("count", [1, 7, 1200, 2500])
def test_strays_among_ratings_are_counted_and_named(value, count, turn):
    X = turn(spoilt(STARS, value, count))
    (warning,) = warnings_of(X)
    assert warning.startswith(f"{count:,} value")
    named = re.findall(r"(\S+) in row (\d+), column (\d+)", warning)
    assert len(named) == min(count, 3)
    assert all(X[int(i), int(j)] == float(text) == value for text, i, j in named)


@TURNS
@pytest.mark.parametrize(("X", "value", "count"), [(WINE, 9999, 1), (WINE, -999, 70), (CANCER, -999, 500)])
def test_strays_within_variables_of_different_units_are_named(X, value, count, turn):
    X = turn(spoilt(X, value, count))
    (warning,) = warnings_of(X)
    text, i, j = re.search(r"(\S+) in row (\d+), column (\d+)", warning).groups()
    assert X[int(i), int(j)] == float(text) == value


@pytest.mark.parametrize(("value", "dtype"), [(99, "f8"), (-1234567.25, "f8"), (-999.9, "f4"), (1e30, "f4")])
@pytest.mark.parametrize("as_file", [False, True])
def test_the_cure_for_a_mark_gives_the_model_of_the_clean_data(value, dtype, as_file, tmp_path):
    X = spoilt(STARS, value, 9).astype(dtype)
    data = X
    if as_file:
        rows, cols = np.nonzero(~np.isnan(X))
        data = tmp_path / "ratings.csv"
        pd.DataFrame({"user": rows, "item": cols, "rating": X[rows, cols]}).to_csv(data, index=False)
    warning = warnings_of(data)[0]
    cured = rd.complete(data, 3, missing=float(re.search(r"missing=(\S+) \(", warning)[1]))
    assert not cured.report.warnings
    np.testing.assert_allclose(completed(cured), completed(rd.complete(np.where(abs(X) > 5, np.nan, X), 3)))


def test_mixed_units_under_a_plain_ridge_are_named_and_the_cure_works():
    whole, X, units = mixed_units()
    assert "standardize=True" in warnings_of(X, ridge=0.3)[0]
    cured = rd.complete(X, 2, ridge=0.3, standardize=True)
    assert not cured.report.warnings
    assert np.std((completed(cured) - whole) / units) < 0.25
