import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.metrics import mean_squared_error, r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import r2rils_dist as rd

pytestmark = pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")

FAST = {"ridge": 0.05, "max_iter": 15}
FOLDS = KFold(2, shuffle=True, random_state=0)


def low_rank(m, n, rank, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))


def with_holes(X, share=0.3):
    return np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)


@pytest.fixture(scope="module")
def pairs():
    rng = np.random.default_rng(2)
    X = np.column_stack(np.divmod(rng.permutation(80 * 50)[:3000], 50))
    return X, low_rank(80, 50, 3)[X[:, 0], X[:, 1]] + rng.normal(3, 0.1, len(X))


@pytest.fixture
def client(cluster):
    """The default client, as a user has it: the estimators take no other."""
    with Client(cluster) as default:
        yield default


@pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning")
@parametrize_with_checks([rd.R2RILS(2, ridge=1.0, max_iter=3), rd.R2RILSImputer(2, ridge=1.0, max_iter=3)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_regressor_with_no_options_is_complete(pairs):
    X, y = pairs
    regressor = rd.R2RILS(rank=3).fit(X[:2500], y[:2500])
    expected = rd.complete((*X[:2500].T, y[:2500]), 3).predict(*X[2500:].T)
    np.testing.assert_array_equal(regressor.predict(X[2500:]), expected)
    assert regressor.score(X[2500:], y[2500:]) > 0.98
    assert len(pickle.loads(pickle.dumps(regressor)).model_.recommend(0, 3)) == 3


def test_ids_of_a_frame_or_a_list_stay_exact(pairs):
    X, y = pairs
    frame = pd.DataFrame({"user": 2**62 + X[:, 0], "item": X[:, 1] + 0.5})
    expected = rd.R2RILS(3, **FAST).fit(X, y).predict(X)
    for data in (frame, [[int(i), f"00{j}"] for i, j in zip(frame.user, X[:, 1], strict=True)]):
        regressor = rd.R2RILS(3, **FAST).fit(data, y)
        assert regressor.model_.shape == (80, 50)
        np.testing.assert_allclose(regressor.predict(data), expected, atol=0.05)


def test_what_is_changed_or_ignored_is_warned_of(pairs):
    X, y = pairs
    with pytest.warns(rd.DataWarning, match="first two are taken"):
        rd.R2RILS(3, **FAST).fit(np.column_stack([X, y]), y)
    with pytest.warns(rd.DataWarning, match="the rank is 4, not 10"):
        assert rd.R2RILSImputer(**FAST).fit(with_holes(low_rank(50, 4, 1))).model_.rank == 4


def test_weights_silence_spoilt_samples_and_repeats_count_as_weights(pairs):
    X, y = pairs
    weights = np.where(np.arange(len(y)) % 3, 1, 1e-3)
    spoilt = np.where(weights < 1, y[::-1], y)
    assert rd.R2RILS(3, **FAST).fit(X, spoilt).score(X, y) < 0.9
    assert rd.R2RILS(3, **FAST).fit(X, spoilt, sample_weight=weights).score(X, y) > 0.97
    times = np.arange(len(y)) % 3
    weighted = rd.R2RILS(3, **FAST).fit(X, spoilt, sample_weight=times)
    repeated = rd.R2RILS(3, **FAST).fit(
        da.from_array(X.repeat(times, axis=0)), da.from_array(spoilt.repeat(times))
    )
    np.testing.assert_allclose(repeated.predict(X), weighted.predict(X), atol=1e-4)


def test_the_regressor_passes_on_feedback_and_features(pairs):
    X, y = pairs
    liked = X[y > 3.5]
    train, test = liked[:900], liked[900:]
    options = {"ridge": 0.01, "feedback": "implicit", "zero_weight": 3}
    options["col_features"] = pd.DataFrame({"x": np.cos(np.arange(52))})
    regressor = rd.R2RILS(3, **options).fit(np.vstack([train, train[:9]]), np.ones(909))
    expected = rd.complete(pd.DataFrame(np.vstack([train, train[:9]]), columns=["row", "col"]), 3, **options)
    assert regressor.model_.shape[1] == 52
    assert regressor.model_.recommend().equals(expected.recommend())
    assert (
        regressor.score(test, np.ones(len(test)))
        == expected.evaluate_ranking((*test.T, np.ones(len(test)))).ndcg
    )


def test_the_imputer_keeps_each_column_to_its_own_unit_and_range():
    from sklearn.datasets import load_wine

    truth = load_wine().data
    X = with_holes(truth, 0.2)
    imputer = rd.R2RILSImputer(3).fit(X)
    errors = ((imputer.transform(X) - truth) / truth.std(axis=0))[np.isnan(X)]
    assert np.sqrt(np.mean(errors**2)) < 0.85  # the columns' means give 1
    far = imputer.transform(X * 3)
    assert ((far >= np.nanmin(X, axis=0)) & (far <= np.nanmax(X, axis=0)))[np.isnan(X)].all()


def test_the_regressor_in_a_pipeline_under_a_search(pairs):
    X, y = pairs
    frame = pd.DataFrame({"when": 0.0, "item": [f"film{j}" for j in X[:, 1]], "user": X[:, 0]})
    ids = make_column_transformer(("passthrough", ["user", "item"]))
    search = GridSearchCV(make_pipeline(ids, rd.R2RILS(**FAST)), {"r2rils__rank": [1, 3]}, cv=FOLDS)
    assert search.fit(frame, y).best_params_ == {"r2rils__rank": 3}
    assert search.best_score_ > 0.95


def test_the_imputer_recovers_a_matrix_and_rows_that_it_has_not_seen():
    truth = low_rank(160, 40, 3)
    X = with_holes(truth)
    before = X.copy()
    imputer = rd.R2RILSImputer(rank=3)
    filled = np.vstack([imputer.fit_transform(X[:120]), imputer.transform(np.ma.masked_invalid(X[120:]))])
    np.testing.assert_allclose(filled, truth, atol=1e-8)
    np.testing.assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
    np.testing.assert_array_equal(X, before)
    np.testing.assert_allclose(
        imputer.transform(np.full((1, 40), np.nan))[0], truth[:120].mean(axis=0), atol=1e-8
    )


def test_the_imputer_fills_what_the_model_predicts():
    X = with_holes(low_rank(60, 20, 2) + 5)
    X[7], X[:, 4] = np.nan, np.nan
    with pytest.warns(rd.DataWarning):
        imputer = rd.R2RILSImputer(2, ridge=0.5).fit(X)
    i, j = np.nonzero(np.isnan(X))
    np.testing.assert_allclose(imputer.transform(X)[i, j], imputer.model_.predict(i, j), atol=1e-4)


def test_the_imputer_in_a_pipeline_with_frames():
    truth = low_rank(200, 12, 2) * np.logspace(0, 4, 12)
    frame = pd.DataFrame(with_holes(truth), np.arange(200) * 2).add_prefix("x").astype("Float64")
    pipeline = make_pipeline(StandardScaler(), rd.R2RILSImputer(2, **FAST), LinearRegression())
    pipeline.set_output(transform="pandas").fit(frame, truth[:, 0])
    filled = pipeline[:2].transform(frame)
    assert filled.columns.equals(frame.columns)
    assert filled.index.equals(frame.index)
    assert pipeline.score(frame, truth[:, 0]) > 0.98


@pytest.mark.parametrize("kind", ["array", "frame"])
def test_dask_ml_splits_and_scores_on_a_cluster(pairs, client, kind):
    from dask_ml import metrics
    from dask_ml.model_selection import train_test_split

    if kind == "array":
        X, y = da.from_array(pairs[0], (1000, 2)), da.from_array(pairs[1], 1000)
    else:
        frame = pd.DataFrame(
            {"user": pairs[0][:, 0], "item": [f"f{j}" for j in pairs[0][:, 1]], "y": pairs[1]}
        )
        lazy = dd.from_pandas(frame, npartitions=3)
        X, y = lazy[["user", "item"]], lazy["y"]
    X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.2, shuffle=True, random_state=0)
    regressor = rd.R2RILS(3, **FAST).fit(X_train, y_train)
    predicted = regressor.predict(X_test)
    assert type(predicted) is type(y_test)
    truth, found = y_test.compute(), predicted.compute()
    assert regressor.score(X_test, y_test) == pytest.approx(r2_score(truth, found))
    if kind == "frame":  # dask-ml's metrics take arrays only
        y_test, predicted = (series.to_dask_array(lengths=True) for series in (y_test, predicted))
    assert metrics.mean_squared_error(y_test, predicted) == pytest.approx(mean_squared_error(truth, found))
    assert metrics.mean_absolute_error(y_test, predicted) < 0.15


def test_dask_collections_chunked_differently_are_paired_by_position(pairs):
    X, y = pairs
    expected = rd.R2RILS(3, **FAST).fit(X, y).predict(X)
    frame = dd.from_pandas(pd.DataFrame(X), npartitions=3)
    for lazy_X, lazy_y in [(da.from_array(X, (700, 1)), da.from_array(y, 1100)), (frame, y)]:
        np.testing.assert_array_equal(rd.R2RILS(3, **FAST).fit(lazy_X, lazy_y).predict(X), expected)
    with pytest.raises(rd.InputError, match="2999"):
        rd.R2RILS(3).fit(frame, y[1:])


def test_dask_mls_search_fits_inside_every_worker_thread_at_once(pairs, client):
    from dask_ml.model_selection import GridSearchCV as DaskSearch

    X, y = pairs
    grid = {"rank": [1, 3], "ridge": [0.05, 3.0]}
    search = DaskSearch(rd.R2RILS(**FAST), grid, cv=FOLDS).fit(
        da.from_array(X, (1000, 2)), da.from_array(y, 1000)
    )
    local = GridSearchCV(rd.R2RILS(**FAST), grid, cv=FOLDS).fit(X, y)
    assert search.best_params_ == local.best_params_ == {"rank": 3, "ridge": 0.05}
    np.testing.assert_allclose(
        search.cv_results_["mean_test_score"], local.cv_results_["mean_test_score"], atol=1e-4
    )

    truth = low_rank(120, 12, 3)
    pipeline = make_pipeline(rd.R2RILSImputer(**FAST), LinearRegression())
    search = DaskSearch(pipeline, {"r2rilsimputer__rank": [1, 3]}, cv=FOLDS)
    assert search.fit(with_holes(truth), truth[:, 0]).best_params_ == {"r2rilsimputer__rank": 3}


def test_a_fit_of_a_dask_array_inside_every_worker_thread_does_not_deadlock(pairs, client):
    def fit(rank, X, y):
        lazy = da.from_array(X, (1000, 2)), da.from_array(y, 1000)
        return rd.R2RILS(rank, ridge=0.05, max_iter=15).fit(*lazy).score(*lazy)

    X, y = pairs
    futures = [client.submit(fit, 3, X, y, workers=[worker], pure=False) for worker in client.nthreads()]
    assert min(future.result(timeout=200) for future in futures) > 0.98


def test_parallel_post_fit_on_a_cluster(pairs, client):
    from dask_ml.wrappers import ParallelPostFit

    X, y = pairs
    regressor = ParallelPostFit(rd.R2RILS(3, **FAST), scoring="neg_mean_squared_error").fit(X, y)
    holes = with_holes(low_rank(90, 10, 2))
    imputer = ParallelPostFit(rd.R2RILSImputer(2, **FAST)).fit(holes)
    lazy = da.from_array(X, (700, 2))
    np.testing.assert_array_equal(regressor.predict(lazy).compute(), regressor.predict(X))
    assert -0.02 < regressor.score(lazy, da.from_array(y, 700)) < 0
    np.testing.assert_allclose(
        imputer.transform(da.from_array(holes, (40, 10))).compute(), imputer.transform(holes)
    )


def test_the_imputer_takes_dask_collections(client):
    X = with_holes(low_rank(90, 10, 2))
    expected = rd.R2RILSImputer(2, **FAST).fit_transform(X)
    frame = dd.from_pandas(pd.DataFrame(X).add_prefix("x"), npartitions=2)
    for lazy in (da.from_array(X, (40, 4)), frame):
        filled = rd.R2RILSImputer(2, **FAST).fit_transform(lazy)
        assert type(filled) is type(lazy)
        np.testing.assert_allclose(filled.compute(), expected, atol=1e-6)


def test_a_column_of_times_reaches_the_model():
    user, item = np.nonzero(np.random.default_rng(0).random((80, 40)) < 0.3)
    X = pd.DataFrame(
        {"user": user, "item": item, "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(item, "D")}
    )
    options = {"feedback": "implicit", "ridge": 0.01, "zero_weight": 5, "time": "day"}
    fitted = rd.R2RILS(3, **options).fit(X, np.ones(len(X)))
    pd.testing.assert_frame_equal(fitted.model_.recommend(0), rd.complete(X, 3, **options).recommend(0))
    assert fitted.model_.report.blend is not None
    with pytest.raises(rd.InputError, match="time='when' is no column of X"):
        fitted.set_params(time="when").fit(X, np.ones(len(X)))
