"""The robust loss against its formula: in the kernel, and at the result of a fit."""

import numpy as np
import pytest
from scipy import sparse

import r2rils_dist as rd
from r2rils_dist._kernels import layout
from r2rils_dist._kernels.entries import Entries
from r2rils_dist._model.lines import lanes_at
from r2rils_dist._solver.terms.objective import IterateStats
from r2rils_dist._solver.terms.robust import RobustLoss
from tests.problems import masked
from tests.robust.strays import spoilt

pytestmark = pytest.mark.filterwarnings(
    "ignore::r2rils_dist.DataWarning", "ignore::r2rils_dist.ConvergenceWarning"
)


@pytest.mark.parametrize("weighted", [False, True])
def test_working_values_and_the_loss_under_any_threshold(weighted):
    rng = np.random.default_rng(0)
    X = sparse.random_array((50, 30), density=0.3, format="csr", rng=rng, data_sampler=rng.standard_cauchy)
    i, j = X.tocoo().coords
    R, C = (layout.padded(rng.normal(0, 0.5, (lines, 4)), 8, np.float32) for lines in X.shape)
    masks = layout.padded(np.array([[1, 1, 1, 0], [0, 0, 0, 1], [0, 0, 0, 1]]), 8, np.float32)
    w = rng.uniform(0.1, 2, X.nnz).astype(np.float32)
    entries = Entries(
        X.indptr.astype(np.int64), j.astype(np.uint16), X.data.astype(np.float32), w[: X.nnz * weighted]
    )
    predicted = np.einsum("ek,ek->e", R[i, :3], C[j, :3]) + R[i, 3] + C[j, 3]
    r = entries.values.astype(float) - predicted

    working, histogram = RobustLoss(4.0, 4.0).working_entries(entries, R, C, masks)
    assert working.values == pytest.approx(predicted + np.minimum(1, 4 / r**2) * r, abs=1e-5)
    stats = IterateStats._make([histogram if name == "loss_sums" else None for name in IterateStats._fields])
    for limit in 0.25, 4.0, 48.0:
        losses = np.where(r**2 < limit, r**2, limit * (1 + np.log(r**2 / limit)))
        expected = losses @ (w if weighted else np.ones(X.nnz))
        assert RobustLoss(4.0, limit).value(stats) == pytest.approx(expected, rel=1e-4)


def gradients(model, X, weights, threshold):
    """For each side, the objective's gradient against that of its penalty alone."""
    predictor = model._predictor
    objective, sides = predictor.objective, (predictor, predictor.transposed())
    Z = [lanes_at(side, np.arange(len(side.row_ids))) for side in sides]
    W = weights * ~np.isnan(X) / objective.weight_unit
    targets = np.nan_to_num(X - objective.shift) / objective.scale
    residuals = targets - Z[0][:, :-1] @ Z[1][:, :-1].T - Z[0][:, -1:] - Z[1][:, -1]
    pulls = W * residuals * np.minimum(1, threshold**2 / residuals**2)
    for side, own, other, pull, mass in zip(
        sides, Z, Z[::-1], (pulls, pulls.T), (W.sum(1), W.sum(0)), strict=True
    ):
        prior = side.objective.rows
        of_penalty = prior.penalties(mass) * own
        if prior.coefficients is not None:
            (centre,) = prior.coefficients
            of_penalty -= prior.penalty[2] * centre
        of_loss = -pull @ np.column_stack([other[:, :-1], np.ones(len(other))])
        yield np.linalg.norm(of_loss + of_penalty) / np.linalg.norm(of_penalty)


@pytest.mark.parametrize("options", [{"ridge": 0.5}, {"ridge": 0.1}, {}], ids=str)
@pytest.mark.parametrize(("shape", "weighted"), [((120, 40), False), ((40, 120), True)])
def test_the_gradient_vanishes_at_the_result(options, shape, weighted):
    X = spoilt(masked(shape, 2, 0.6, noise=0.4, biases=True)[1], 0.04, 8)[0]
    weights = np.random.default_rng(0).choice([0.5, 2.0], shape) if weighted else np.ones(shape)
    options = options | ({"weights": weights} if weighted else {})
    model = rd.complete(X, 2, loss="robust", standardize=False, tol=1e-7, max_iter=120, **options)
    threshold = model._objective.threshold
    if "ridge" not in options:
        assert threshold * model._objective.scale == pytest.approx(2.5 * 0.4, rel=0.2)
    assert max(gradients(model, X, weights, threshold)) < 0.01
    assert min(gradients(model, X, weights, np.inf)) > 1  # that of the squared loss
