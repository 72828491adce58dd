"""Fits of a log with times."""

import dask
import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._engine.view import View
from r2rils_dist._fit.lists.holdout import holding_out, implicit_view, latest_entries
from r2rils_dist._neighbors import Blend, BlendSettings, Mix
from r2rils_dist._neighbors.interactions import Interactions, Tasks, totals_of
from tests.lists.logs import dense_scores, local_tastes, shop_log

SHAPES = pytest.mark.parametrize("shape", [(400, 150), (130, 300)], ids=["tall", "wide"])


def fit(log, rank=4, **options):
    return rd.complete(log, rank, feedback="implicit", time="when", **options)


def by_time(log):
    cut = log.when.quantile(0.9)
    return log[log.when <= cut], log.loc[log.when > cut, ["user", "item"]]


def stored(log, path):
    return rd.ingest(log, path, feedback="implicit", time="when", block_entries=1500)


def by_position(log, row_ids, col_ids):
    return log.assign(user=row_ids.get_indexer(log.user), item=col_ids.get_indexer(log.item))


def dense(log, values, shape):
    X = np.zeros(shape)
    np.add.at(X, (log.user, log.item), values)
    return X


@SHAPES
def test_a_trial_knows_nothing_of_the_latest_events(shape, tmp_path):
    log = shop_log(*shape)
    matrix = stored(log, tmp_path / "s")._matrix
    log = by_position(log, *(pd.Index(np.unique(log[side])) for side in ("user", "item")))
    view = implicit_view(View(np.dtype("f8"), transposed=matrix.transposed), matrix, graded=True)
    view = holding_out(view, matrix, latest_entries(matrix, None))
    early, cut = log[log.when <= view.cut.time], view.cut.time
    assert len(early) == pytest.approx(0.9 * len(log), abs=2)
    kept, held = np.zeros((2, *matrix.shape))
    for first, load in zip(matrix.row_starts.tolist(), matrix.loaders, strict=False):
        for X, part in zip((kept, held), view.apply(load(), first, 0, False), strict=True):
            X[first + np.repeat(np.arange(part.rows), np.diff(part.indptr)), part.indices] = part.weights
    kept, held = (X.T if matrix.transposed else X for X in (kept, held))
    counts = dense(early, 1, kept.shape)
    np.testing.assert_allclose(kept, np.where(counts > 0, 1 + np.log(np.maximum(counts, 1)), 0), rtol=1e-6)
    np.testing.assert_array_equal(held > 0, (dense(log, 1, kept.shape) > 0) & (counts == 0))

    totals = totals_of(Interactions(matrix, view), [0.03], Tasks())
    lately = dense(early, 0.5 ** ((cut - early.when) / (cut - log.when.min()) / 0.03), kept.shape)
    np.testing.assert_allclose(totals.lately[0.03], lately.sum(axis=0), rtol=1e-4)
    np.testing.assert_array_equal(totals.ever, counts.sum(axis=0))
    np.testing.assert_array_equal(totals.col_counts, np.count_nonzero(counts, axis=0))


def test_an_event_counts_by_the_later_events_of_its_row():
    blend = Blend(BlendSettings(Mix(memory=2.0), Mix()), (), demand=np.ones(1))
    times, counts = np.array([1.0, 7, 7, 3, 5]), np.array([2, 1, 1, 1])
    h = blend.history(np.array([0, 3, 3, 4]), np.array([1, 0.5, 1, 1]), times, counts)
    np.testing.assert_allclose(h, [[0.5**1.5 + 1, 2], [0.5, 0.5], [0.5, 1], [1, 1]], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*are training entries")
@SHAPES
def test_the_lists_follow_demand_and_history_and_are_the_dense_ones(shape):
    train, test = by_time(shop_log(*shape))
    model = fit(train, neighbors=True)
    assert set(model.report.blend) == {"new", "repeats"}
    for new in True, False:
        with_time, without = (
            model.evaluate_ranking(test, exclude_rated=new, neighbors=use) for use in (None, False)
        )
        assert with_time.ndcg > max(1.3 * without.ndcg, with_time.popular_now.ndcg)

    P, Q = model.row_factors, model.col_factors
    log, blend = by_position(train, P.index, Q.index), model._blend
    later = log.groupby("user").when.rank(method="min", ascending=False) - 1
    for repeats, mix in zip((False, True), blend.settings, strict=True):
        H = dense(log, 0.5 ** (later / (mix.memory or np.inf)), (len(P), len(Q)))
        scores = dense_scores(blend, P.to_numpy(), Q.to_numpy(), H, repeats)
        best = -np.sort(np.where((H > 0) & (not repeats), np.inf, -scores))[:, :5]
        np.testing.assert_allclose(
            model.recommend(k=5, exclude_rated=not repeats).score, best.ravel(), rtol=1e-3
        )
    ages = (log.when.max() - log.when) / np.ptp(log.when)
    lately = np.bincount(log.item, 0.5 ** (ages / blend.settings.new.half_life))
    with pytest.warns(UserWarning, match="row"):
        assert list(model.recommend([-5] * 20, k=3).col[:3]) == list(Q.index[np.argsort(-lately)[:3]])


def test_times_that_mean_nothing_switch_the_trends_off():
    mix = fit(shop_log(fashion=False)).report.blend["new"]
    assert mix["trend"] == 0
    assert mix["fresh"] <= 0.1


def test_times_without_neighbors_without_a_search_and_from_a_start():
    log = shop_log()
    model = fit(log, neighbors=False)
    assert not model.report.neighbors
    assert model.report.blend["new"]["trend"] + model.report.blend["new"]["fresh"] > 0
    assert fit(log, init=model).report.blend == model.report.blend
    assert fit(log, ridge=0.02, zero_weight=5).report.blend["repeats"]["own"] > 0
    assert rd.complete(log[["user", "item"]], 4, feedback="implicit", init=model).report.blend is None


@pytest.mark.parametrize("when", [lambda log: 5, lambda log: log.user, lambda log: log.user // 399])
def test_times_that_leave_nothing_to_test_on_still_give_lists(when):
    log = shop_log()
    assert np.isfinite(fit(log.assign(when=when(log))).recommend(k=3).score).sum() == 1200


def test_a_log_of_sessions_that_never_span_the_cut_still_finds_its_neighbors():
    user, item = np.nonzero(local_tastes())
    report = fit(pd.DataFrame({"user": user, "item": item, "when": user})).report
    assert report.neighbors
    assert report.blend["new"]["trend"] > 0


@SHAPES
def test_workers_that_keep_the_rows_give_the_same_lists(shape, tmp_path, client):
    store = stored(shop_log(*shape), tmp_path / "s")
    options = {"feedback": "implicit", "neighbors": True, "zero_weight": 5, "tol": 0.1}
    here = rd.complete(store, 4, **options)
    with dask.config.set({"r2rils.rows": "workers"}):
        there = rd.complete(store, 4, client=client, **options)
    assert there.report.blend_trials == here.report.blend_trials
    pd.testing.assert_frame_equal(there.recommend(), here.recommend(), check_exact=True)
