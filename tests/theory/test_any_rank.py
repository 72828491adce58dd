"""The paper's two lemmas that hold at any rank and for any sample."""

import numpy as np
import pytest

from r2rils_dist._solver.exact.step_one import operator_at
from tests.problems import masked
from tests.theory.helpers import engine_for, iterates, solve_step_one


def subspaces(rank):
    rng = np.random.default_rng(rank)
    return rng.standard_normal((30, rank)), rng.standard_normal((16, rank))


@pytest.mark.parametrize(("rank", "share"), [(1, 1.0), (2, 0.6), (3, 0.7)])
def test_the_kernel_has_dimension_r_squared(rank, share):
    """Each row of A follows from B, so the reduced operator has the kernel of the whole one."""
    (U, V), (_, X) = subspaces(rank), masked((30, 16), rank, share)
    with engine_for(X, rank) as engine:
        operator = operator_at(engine, U, V)
        units = np.eye(V.size).reshape(-1, *V.shape)
        normal = np.array([operator.apply(0, unit).adjoint[:, :rank].ravel() for unit in units])
    values, vectors = np.linalg.eigh(normal)
    assert np.count_nonzero(values < 1e-10 * values[-1]) == rank**2
    for B in vectors.T[: rank**2].reshape(-1, *V.shape):
        np.testing.assert_allclose(V @ np.linalg.lstsq(V, B)[0], B, atol=1e-10)


def test_step_one_is_orthogonal_to_that_kernel():
    (U, V), (_, X) = subspaces(3), masked((30, 16), 3, 0.7, noise=0.1)
    A, B = solve_step_one(X, U, V)
    assert np.abs(U.T @ A).max() > 0.1
    np.testing.assert_allclose(U.T @ A, B.T @ V, atol=1e-10)


def test_at_a_fixed_point_the_estimate_has_rank_r_and_is_critical():
    _, X = masked((30, 16), 2, 0.7, noise=0.1)
    left, _, right = np.linalg.svd(np.nan_to_num(X))
    first, *_, last = iterates(X, left[:, :2], right[:2].T, 30)

    def estimate(U, V):
        A, B = solve_step_one(X, U, V)
        return U @ B.T + A @ V.T

    # The subspaces settle long before their columns do, which drift toward the singular vectors.
    left, _, right = np.linalg.svd(estimate(*last))
    (U, V), after = iterates(X, left[:, :2], right[:2].T, 1)
    np.testing.assert_allclose(np.vstack(after), np.vstack([U, V]), atol=1e-10)

    assert np.linalg.matrix_rank(estimate(*first), rtol=1e-9) == 4
    assert np.linalg.matrix_rank(estimate(U, V), rtol=1e-9) == 2
    gradient = np.nan_to_num(estimate(U, V) - X)
    assert np.linalg.norm(gradient) > 1
    assert max(np.abs(U.T @ gradient).max(), np.abs(gradient @ V).max()) < 1e-9
