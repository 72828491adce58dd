"""The one LSQR, on a dense operator, against SciPy's."""

import numpy as np
import pytest
import scipy.sparse.linalg

from r2rils_dist._engine.operator import Product
from r2rils_dist._solver.lsqr import first_step, lsqr

rng = np.random.default_rng(0)
K, Y, DIAGONAL = rng.standard_normal((40, 12)), rng.standard_normal(40), rng.uniform(10, 90, (4, 3))
# The eliminated unknown is linear in γ and z, as the rows' answer is.
OWN, COUPLING = rng.standard_normal(5), rng.standard_normal((5, 12))


def apply(gamma, z, adjoint=True):
    w = gamma * Y + K @ z.ravel()
    return Product(w @ w, (K.T @ w).reshape(4, 3) if adjoint else None, gamma * OWN + COUPLING @ z.ravel())


def mix(c, rows, d, others):
    return c * rows + d * others


def precondition(p):
    return p / DIAGONAL


def solved(steps):
    zero = np.zeros((4, 3))
    return lsqr(apply, zero, apply(1, zero), precondition, tol=0, max_steps=steps, mix=mix)


@pytest.mark.parametrize("steps", [1, 2, 5, 12])
def test_each_step_is_scipys_and_the_rows_follow(steps):
    roots = np.sqrt(DIAGONAL.ravel())
    x = scipy.sparse.linalg.lsqr(K / roots, Y, atol=0, btol=0, iter_lim=steps)[0] / roots
    solution = solved(steps)
    np.testing.assert_allclose(solution.x.ravel(), x, atol=1e-9)
    np.testing.assert_allclose(solution.rows, OWN - COUPLING @ x, atol=1e-9)
    assert solution.residual == pytest.approx(np.linalg.norm(Y - K @ x))


def test_the_line_search_is_the_first_step():
    x, rows = first_step(lambda v: apply(0, v, False), apply(1, np.zeros((4, 3))), precondition, mix)
    np.testing.assert_allclose(x, solved(1).x)
    np.testing.assert_allclose(rows, solved(1).rows)


def test_the_line_search_stays_at_a_solution():
    x, rows = first_step(lambda v: apply(0, v, False), Product(1.0, np.zeros((4, 3)), OWN), precondition, mix)
    assert not x.any()
    np.testing.assert_array_equal(rows, OWN)
