"""Implicit feedback, against dense computations."""

import numpy as np
import pytest
from sklearn.metrics import ndcg_score

import r2rils_dist as rd
from r2rils_dist._fit.kinds import implicit as scoring
from r2rils_dist._fit.lists import holdout
from r2rils_dist._kernels.entries import Entries
from r2rils_dist._kernels.holdout import hold_out
from tests.problems import completed, hide, interactions

SHAPES = pytest.mark.parametrize("shape", [(200, 90), (90, 200)], ids=["tall", "wide"])


@SHAPES
@pytest.mark.parametrize(("rank", "counts"), [(4, False), (4, True), (40, True)])
def test_the_answer_is_a_stationary_point(shape, rank, counts):
    X, ridge, zero_weight = interactions(shape, counts=counts), 0.03, 4.0
    model = rd.complete(X, rank, feedback="implicit", ridge=ridge, zero_weight=zero_weight, tol=1e-7)
    W, P, Q = np.nan_to_num(1 + np.log(X / np.nanmin(X))), model._factors.P, model._factors.Q
    m, n = (np.count_nonzero(W.sum(axis)) for axis in (1, 0))
    alpha = zero_weight * W.sum() / (m * n)
    forces = W * (1 - P @ Q.T) - alpha * P @ Q.T
    pulls = ridge * (W.sum(1) + alpha * n)[:, None] * P, ridge * (W.sum(0) + alpha * m)[:, None] * Q
    assert np.linalg.norm(forces @ Q - pulls[0]) < 1e-3 * np.linalg.norm(pulls[0])
    assert np.linalg.norm(forces.T @ P - pulls[1]) < 3e-2 * np.linalg.norm(pulls[1])
    assert not model.report.trials


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(1300, 280), (280, 1300)], ids=["tall", "wide"])
@pytest.mark.parametrize(("sample", "block_entries"), [(1.0, 10**6), (0.4, 9000)])
def test_a_trials_ndcg_is_that_of_scikit_learn(shape, sample, block_entries, tmp_path, monkeypatch):
    X = interactions(shape)
    store, ndcg, wanted = rd.ingest(X, tmp_path / "s", block_entries=block_entries), scoring.held_out_ndcg, []

    def beside_a_dense_one(problem, Z, weighted):
        view, turn = problem.view, np.transpose if shape[0] < shape[1] else np.asarray
        rows, cols = np.nonzero(turn(X) == 1)
        indptr = np.searchsorted(rows, np.arange(max(shape) + 1))
        entries = Entries(indptr, cols.astype(np.uint16), *np.ones((2, len(rows)), np.float32))
        kept, held = np.zeros((2, *turn(X).shape), bool)
        parts = hold_out(entries, 0, view.held_share, view.seed, view.held_rows, view.transposed)
        for dense, part in zip((kept, held), parts, strict=True):
            dense[np.repeat(np.arange(len(dense)), np.diff(part.indptr)), part.indices] = True
        scores, tested = turn(np.where(kept, -9, Z.rows.array() @ Z.cols.T)), turn(held).any(axis=1)
        assert 0.7 * sample < tested.mean() < 1.15 * sample
        wanted.append(ndcg_score(turn(held)[tested], scores[tested], k=20, ignore_ties=True))
        return ndcg(problem, Z)

    monkeypatch.setattr(scoring, "held_out_ndcg", beside_a_dense_one)
    monkeypatch.setattr(holdout, "_FEWEST_ROWS", sample * shape[0])
    monkeypatch.setattr(holdout, "_MOST_ROWS", sample * shape[0])
    trials = rd.complete(store, 3, feedback="implicit", zero_weight=5, max_iter=2).report.trials
    assert len(trials) >= 2
    assert [trial.ndcg for trial in trials] == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("shape", [(600, 200), (200, 600)], ids=["tall", "wide"])
def test_the_search_is_as_good_as_other_settings_and_beats_popularity(shape):
    X = interactions(shape)
    train = hide(X, 0.2)

    def ranking(**options):
        model = rd.complete(train, 7, feedback="implicit", **options)
        return model.evaluate_ranking(np.where(np.isnan(train), X, np.nan))

    searched = ranking()
    assert searched.ndcg > 1.5 * searched.popular.ndcg
    grid = [ranking(ridge=r, zero_weight=z).ndcg for r, z in [(0.003, 16), (0.03, 4), (0.1, 1)]]
    assert searched.ndcg > 0.97 * max(grid)


def test_an_automatic_rank_ranks_about_as_well_as_the_true_one():
    X = interactions((600, 200))
    train = hide(X, 0.2)
    found, true = (
        rd.complete(train, rank, feedback="implicit").evaluate_ranking(np.where(np.isnan(train), X, np.nan))
        for rank in ("auto", 4)
    )
    assert found.ndcg > 0.93 * true.ndcg


def test_a_log_with_repeats_and_a_matrix_of_counts_with_zeros_are_one_input():
    counts = np.nan_to_num(interactions((90, 60), counts=True)).astype(int)
    counts[:, 0], counts[0] = 1, 1  # so that the log names every line
    log = tuple(np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    one, other = (rd.complete(data, 3, feedback="implicit") for data in (log, counts))
    np.testing.assert_allclose(completed(one), completed(other), atol=1e-4)
