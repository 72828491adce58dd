"""With a ridge: the answer is a stationary point of the documented objective."""

import numpy as np
import pytest

import r2rils_dist as rd
from tests.problems import completed, masked, ratings, relative_error


def gradients(X, factors, ridge, biases, weights=1):
    """Of the objective, by each unknown, from the dense matrix."""
    f, W = factors, ~np.isnan(X) * weights
    W = W / W[W > 0].mean()
    errors = W * np.nan_to_num(X - f.mean - f.row_bias[:, None] - f.col_bias - f.P @ f.Q.T)
    spread = np.sqrt(np.cov(np.nan_to_num(X).ravel(), aweights=W.ravel(), ddof=0))
    row_penalty, col_penalty = (ridge * spread * np.sqrt(W.sum(axis).clip(1))[:, None] for axis in (1, 0))
    rows, cols = errors @ f.Q - row_penalty * f.P, errors.T @ f.P - col_penalty * f.Q
    if biases:
        rows = np.column_stack([rows, errors.sum(axis=1) - 5 * f.row_bias])
        cols = np.column_stack([cols, errors.sum(axis=0) - 5 * f.col_bias])
    return [np.linalg.norm(side) / np.linalg.norm(row_penalty * f.P) for side in (rows, cols)]


@pytest.mark.parametrize("shape", [(400, 120), (120, 400)])
@pytest.mark.parametrize(
    ("rank", "ridge", "biases", "weighted"),
    [
        (4, 0.6, True, False),
        (4, 0.6, False, False),
        (40, 0.6, True, False),  # far more lanes than a rough elimination takes steps
        (4, 0.6, True, True),
        (3, 0.05, False, True),  # an exact elimination
    ],
)
def test_the_answer_is_a_stationary_point(shape, rank, ridge, biases, weighted):
    _, X = ratings(shape=shape)
    weights = np.random.default_rng(1).lognormal(size=shape) if weighted else np.ones(shape)
    options = {"weights": weights} if weighted else {}
    model = rd.complete(X, rank, ridge=ridge, biases=biases, tol=1e-7, **options)
    by_rows, by_cols = gradients(X, model._factors, ridge, biases, weights)
    assert by_rows < 1e-4 * 0.6 / ridge
    assert by_cols < 1e-2
    squares = (completed(model) - X) ** 2
    seen = ~np.isnan(X)
    assert model.report.train_rmse**2 == pytest.approx(
        np.average(squares[seen], weights=weights[seen]), rel=2e-5
    )


def test_on_a_full_matrix_the_ridge_shrinks_the_singular_values():
    X = masked((50, 32), 3, 1.1, noise=0.3)[1]
    left, values, right = np.linalg.svd(X)
    shrunk = np.maximum(values[:5] - 0.8 * X.std() * (50 * 32) ** 0.25, 0)
    assert list(shrunk > 0) == [True, True, True, False, False]
    model = rd.complete(X, 5, ridge=0.8, biases=False, clip=False, tol=1e-7)
    assert relative_error(completed(model), left[:, :5] * shrunk @ right[:5]) < 2e-3


def test_a_crushing_ridge_leaves_the_biases():
    _, X = ratings()
    model = rd.complete(X, 3, ridge=1e6)
    assert np.abs(model._factors.P @ model._factors.Q.T).max() < 1e-4
    assert model.report.train_rmse < 0.9 * np.nanstd(X)


@pytest.mark.parametrize("init", ["svd", "random"])
def test_a_weak_ridge_finds_a_weak_component(init):
    rng = np.random.default_rng(2)
    whole = rng.standard_normal((300, 3)) * [1, 0.3, 0.02] @ rng.standard_normal((3, 200))
    X = np.where(rng.random(whole.shape) < 0.12, whole, np.nan)
    model = rd.complete(X, 3, ridge=1e-5, biases=False, clip=False, init=init)
    assert relative_error(completed(model), whole) < 1e-3


def test_biases_without_a_ridge():
    whole, X = masked((200, 150), 2, 0.5, biases=True)
    assert relative_error(completed(rd.complete(X, 2, ridge=0, biases=True)), whole) < 0.03
