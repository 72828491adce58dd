"""The search for a plain ridge, and for the rank under it."""

import numpy as np
import pytest

import r2rils_dist as rd
from tests.problems import completed, masked, ratings, relative_error


@pytest.mark.parametrize(("noise", "rank"), [(0.1, 3), (0.6, 8), (3.0, 8)])
def test_the_chosen_ridge_is_as_good_as_the_best_of_a_grid(noise, rank):
    whole, X = masked((600, 200), 3, 0.2, noise=noise, biases=True)
    noisy = whole + noise * np.random.default_rng(9).standard_normal(whole.shape)

    def error(model):
        return np.sqrt(np.mean((completed(model) - noisy)[np.isnan(X)] ** 2))

    model = rd.complete(X, rank, prior="ridge")
    assert error(model) < 1.015 * min(
        error(rd.complete(X, rank, ridge=r)) for r in 0.0125 * 2.0 ** np.arange(9)
    )
    assert model.report.ridge == min(model.report.trials, key=lambda trial: trial.rmse).ridge


def test_the_final_fit_uses_all_entries():
    _, X = ratings()
    chosen = rd.complete(X, 3, prior="ridge", tol=1e-7)
    fixed = rd.complete(X, 3, ridge=chosen.report.ridge, tol=1e-7)
    np.testing.assert_allclose(completed(chosen), completed(fixed), atol=0.03)
    assert [step.stage for step in chosen.report.history][:: chosen.report.iterations - 1] == [
        "search",
        "fit",
    ]


@pytest.mark.parametrize("rank", [1, 3, 6])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_true_rank_is_found(rank, noise):
    _, X = masked((300, 200), rank, 0.3, noise=noise, seed=rank)
    model = rd.complete(X, "auto", prior="ridge")
    assert model.report.rank == rank
    assert noise or model.report.ridge == 0


@pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning")
def test_a_rank_above_the_true_one_still_completes_an_exact_matrix():
    whole, X = masked((150, 100), 2, 0.3)
    model = rd.complete(X, 5, prior="ridge")
    assert relative_error(completed(model), whole) < 1e-4
    assert model.report.rank == model.rank == 5


def test_a_tiny_exact_matrix_is_recovered():
    whole = np.outer([1.0, 2, 3, 4], [2.0, 1, 5])
    X = whole.copy()
    X[3, 2] = X[0, 1] = np.nan
    np.testing.assert_allclose(completed(rd.complete(X, 1, prior="ridge")), whole, rtol=1e-9)
