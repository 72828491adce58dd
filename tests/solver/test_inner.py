"""The inner solve without a ridge, against dense least squares."""

import numpy as np
import pytest

from r2rils_dist._engine.exact_passes import packed_normal_matrix
from r2rils_dist._kernels.normal import unpack
from r2rils_dist._solver.exact import inner
from r2rils_dist._solver.exact.inner import Effort, InnerSolver, Pull
from r2rils_dist._solver.exact.step_one import operator_at, pad
from tests.problems import dense_operator, masked
from tests.theory.helpers import engine_for


@pytest.fixture
def never_factorise(monkeypatch):
    monkeypatch.setattr(inner, "may_factorise", lambda n, rank: False)


def bases(shape, rank):
    rng = np.random.default_rng(1)
    return (np.linalg.qr(rng.standard_normal((side, rank)))[0] for side in shape)


def sampled(banded):
    """Eight entries a row: at random, or in a run of neighbours."""
    rng = np.random.default_rng(0)
    X = np.full((600, 200), np.nan)
    for i, row in enumerate(X):
        row[np.arange(8) + i % 193 if banded else rng.choice(200, 8, replace=False)] = rng.standard_normal(8)
    return X


@pytest.mark.parametrize("rank", [1, 4, 9])
def test_the_normal_matrix_equals_the_dense_one(rank):
    (_, X), (U, V) = masked((40, 20), 2, 0.7), bases((40, 20), rank)
    X[0, 2:], X[1] = np.nan, np.nan
    K, _ = dense_operator(X, U, V)
    with engine_for(X, rank) as engine:
        dense = unpack(packed_normal_matrix(operator_at(engine, U, V)), 20, rank)
    np.testing.assert_allclose(np.triu(dense), np.triu(K.T @ K), atol=1e-10)


@pytest.mark.parametrize("factorised", [False, True])
def test_a_pulled_solve_equals_dense_least_squares(factorised, never_factorise):
    (_, X), (U, V) = masked((40, 20), 2, 0.5), bases((40, 20), 3)
    K, y = dense_operator(X, U, V)
    weights, centre = np.array([1e-3, 0.1, 2.0]), np.random.default_rng(2).standard_normal(V.shape)
    D = np.diag(np.tile(weights, 20))
    expected = np.linalg.solve(K.T @ K + D, K.T @ y + D @ centre.ravel()).reshape(V.shape)
    with engine_for(X, 3) as engine:
        solver = InnerSolver(operator_at(engine, U, V), Effort(factorised=factorised))
        B = solver.solve(1e-12, Pull(pad(weights[None])[0], pad(centre)))
    np.testing.assert_allclose(B[:, :3], expected, atol=1e-8)


def test_a_slow_solve_turns_to_the_factorisation_and_then_takes_few_passes():
    X, (U, V) = sampled(banded=True), bases((600, 200), 2)
    with engine_for(X, 2) as engine:
        first = InnerSolver(operator_at(engine, U, V), Effort())
        first.solve(1e-6)
        assert first.effort.factorised
        before = engine.passes
        second = InnerSolver(operator_at(engine, U, V), first.effort)
        B = second.solve(None)
        assert engine.passes - before <= 4
        left = second.operator.apply(1, -B).adjoint
    assert np.linalg.norm(left) < 1e-4 * np.linalg.norm(second.first.adjoint)


@pytest.mark.parametrize("banded", [False, True])
def test_the_tolerance_tightens_only_where_lsqr_is_slow(banded, never_factorise):
    (U, V), effort = bases((600, 200), 2), Effort()
    with engine_for(sampled(banded), 2) as engine:
        for _ in range(12):
            solver = InnerSolver(operator_at(engine, U, V), effort)
            solver.solve(None)
            effort = solver.effort
    assert effort.tolerance < 5e-3 if banded else effort.tolerance == 1e-2


@pytest.mark.parametrize("factorised", [False, True])
def test_a_column_with_too_few_entries_gets_its_least_norm(factorised, never_factorise):
    (_, X), (U, V) = masked((40, 20), 2, 0.8), bases((40, 20), 3)
    X[0, 0], X[1:, 0] = 1.0, np.nan
    with engine_for(X, 3) as engine:
        B = InnerSolver(operator_at(engine, U, V), Effort(factorised=factorised)).solve(1e-10)
    K, y = dense_operator(X, U, V)
    np.testing.assert_allclose(K @ B[:, :3].ravel(), K @ np.linalg.lstsq(K, y, rcond=1e-10)[0], atol=1e-7)
    assert np.abs(B[0]).max() < 10 * np.abs(B[1:]).max()
