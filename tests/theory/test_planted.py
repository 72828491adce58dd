import numpy as np
import pytest

from benchmarks.planted import CONDITION_10, power_law, sample, uniform
from r2rils_dist import InputError


def test_the_uniform_model_has_the_spectrum_and_the_oversampling():
    problem = uniform((300, 200), CONDITION_10, 3.0, seed=1)
    X = problem.P @ problem.Q.T
    np.testing.assert_allclose(np.linalg.svd(X, compute_uv=False)[:6], [*CONDITION_10, 0], atol=1e-13)
    np.testing.assert_allclose(problem.values, X[problem.rows, problem.cols], atol=1e-15)
    assert len(problem.values) / (5 * 495) == pytest.approx(3.0, rel=0.04)


@pytest.mark.parametrize("entries", [10, 700, 1500, 1e9])
def test_every_row_and_column_has_enough_distinct_entries(entries):
    rows, cols = sample((90, 40), entries, 6, np.random.default_rng(0))
    assert np.bincount(rows, minlength=90).min() >= 6
    assert np.bincount(cols, minlength=40).min() >= 6
    assert (np.diff(rows * 40 + cols) > 0).all()


def test_each_entry_is_as_likely_as_any_other():
    rng, seen = np.random.default_rng(0), np.zeros((12, 10))
    for _ in range(1000):
        seen[sample((12, 10), 84, 1, rng)] += 1
    assert np.abs(seen - 700).max() < 4.5 * np.sqrt(1000 * 0.7 * 0.3)


def test_noise_changes_only_the_values():
    clean, noisy = (uniform((200, 200), [1, 1], 6.0, noise=noise, seed=2) for noise in (0, 0.25))
    np.testing.assert_array_equal(clean.cols, noisy.cols)
    assert np.std(noisy.values - clean.values) == pytest.approx(0.25, rel=0.05)


def test_power_law_rows_decay_at_the_given_rate():
    problem = power_law((400, 400), 5, 0.8, 20_000)
    for factor in (problem.P, problem.Q):
        slope = np.polyfit(np.log(np.arange(1, 401)), np.log(np.linalg.norm(factor, axis=1)), 1)[0]
        assert slope == pytest.approx(-0.8, abs=0.05)


@pytest.mark.parametrize("size", [1.0, 1e-6, 1e-12])
def test_errors_equal_their_dense_definitions_even_when_tiny(size):
    problem = uniform((60, 50), [3, 1], 4.0)
    change = size * np.random.default_rng(0).standard_normal(problem.P.shape)
    X, error = problem.P @ problem.Q.T, change @ problem.Q.T
    unseen = np.ones(X.shape, bool)
    unseen[problem.rows, problem.cols] = False
    estimate = (problem.P + change, problem.Q)
    expected = np.sqrt(np.mean(error[unseen] ** 2) / np.mean(X**2))
    assert problem.rel_rmse(estimate) == pytest.approx(expected, rel=1e-3, abs=0)
    assert problem.rel_error(estimate) == pytest.approx(np.sqrt(np.sum(error**2) / 10), rel=1e-3, abs=0)


def test_a_matrix_too_large_to_form_is_drawn_and_measured():
    problem = uniform((100_000, 100_000), [1.0], 9.0)
    assert problem.rel_rmse((1.5 * problem.P, problem.Q)) == pytest.approx(0.5, rel=1e-3)


def test_impossible_requests_are_refused():
    with pytest.raises(InputError, match="rank from 1 to 3"):
        power_law((10, 3), 4, 0.5, 20)
    full = uniform((4, 4), [1.0], 100)
    with pytest.raises(InputError, match="Every entry is observed"):
        full.rel_rmse((full.P, full.Q))
