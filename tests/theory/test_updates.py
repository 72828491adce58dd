"""The choices for Step II."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles

import r2rils_dist as rd
from benchmarks import planted
from r2rils_dist._solver.exact.updates import subspace, weight_at
from tests.problems import masked
from tests.theory.helpers import iterates

PROBLEM = planted.uniform((100, 80), [1.0] * 3, 5, seed=0)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("update", ["average", "subspace", "projection"])
def test_each_recovers_a_well_sampled_matrix_in_a_few_iterations(update, scaled):
    model = rd.complete(PROBLEM.observed, 3, ridge=0, update=update, scale_columns=scaled, safeguard=False)
    assert PROBLEM.rel_rmse(model) < 1e-12
    assert model.report.iterations <= 12


def test_the_naive_update_alternates_between_two_poor_estimates():
    whole, X = masked((100, 80), 3, 0.33)
    left, _, right = np.linalg.svd(np.nan_to_num(X))
    *_, (first, _), (second, _), (third, _) = iterates(X, left[:, :3], right[:3].T, 30, "naive")
    assert subspace_angles(first, third).max() < 0.1 * subspace_angles(first, second).max()
    assert subspace_angles(third, whole @ right[:3].T).max() > 0.05


def test_the_average_of_subspaces_is_half_way():
    U, A = np.random.default_rng(0).standard_normal((2, 20, 3))
    for end in (U, A):
        np.testing.assert_allclose(subspace_angles(subspace(U, A, 1), end), subspace_angles(U, A) / 2)


@pytest.mark.parametrize(
    ("update", "invariant"), [("subspace", True), ("projection", True), ("average", False)]
)
def test_only_the_alternatives_are_invariant_to_a_change_of_basis(update, invariant):
    rng, (_, X) = np.random.default_rng(1), masked((40, 30), 3, 0.6)
    U, V, turn = (np.linalg.qr(rng.standard_normal((side, 3)))[0] for side in (40, 30, 3))
    one, other = (iterates(X, U @ basis, V, 1, update)[-1][0] for basis in (np.eye(3), turn))
    assert (subspace_angles(one, other).max() < 1e-8) == invariant


def test_the_weight_is_raised_now_and_then_after_forty_iterations():
    assert {t: weight_at(t) for t in range(1, 54) if weight_at(t) != 1} == dict.fromkeys((45, 50), 1 + 2**0.5)
