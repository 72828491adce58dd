"""Section 4 of the paper: a fully observed matrix of rank one."""

import numpy as np
import pytest

from r2rils_dist._solver.exact.updates import average
from r2rils_dist._solver.tangent import col_norm
from tests.theory.helpers import iterates, solve_step_one

(u, e_u), (v, e_v) = (
    np.hsplit(np.linalg.qr(np.random.default_rng(side).standard_normal((side, 2)))[0], 2) for side in (30, 20)
)
X = 3.0 * u @ v.T
CONTRACTION = np.sqrt(1 - 1 / np.sqrt(2))


def guess(epsilon, delta):
    return np.sqrt(1 - epsilon**2) * u + epsilon * e_u, np.sqrt(1 - delta**2) * v + delta * e_v


def error(pair):
    return np.hypot(np.linalg.norm(pair[0] - u), np.linalg.norm(pair[1] - v))


def contraction(epsilon, delta):
    before, after = iterates(X, *guess(epsilon, delta), 1)
    return error(after) / error(before)


def test_step_one_has_the_closed_form_for_any_matrix_and_vectors():
    rng = np.random.default_rng(0)
    Y, p, q = rng.standard_normal((30, 20)), 2 * rng.standard_normal((30, 1)), rng.standard_normal((20, 1))
    a, b = solve_step_one(Y, p, q)
    shared = (p.T @ Y @ q) / (p.T @ p + q.T @ q)
    np.testing.assert_allclose(a, (Y @ q - shared * p) / (q.T @ q), atol=1e-11)
    np.testing.assert_allclose(b, (Y.T @ p - shared * q) / (p.T @ p), atol=1e-11)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.9999, 0.9999), (0.99, 0.2), (0.5, 0.7), (0.1, 0.3)])
def test_the_error_contracts_by_the_stated_factor_and_within_its_bound(epsilon, delta):
    def r(e):
        h = np.sqrt(1 + 2 * e**2 - 3 * e**4)
        return (1 + e**2 + h) / np.sqrt(2 * (1 + 3 * e**2 + h))

    stated = np.sqrt((2 - r(epsilon) - r(delta)) / (2 - np.sqrt(1 - epsilon**2) - np.sqrt(1 - delta**2)))
    measured = contraction(epsilon, delta)
    assert measured == pytest.approx(stated, rel=1e-8)
    assert measured <= CONTRACTION * max(epsilon, delta)


@pytest.mark.parametrize(("epsilon", "delta"), [(1e-2, 1e-2), (1e-2, 3e-3), (1e-3, 2e-3)])
def test_near_the_answer_the_factor_is_quadratic(epsilon, delta):
    stated = np.sqrt(epsilon**4 - epsilon**2 * delta**2 + delta**4)
    assert contraction(epsilon, delta) == pytest.approx(stated, rel=1e-3)


def test_the_optimal_weight_reaches_the_answer_at_once():
    p, q = guess(0.8, 0.6)
    a, b = solve_step_one(X, p, q)
    reached = [average(old, new, (old.T @ col_norm(new)).item()) for old, new in ((p, a), (q, b))]
    assert error(reached) < 1e-11


def test_any_other_solution_of_step_one_converges_only_linearly():
    p, q = guess(1e-3, 1e-3)
    a, b = solve_step_one(X, p, q)
    factors = [error((average(p, a + t * p, 1), average(q, b - t * q, 1))) / error((p, q)) for t in (0, 0.5)]
    assert factors[0] < 1e-5
    assert factors[1] > 0.1


def test_with_noise_the_error_falls_to_a_level_that_is_linear_in_it():
    noise = np.random.default_rng(1).standard_normal(X.shape) / np.sqrt(30)
    levels = np.array([1e-9, 1e-6, 1e-3])
    errors = np.array([error(iterates(X + eta * noise, *guess(0.9, 0.9), 8)[-1]) for eta in levels])
    np.testing.assert_allclose(errors / levels, errors[0] / levels[0], rtol=1e-2)
    assert (errors < 3 * levels / 3.0).all()  # the noise's spectral norm over σ; the theorem allows far more
