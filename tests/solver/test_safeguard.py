"""The parts of the safeguard. ``tests/test_recovery.py`` has it at work."""

import math

import numpy as np
import pytest

from benchmarks import planted
from r2rils_dist._engine.exact_passes import ColumnBeliefs, mean_squares, row_moments
from r2rils_dist._engine.work import RowOperand
from r2rils_dist._kernels.packed import inverses
from r2rils_dist._solver.exact.inner import Effort
from r2rils_dist._solver.exact.stopping import stopping_rule
from r2rils_dist._solver.safeguard.damped import FIRST_DAMPING, damped_step
from r2rils_dist._solver.safeguard.headway import Headway
from r2rils_dist._solver.safeguard.variational import first_beliefs, sweeps
from r2rils_dist._solver.tangent import low_rank
from tests.problems import masked
from tests.theory.helpers import engine_for


@pytest.mark.parametrize("rank", [1, 5, 9])
def test_row_posteriors_equal_their_numpy_twin(rank):
    rng, (_, X) = np.random.default_rng(0), masked((30, 14), 2, 0.5)
    X[3] = np.nan
    Q, roots = rng.standard_normal((14, rank)), 0.3 * rng.standard_normal((14, rank, rank))
    S, prior, noise = roots @ roots.transpose(0, 2, 1), rng.random(rank) + 0.1, 0.4
    weights, col_scales, row_scales = rng.random(14), 1 + rng.random(14), 1 + rng.random(30)
    with engine_for(X, rank) as engine:
        columns = ColumnBeliefs(Q, S, weights, col_scales)
        found = row_moments(engine, columns, RowOperand(row_scales), prior, noise, means=True)

    W, X = ~np.isnan(X), np.nan_to_num(X) / np.outer(row_scales, col_scales)
    QQ = Q[:, :, None] * Q[:, None] + S
    inverted = np.linalg.inv(np.einsum("ij,jkl->ikl", W * weights, QQ) + np.diag(prior))
    P = np.einsum("ikl,il->ik", inverted, X * weights @ Q)
    PP = P[:, :, None] * P[:, None] + noise * inverted
    squares = X**2 - 2 * X * (P @ Q.T) + np.einsum("ikl,jkl->ij", PP, QQ)
    expected = (X.T @ P, (W * squares).sum(axis=0), W.sum(axis=0), PP.mean(axis=0), P)
    for one, other in zip(found[1:], expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-11)
    grams = np.einsum("ij,ikl->jkl", W, PP) + weights[:, None, None] * np.eye(rank)
    np.testing.assert_allclose(inverses(found.grams, weights, rank), np.linalg.inv(grams), atol=1e-11)


def test_mean_squares_equal_their_numpy_twin():
    _, X = masked((30, 14), 2, 0.5)
    X[3], X[4], given = np.nan, 0 * X[4], np.arange(1.0, 15)
    with engine_for(X, 2) as engine:
        rows, cols = mean_squares(engine, given)
    filled = np.delete(X, [3, 4], axis=0) ** 2
    expected = np.nanmean(filled / given, axis=1)
    np.testing.assert_allclose(rows, np.insert(expected, 3, [0, 0]))
    np.testing.assert_allclose(cols, np.nanmean(filled / expected[:, None], axis=0))


def test_variational_bayes_finds_the_noise_and_leaves_spare_components_asleep():
    _, X = masked((200, 150), 2, 0.3, noise=0.1)
    with engine_for(X, 4) as engine:
        beliefs = first_beliefs(engine, np.random.default_rng(0).standard_normal((150, 4)), 1.0)
        for _ in range(6):
            beliefs, estimate = sweeps(engine, beliefs, 1.0)
    assert math.sqrt(beliefs.noise) == pytest.approx(0.1, rel=0.05)
    components = np.linalg.norm(estimate.P, axis=0) / math.sqrt(X.size)
    assert components[1] > 0.5 > 0.03 > components[2]


def test_a_column_that_has_run_away_is_brought_back():
    problem = planted.uniform((2000, 100), [3.0, 2.0, 1.0], 1.5)
    with engine_for(problem.observed, 3) as engine:
        beliefs = first_beliefs(engine, problem.Q, 1.0)
        for _ in range(2):
            beliefs, _ = sweeps(engine, beliefs, 1.2)
        beliefs.columns.Q[7, 2] = 1000
        for _ in range(8):
            beliefs, estimate = sweeps(engine, beliefs, 1.2)
    assert problem.rel_error(tuple(estimate)) < 1e-2


@pytest.mark.parametrize("shrinkage", [0.0, 1.5, 5.0])
def test_damped_steps_on_a_full_matrix_reach_its_soft_thresholded_svd(shrinkage):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((side, 5)))[0] for side in (20, 12))
    values = np.array([12.0, 8.0, 3.0, 1.0, 0.5])
    estimate = low_rank(rng.standard_normal((20, 3)), rng.standard_normal((12, 3)))
    damping, effort = FIRST_DAMPING, Effort()
    with engine_for(U * values @ V.T, 3) as engine:
        for _ in range(60):
            estimate, _, damping, effort = damped_step(
                engine, estimate, shrinkage, damping, effort, None, 1e-15
            )
    expected = U[:, :3] * np.maximum(values[:3] - shrinkage, 0) @ V[:, :3].T
    np.testing.assert_allclose(estimate.P @ estimate.Q.T, expected, atol=1e-2 if shrinkage > 3 else 1e-5)


@pytest.mark.parametrize(
    ("error", "step", "inner_steps", "least", "most"),
    [
        pytest.param(lambda t: 0.8**t, lambda t: 1.0, 20, 0, 3, id="error falls"),
        pytest.param(lambda t: 0.3, lambda t: 0.8**t, 20, 0, 3, id="step falls"),
        pytest.param(lambda t: 0.3 + t % 2 / 2, lambda t: 1.0, 20, 29, 29, id="cycles"),
        pytest.param(lambda t: 0.3, lambda t: 1.0, 100, 116, 116, id="stalls at great cost"),
        pytest.param(lambda t: 999 * 0.8**t, lambda t: 0.8**t, 20, 150, 150, id="stays worse than zeros"),
        pytest.param(lambda t: 2.0**t, lambda t: 1.0, 20, math.inf, math.inf, id="blows up"),
        pytest.param(lambda t: math.nan, lambda t: math.nan, 20, math.inf, math.inf, id="is not a number"),
    ],
)
def test_headway_counts_iterations_without_progress(error, step, inner_steps, least, most):
    headway = Headway()
    for t in range(30):
        headway = headway.after(error(t), step(t), inner_steps)
    assert least <= headway.idle <= most


@pytest.mark.parametrize(
    ("error", "last_error", "step", "reason"),
    [
        (1e-15, 1e-9, 1e-9, "exact_fit"),
        (1e-13, 1e-10, 1e-10, None),
        (1e-13, 1.1e-13, 0.1, "exact_fit"),
        (0.1, 0.2, 1e-14, "small_step"),
        (0.1, 0.1 + 1e-12, 1e-5, "small_change"),
        (0.1, 0.1 + 1e-8, 1e-5, None),
        (math.nan, 0.1, math.nan, "diverged"),
    ],
)
def test_the_stopping_rules(error, last_error, step, reason):
    assert stopping_rule(error, last_error, step, None) == reason
