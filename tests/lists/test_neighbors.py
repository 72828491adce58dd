"""Fits with neighbours, from the option to the lists."""

import gc
import logging
import pickle
import threading

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._fit import lists
from r2rils_dist._neighbors import table
from r2rils_dist._runtime.control import job_control
from tests.lists.logs import as_dense, dense_scores, dense_similarities, local_tastes
from tests.problems import completed, interactions

SHAPES = pytest.mark.parametrize("shape", [(400, 150), (130, 160)], ids=["tall", "wide"])
GIVEN = {"ridge": 0.02, "zero_weight": 5}


def fit(data, rank=3, **options):
    return rd.complete(data, rank, feedback="implicit", **options)


def split(X, share=0.2):
    held = np.random.default_rng(5).random(X.shape) < share
    return X * ~held, np.where(held & (X > 0), 1, np.nan)


@SHAPES
def test_neighbors_are_chosen_where_they_win_and_the_lists_are_the_dense_ones(shape, tmp_path, caplog):
    caplog.set_level(logging.INFO, "r2rils_dist")
    X, test = split(local_tastes(shape, each=12))
    model = fit(X)
    assert model.report.neighbors
    without, with_them = model.report.blend_trials
    assert with_them.chosen
    assert f"neighbors ({with_them.ndcg / without.ndcg - 1:+.1%})" in caplog.text
    assert model.evaluate_ranking(test).ndcg > 1.1 * model.evaluate_ranking(test, neighbors=False).ndcg

    blend, P, Q = model._blend, model.row_factors.to_numpy(), model.col_factors.to_numpy()
    S = as_dense(blend.neighbors, blend.similarities, shape[1])
    np.testing.assert_allclose(S, dense_similarities(X), rtol=1e-5)
    scores = np.where(X > 0, -np.inf, dense_scores(blend, P, Q, X))
    found = model.recommend(k=5)
    np.testing.assert_allclose(found.score, -np.sort(-scores)[:, :5].ravel(), rtol=1e-4)
    np.testing.assert_allclose(found.score, scores[found.row, found.col], rtol=1e-4)
    model.save(tmp_path / "m")
    pd.testing.assert_frame_equal(rd.load_model(tmp_path / "m").recommend(k=5), found)


@pytest.mark.parametrize("shape", [(500, 700), (700, 500)], ids=["wide", "tall"])
def test_the_shortlists_score_as_the_whole_lists_do(shape, monkeypatch):
    """The search's figures, against lists over all columns from the same factors and held-out entries."""
    from sklearn.metrics import ndcg_score

    from r2rils_dist._fit.lists import search
    from r2rils_dist._neighbors import terms

    X, seen = local_tastes(shape, each=12), []
    monkeypatch.setattr(terms, "_RUN_NUMBERS", 600)  # the factors in several runs

    class Spied(search.Shortlists):
        def __init__(self, sample, sums, mixer, totals, factors, repeats):
            super().__init__(sample, sums, mixer, totals, factors, repeats)
            seen.extend([sample, mixer, *factors])

    monkeypatch.setattr(search, "Shortlists", Spied)
    model = fit(X, zero_weight=5)
    sample, mixer, P, Q = seen
    held = np.zeros(shape)
    held[sample.rows[sample.held.rows], sample.held.cols] = 1
    kept, terms = X - held, mixer.terms(model._blend.settings.new)
    blended = terms.factor_gain * (P @ Q.T) + terms.gain * ((kept * terms.source) @ dense_similarities(kept))
    held *= kept.any(axis=0)
    rows = held.any(axis=1)
    for trial, scores in zip(model.report.blend_trials, (P @ Q.T, blended), strict=True):
        exact = ndcg_score(held[rows], np.where(kept > 0, -9, scores)[rows], k=20)
        assert trial.ndcg == pytest.approx(exact, rel=0.01)


def test_neighbors_are_left_out_where_the_factors_know_all_unless_they_are_asked_for(caplog):
    caplog.set_level(logging.INFO, "r2rils_dist")
    X = interactions((600, 200))
    model = fit(X, 4)
    assert "neighbors are left out" in caplog.text
    assert (model.report.neighbors, model.report.blend) == (False, None)
    assert [trial.chosen for trial in model.report.blend_trials] == [True, False]
    forced, refused = fit(X, 4, neighbors=True), fit(X, 4, neighbors=False)
    assert forced.report.neighbors
    assert not refused.report.blend_trials
    for other in forced, refused:
        pd.testing.assert_frame_equal(other.recommend(neighbors=False), model.recommend())


def test_without_a_search_neighbors_come_only_when_asked_for_or_from_the_start():
    X = local_tastes()
    assert not fit(X, **GIVEN).report.neighbors
    assert fit(X, neighbors=True, **GIVEN).report.neighbors
    yesterday = fit(X[:400])
    today = fit(X, init=yesterday)
    assert (today.report.blend, today.report.blend_trials) == (yesterday.report.blend, ())
    S = as_dense(today._blend.neighbors, today._blend.similarities, X.shape[1])
    np.testing.assert_allclose(S, dense_similarities(X), rtol=1e-5)
    assert not fit(X, init=yesterday, neighbors=False).report.neighbors


def test_a_table_too_large_to_hold_gives_the_same_lists_also_once_saved_or_pickled(tmp_path, monkeypatch):
    X = local_tastes()
    expected = fit(X, neighbors=True, **GIVEN).recommend()
    monkeypatch.setattr(lists, "_MOST_TABLE_BYTES", 0)
    model = fit(X, neighbors=True, **GIVEN)
    gc.collect()
    assert not isinstance(model._blend.neighbors, np.ndarray)
    model.save(tmp_path / "m")
    pd.testing.assert_frame_equal(model.recommend(), expected, check_exact=True)
    pickled = pickle.dumps(model)
    del model
    gc.collect()
    for again in rd.load_model(tmp_path / "m"), pickle.loads(pickled):
        pd.testing.assert_frame_equal(again.recommend(), expected, check_exact=True)


def test_one_interaction_gives_a_folded_row_its_neighbors():
    model = fit(local_tastes()).fold_in(pd.DataFrame({"row": [9000], "col": [100]}))
    assert (abs(model.recommend(9000, k=6).col - 100) <= 16).all()


@pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning")
@pytest.mark.parametrize("X", [np.eye(600), np.ones((600, 1)), np.ones((1, 600)), np.ones((30, 30))])
def test_patterns_with_nothing_to_learn_give_finite_scores(X):
    model = fit(X, 1, neighbors=True)
    assert np.isfinite(model.recommend(k=3, exclude_rated=False).score).all()


@pytest.mark.filterwarnings("ignore:The fit was interrupted")
@pytest.mark.parametrize("stopped_table", [1, 2], ids=["in the search", "after the fit"])
def test_a_job_that_is_stopped_in_a_table_resumes_to_the_same_lists(stopped_table, tmp_path, monkeypatch):
    X, stop, ranges, tables = local_tastes(), threading.Event(), table._ranges, []
    whole = fit(X)

    def stopping(counts):
        tables.append(counts)
        if len(tables) == stopped_table:
            stop.set()
        return ranges(counts)

    monkeypatch.setattr(table, "_ranges", stopping)
    with job_control(stop):
        cut_short = fit(X, checkpoint=tmp_path / "c")
    assert (cut_short.report.stop_reason, cut_short.report.neighbors) == ("interrupted", False)
    resumed = fit(X, checkpoint=tmp_path / "c")
    assert len(tables) == 3  # only the one that was stopped is made twice
    assert resumed.report.blend_trials == whole.report.blend_trials
    pd.testing.assert_frame_equal(resumed.recommend(), whole.recommend(), check_exact=True)
    assert fit(X, init=cut_short).report.neighbors == (stopped_table == 2)


@pytest.mark.parametrize("shape", [(400, 190), (190, 400)], ids=["tall", "wide"])
def test_weights_are_confidences_so_an_old_taste_of_little_weight_gives_way(shape):
    old, (new, test) = local_tastes(shape, each=14, seed=1), split(local_tastes(shape, each=12))
    rows, cols = np.nonzero(old + new)
    log = pd.DataFrame({"user": rows, "item": cols, "w": np.where(new[rows, cols] > 0, 1, 0.01)})
    test[old > 0] = np.nan
    weighted, ignored, removed = (
        fit(data, 8, **options).evaluate_ranking(test).ndcg
        for data, options in [(log, {"weights": "w"}), (log[["user", "item"]], {}), (new, {})]
    )
    assert weighted > 0.9 * removed > 1.2 * ignored


def test_the_weights_of_a_repeated_pair_add_up():
    rows, cols = np.nonzero(interactions() == 1)
    log = pd.DataFrame({"user": rows, "item": cols, "w": np.random.default_rng(0).uniform(0.2, 2, len(rows))})
    parted = pd.concat([log[::2], *(log[1::2].assign(w=share * log.w) for share in (0.1, 0.9))])
    whole, summed = (fit(data, weights="w", tol=1e-6, **GIVEN) for data in (log, parted))
    np.testing.assert_allclose(completed(summed), completed(whole), atol=1e-2)
    folded = summed.fold_in(parted, weights="w")
    np.testing.assert_allclose(completed(folded), completed(summed), atol=2e-3)


def test_the_estimator_scores_the_same_lists():
    X, test = split(local_tastes(each=12))
    train, test = np.argwhere(X), np.argwhere(test == 1)
    estimator = rd.R2RILS(rank=3, feedback="implicit").fit(train, np.ones(len(train)))
    blended, plain = (
        estimator.model_.evaluate_ranking(tuple(test.T), neighbors=use).ndcg for use in (True, False)
    )
    assert estimator.score(test, np.ones(len(test))) == blended > plain
