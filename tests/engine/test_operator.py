"""The blockwise operator and LSQR over it, against a dense matrix and SciPy."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse.linalg

import r2rils_dist as rd
from r2rils_dist._engine.engine import Engine
from r2rils_dist._engine.operator import Operator, Product
from r2rils_dist._engine.sizes import Needs
from r2rils_dist._engine.view import View
from r2rils_dist._engine.work import Pass, RowOperand
from r2rils_dist._kernels import layout
from r2rils_dist._kernels.sweep import Linearisation
from r2rils_dist._solver.lsqr import lsqr
from tests.problems import dense_operator, masked

RANK = 3


def pad(array):
    return layout.padded(np.asarray(array, float), 8, np.float64)


@pytest.fixture(params=["threads", "cluster"])
def problem(request, tmp_path):
    _, X = masked((60, 25), RANK, 0.45, noise=0.1)
    X[7, 2:] = np.nan
    rng = np.random.default_rng(1)
    U, V = rng.standard_normal((60, RANK)), rng.standard_normal((25, RANK))
    matrix = rd.ingest(X, tmp_path / "store", block_entries=120)._matrix
    assert len(matrix.loaders) > 3
    client = request.getfixturevalue("client") if request.param == "cluster" else None
    with closing(Engine(matrix, client)) as engine:
        engine.plan_for(View(np.dtype(np.float64)), Needs.of_algorithm_one(RANK))
        at = Linearisation(pad(V), RANK, pad(np.zeros((1, RANK))), pad(np.zeros((RANK, RANK))))
        yield Operator(engine, pad(U), at), *dense_operator(X, U, V)


def test_a_pass_equals_the_dense_products(problem):
    operator, K, y = problem
    z = np.random.default_rng(2).standard_normal((25, RANK))
    w = 0.3 * y + K @ z.ravel()
    product = operator.apply(0.3, pad(z), blocks=True)
    assert product.norm2 == pytest.approx(w @ w, rel=1e-12)
    np.testing.assert_allclose(product.adjoint[:, :RANK].ravel(), K.T @ w, atol=1e-10)
    diagonal = np.einsum("jkjl->jkl", (K.T @ K).reshape(25, RANK, 25, RANK))
    np.testing.assert_allclose(product.blocks[:, :, :RANK], diagonal, atol=1e-10)


def test_the_adjoint_identity(problem):
    """⟨K a, w⟩ = ⟨a, Kᵀ w⟩, where the left side comes from norms alone."""
    operator = problem[0]
    a, z = (pad(side) for side in np.random.default_rng(3).standard_normal((2, 25, RANK)))
    plus, minus = (operator.apply(0.7, z + sign * a, adjoint=False).norm2 for sign in (1, -1))
    assert (plus - minus) / 4 == pytest.approx(np.vdot(a, operator.apply(0.7, z).adjoint), rel=1e-10)


def test_lsqr_takes_scipys_steps_in_one_pass_each(problem):
    operator, K, y = problem
    zero = pad(np.zeros((25, RANK)))

    def apply(gamma, z, adjoint):
        return operator.apply(gamma, z, adjoint=adjoint)

    ours = lsqr(apply, zero, operator.apply(1, zero), lambda p: p, tol=0, max_steps=6)
    theirs = scipy.sparse.linalg.lsqr(K, y, atol=0, btol=0, iter_lim=6)
    np.testing.assert_allclose(ours.x[:, :RANK].ravel(), theirs[0], atol=1e-10)
    assert ours.residual == pytest.approx(theirs[3], rel=1e-10)
    assert operator.engine.passes == 7


@pytest.mark.parametrize("seed", range(5))
def test_preconditioned_lsqr_finds_the_least_squares_solution(seed):
    rng = np.random.default_rng(seed)
    K, y, x = rng.standard_normal((80, 20)) * np.logspace(0, 3, 20), rng.standard_normal(80), rng.random(20)

    def apply(gamma, z, adjoint=True):
        w = gamma * y + K @ z
        return Product(w @ w, K.T @ w)

    solution = lsqr(apply, x, apply(1, -x), lambda p: p / (K * K).sum(axis=0), tol=1e-14, max_steps=100)
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(K, y)[0], atol=1e-9)
    assert solution.steps < 40


def at_an_odd_address(array):
    moved = np.empty(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[:] = array
    return moved


def test_an_array_that_arrives_at_an_odd_address_changes_no_bit(tmp_path):
    def gram(block, rows):
        return (rows.T @ rows,)

    rows = np.random.default_rng(0).standard_normal((60, 8), np.float32)
    with closing(Engine(rd.ingest(masked((60, 25), RANK, 0.45)[1], tmp_path / "store")._matrix)) as engine:
        engine.plan_for(View(rows.dtype), Needs(RANK))
        (found,) = engine.run(Pass("gram", gram, (RowOperand(at_an_odd_address(rows)),))).sums
    np.testing.assert_array_equal(found, rows.T @ rows)
