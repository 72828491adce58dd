import numpy as np
import pytest

import r2rils_dist as rd
from tests.problems import completed, hidden_error, hide, masked, ratings

PRIORS = pytest.mark.parametrize("options", [{}, {"prior": "ridge"}, {"ridge": 0}], ids=str)


@PRIORS
@pytest.mark.parametrize("shape", [(300, 100), (100, 300)])
def test_weights_cut_the_error_to_a_third_where_half_the_entries_are_ten_times_as_noisy(options, shape):
    rng, whole = np.random.default_rng(1), masked(shape, 3, 0)[0]
    noise = np.where(rng.random(shape) < 0.5, 0.05, 0.5)
    X = hide(whole + noise * rng.standard_normal(shape), 0.6)
    plain, weighted = (rd.complete(X, 3, clip=False, weights=w, **options) for w in (None, noise**-2))
    assert hidden_error(weighted, whole, X) < hidden_error(plain, whole, X) / 3
    if not options:  # the noise is that of an entry of the mean weight
        assert weighted.report.noise == pytest.approx(np.mean(noise**-2) ** -0.5, rel=0.1)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.7}], ids=str)
def test_only_the_ratios_of_the_weights_count(options):
    X = ratings(shape=(200, 80))[1]
    weights = np.random.default_rng(1).lognormal(size=X.shape)

    def fitted(weights):
        return completed(rd.complete(X, 3, weights=weights, **options))

    for factor in 1e-30, 7, 1e30:
        np.testing.assert_allclose(fitted(factor * weights), fitted(weights), atol=1e-3)
    np.testing.assert_allclose(fitted(np.full(X.shape, 3.0)), fitted(None), atol=1e-3)


def test_a_weight_of_zero_drops_the_entry():
    X = ratings(shape=(200, 80))[1]
    weights = np.random.default_rng(1).integers(0, 3, X.shape)
    spoilt, dropped = (rd.complete(np.where(weights, X, x), 3, weights=weights) for x in (99, np.nan))
    np.testing.assert_array_equal(completed(spoilt), completed(dropped))


def test_a_few_entries_that_hold_nearly_all_the_weight_are_warned_of():
    X = masked((120, 80), 2, 0.4, noise=0.3)[1]
    weights = 1 + 1e6 * np.eye(120, 80)
    with pytest.warns(rd.DataWarning, match="Cap the weights"):
        rd.complete(X, 2, weights=weights)
    assert not rd.complete(X, 2, weights=np.minimum(weights, 10)).report.warnings


@pytest.mark.parametrize("weight", [1e-4, 1e-7])
def test_junk_of_next_to_no_weight_is_as_good_as_left_out(weight):
    whole, X = ratings(shape=(500, 300))
    rng = np.random.default_rng(3)
    junk = rng.random(X.shape) < 0.3
    spoilt = np.where(junk & ~np.isnan(X), rng.uniform(np.nanmin(X), np.nanmax(X), X.shape), X)
    weighed = rd.complete(spoilt, 10, weights=np.where(junk, weight, 1.0))
    left_out = rd.complete(np.where(junk, np.nan, X), 10)
    errors = [np.sqrt(np.mean((completed(model) - whole) ** 2)) for model in (weighed, left_out)]
    assert errors[0] < 1.03 * errors[1]
    assert weighed.report.noise == pytest.approx(left_out.report.noise, rel=0.02)


def test_weights_that_are_far_apart_keep_the_learned_prior_and_its_error_bars():
    whole, X = ratings(shape=(500, 300))
    model = rd.complete(X, 10, weights=0.5 ** np.random.default_rng(4).uniform(0, 7, X.shape))
    assert model.report.prior == "learned"
    assert model.report.noise == pytest.approx(np.nanstd(X - whole), rel=0.1)
