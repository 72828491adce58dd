"""Without a ridge: Algorithm 1, against a dense version of it and on the paper's problem."""

import numpy as np
import pytest

import r2rils_dist as rd
from benchmarks import planted
from tests.problems import completed, masked, relative_error


def dense_algorithm_1(X, U, V, iterations, scaled=False):
    (m, r), n = U.shape, len(V)
    rows, cols = np.nonzero(~np.isnan(X))

    def col_norm(A):
        return A / np.linalg.norm(A, axis=0)

    U, V, estimates = col_norm(U), col_norm(V), []
    for _ in range(iterations):
        system = np.zeros((len(rows), m + n, r))
        system[np.arange(len(rows)), rows], system[np.arange(len(rows)), m + cols] = V[cols], U[rows]
        system = system.reshape(len(rows), -1)
        lengths = np.linalg.norm(system, axis=0) if scaled else 1
        A, B = np.split(
            (np.linalg.pinv(system / lengths, rtol=1e-10) @ X[rows, cols] / lengths).reshape(-1, r), [m]
        )
        left, values, right = np.linalg.svd(U @ B.T + A @ V.T)
        estimates.append(left[:, :r] * values[:r] @ right[:r])
        U, V = col_norm(U + col_norm(A)), col_norm(V + col_norm(B))
    errors = [np.sqrt(np.nanmean((estimate - X) ** 2)) for estimate in estimates]
    return estimates[np.argmin(errors)], errors


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(45, 28), (28, 45)])
@pytest.mark.parametrize(("start", "scaled"), [("svd", False), ("given", False), ("given", True)])
def test_three_iterations_equal_the_dense_algorithm(tmp_path, shape, start, scaled):
    _, X = masked(shape, 3, 0.55, noise=0.05, seed=4)
    left, _, right = np.linalg.svd(np.nan_to_num(X))
    U, V = left[:, :3], right[:3].T
    if start == "given":
        U, V = (side + 0.1 * np.random.default_rng(0).standard_normal(side.shape) for side in (U, V))
    want, errors = dense_algorithm_1(X, U, V, 3, scaled)

    store = rd.ingest(X, tmp_path / "store", block_entries=200)
    init = "svd" if start == "svd" else (U, V)
    model = rd.complete(store, 3, ridge=0, init=init, max_iter=3, inner_tol=1e-13, scale_columns=scaled)
    assert relative_error(completed(model), want) < 1e-8
    np.testing.assert_allclose([step.train_rmse for step in model.report.history], errors, rtol=1e-8)
    assert model.report.train_rmse == pytest.approx(min(errors), rel=1e-8)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize(("oversampling", "options"), [(2.5, {"ridge": 0}), (4, {})])
def test_the_papers_problem_is_recovered_in_any_unit(oversampling, options, unit):
    problem = planted.uniform((1000, 1000), planted.CONDITION_10, oversampling, seed=11)
    model = rd.complete(problem.observed * unit, 5, **options)
    unseen = problem.observed.toarray() == 0
    assert relative_error(completed(model)[unseen] / unit, (problem.P @ problem.Q.T)[unseen]) < 1e-10
    assert model.report.converged
    assert model.report.ridge == 0


def test_a_random_start_recovers_and_depends_on_the_seed():
    whole, X = masked((80, 60), 2, 0.3)
    models = [rd.complete(X, 2, ridge=0, init="random", seed=seed) for seed in (1, 2)]
    assert all(relative_error(completed(model), whole) < 1e-10 for model in models)
    assert models[0].report.history[0].train_rmse != models[1].report.history[0].train_rmse


def test_a_full_matrix_gives_its_truncated_svd():
    X = np.random.default_rng(5).standard_normal((30, 12)) * 0.6 ** np.arange(12)
    left, values, right = np.linalg.svd(X)
    model = rd.complete(X, 3, ridge=0)
    assert relative_error(completed(model), left[:, :3] * values[:3] @ right[:3]) < 1e-4
    assert model.report.converged
