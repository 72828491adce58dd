"""Error bars where the noise depends on the size of the prediction, or on the column."""

import numpy as np
import pytest
import scipy.io

import r2rils_dist as rd
from tests.problems import hide, masked
from tests.robust.strays import spoilt

pytestmark = pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning")


def coverage(model, whole, X, by=None):
    """Of the 90 % intervals on the hidden cells, in each fifth of the predictions or of ``by``."""
    i, j = np.nonzero(np.isnan(X) & ~np.isnan(whole))
    values, std = model.predict(i, j, return_std=True)
    inside = np.abs(values - whole[i, j]) < 1.645 * std
    return [
        fifth.mean() for fifth in np.array_split(inside[np.argsort(values if by is None else by[i, j])], 5)
    ]


HOLDS = pytest.approx([0.9] * 5, abs=0.05)


def counts(seed):
    rng = np.random.default_rng(seed)
    return rng.poisson(np.exp(3 + 0.6 * rng.normal(size=(400, 1)) + 0.6 * rng.normal(size=100))).astype(float)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])
def test_counts(turn, standardize):
    whole = turn(counts(0))
    X = hide(whole, 0.3)
    assert coverage(rd.complete(X, 3, standardize=standardize), whole, X) == HOLDS


def test_counts_with_strays():
    whole = counts(1)
    X = hide(spoilt(whole, 0.02, 10)[0], 0.3)
    assert coverage(rd.complete(X, 3), whole, X) == HOLDS


def test_noisy_columns_in_a_saved_model_and_in_a_warm_start(tmp_path):
    rng = np.random.default_rng(0)
    noise = np.tile(0.2 * np.exp(0.4 * rng.normal(size=40)), (800, 1))
    whole = masked(noise.shape, 2, 1)[0] + rng.normal(0, noise)
    X = hide(whole, 0.3)
    model = rd.complete(X, 2)
    model.save(tmp_path / "m")
    for each in model, rd.load_model(tmp_path / "m"), rd.complete(X, 2, init=model):
        assert coverage(each, whole, X, by=noise) == HOLDS
    assert np.isfinite(model.predict([0, -5], [-5, 0], return_std=True)[1]).all()


@pytest.mark.parametrize("seed", range(3))
def test_even_noise_leaves_the_bars_as_they_are(seed):
    model = rd.complete(masked((200, 45), 2, 0.7, noise=0.3, seed=seed, biases=True)[1], 2)
    assert model._predictor.noise_by_size is None


def test_the_metro(public_data):
    whole = scipy.io.loadmat(public_data / "hangzhou-metro.mat")["tensor"].reshape(80, -1).T.astype(float)
    whole[whole == 0] = np.nan
    X = hide(whole, 0.4)
    assert coverage(rd.complete(X, 15), whole, X) == HOLDS
