"""Fits of data with stray values, and what their models do."""

import logging
import pickle

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._cli import main
from r2rils_dist._solver import adaptive_rank
from tests.problems import (
    completed,
    described_ratings,
    hidden_error,
    hide,
    masked,
    mixed_units,
    relative_error,
)
from tests.robust.strays import cells, marked, spoilt

pytestmark = pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning", "error::RuntimeWarning")
TURNS = pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])

WHOLE, CLEAN = masked((150, 45), 2, 0.7, noise=0.1, biases=True)
SPOILT, WRONG = spoilt(CLEAN, 0.03, 6)
EXACT_WHOLE, EXACT = masked((120, 90), 2, 0.4)
EXACT, EXACT_WRONG = spoilt(EXACT, 0.02, 3)


@pytest.fixture(scope="module")
def clean():
    return rd.complete(CLEAN, 2)


@pytest.fixture(scope="module")
def model():
    return rd.complete(SPOILT, 2)


def test_clean_data_pays_no_further_fit(clean):
    squared = rd.complete(CLEAN, 2, loss="squared")
    assert (clean.report.loss, clean.report.passes) == ("squared", squared.report.passes)
    assert np.array_equal(completed(clean), completed(squared))


@TURNS
def test_strays_cost_next_to_nothing(clean, turn, caplog):
    with caplog.at_level(logging.INFO):
        robust, squared = (rd.complete(turn(SPOILT), 2, loss=loss) for loss in ("auto", "squared"))
    errors = [hidden_error(each, turn(WHOLE), turn(CLEAN)) for each in (robust, squared)]
    assert errors[0] < 1.1 * hidden_error(clean, WHOLE, CLEAN) < errors[1] / 3
    assert (robust.report.loss, robust.report.effective_rank) == ("robust", 2)
    share = float(caplog.text.split("took weight from ")[1].split()[0]) / 100
    assert WRONG.sum() / np.isfinite(CLEAN).sum() < share < 0.05


@pytest.mark.parametrize(("mark", "share"), [(-9999, 0.0003), (-9999, 0.1), (9.97e36, 0.01)])
def test_a_marker_is_named_and_sets_no_range(clean, mark, share):
    X = np.where(spoilt(CLEAN, share, 1, seed=1)[1], mark, CLEAN)
    with pytest.warns(rd.DataWarning, match="missing="):
        model = rd.complete(X, 2)
    assert hidden_error(model, WHOLE, CLEAN) < 1.2 * hidden_error(clean, WHOLE, CLEAN)
    assert model._predictor.values[2:] == pytest.approx((np.nanmin(CLEAN), np.nanmax(CLEAN)), abs=0.5)
    assert np.isfinite(model.report.train_rmse)


@TURNS
def test_a_marker_sets_no_column_scale(turn):
    whole, X, units = mixed_units()
    marked_X = np.where(spoilt(X, 0.02, 1)[1], -9.9e9, X)
    errors = []
    for data in X, marked_X:
        model = rd.complete(turn(data), 2)
        errors.append(np.sqrt(np.mean(((turn(completed(model)) - whole) / units)[np.isnan(X)] ** 2)))
    found = model._objective.cols.units or model._objective.rows.units
    assert (found.low > np.nanmin(X, axis=0) - units).all()
    assert errors[1] < 1.1 * errors[0]


def test_large_rows_are_not_taken_for_strays():
    rng = np.random.default_rng(0)
    whole = masked((200, 60), 2, 1)[0] * np.exp(rng.normal(size=(200, 1)))
    X = spoilt(hide(whole + rng.normal(0, 0.05, whole.shape), 0.4), 0.02, 5)[0]
    assert hidden_error(rd.complete(X, 2, loss="robust", clip=False), whole, X) < 0.03


@pytest.mark.parametrize("kind", ["rare events", "rain", "five stars"])
def test_values_beside_a_pile_are_not_strays_but_a_marker_is(kind):
    rng = np.random.default_rng(0)
    level = masked((200, 45), 2, 1)[0] + rng.normal(size=(200, 45))
    whole = {
        "rare events": 1.0 * (level > 2),
        "rain": np.maximum(level - 0.5, 0) ** 2,
        "five stars": np.where(level < -2, 1, (5.5 + 0.7 * level).round().clip(1, 5)),
    }[kind]
    X = hide(whole, 0.3)
    clean, with_marks = (rd.complete(data, 2) for data in (X, np.where(spoilt(X, 0.01, 1)[1], -9999, X)))
    assert (clean.report.loss, with_marks.report.loss) == ("squared", "robust")
    assert hidden_error(with_marks, whole, X) < 1.1 * hidden_error(clean, whole, X)


def test_with_weights_and_features():
    whole, X, tables = described_ratings()
    rng = np.random.default_rng(0)
    junk = rng.random(X.shape) < 0.3
    options = tables | {"weights": np.where(junk, 1e-4, 1)}
    X = X + junk * rng.normal(0, 3, X.shape)
    clean, robust = (rd.complete(data, 2, **options) for data in (X, spoilt(X, 0.03, 10)[0]))
    assert (clean.report.loss, robust.report.loss) == ("squared", "robust")
    assert hidden_error(robust, whole, X) < 1.15 * hidden_error(clean, whole, X)


def test_a_given_ridge_is_squared_unless_asked_and_a_searched_one_is_not():
    losses = [
        rd.complete(SPOILT, 2, **options).report.loss
        for options in ({"ridge": 0.5}, {"ridge": 0.5, "loss": "robust"}, {"prior": "ridge"})
    ]
    assert losses == ["squared", "robust", "robust"]


@pytest.mark.parametrize("ridge", [1, 0.01])
def test_a_penalty_that_is_too_strong_does_not_make_strays_of_large_lines(ridge):
    whole, X = masked((150, 45), 2, 0.5, noise=0.1, biases=True, seed=2)
    robust = rd.complete(spoilt(X, 0.03, 6)[0], 2, ridge=ridge, loss="robust")
    assert hidden_error(robust, whole, X) < 1.2 * hidden_error(rd.complete(X, 2, ridge=ridge), whole, X)


def test_a_row_folds_in_as_it_was_fitted(model):
    i, j = np.nonzero(~np.isnan(SPOILT))
    folded = model.fold_in((i + 1000, j, SPOILT[i, j]))
    assert folded.predict(i + 1000, j) == pytest.approx(model.predict(i, j), abs=0.01)


def test_the_imputer_resists_strays_in_new_rows():
    imputer = rd.R2RILSImputer(rank=2, clip=False).fit(SPOILT[:100])
    gaps = np.isnan(CLEAN[100:])
    assert np.abs(imputer.transform(SPOILT[100:]) - WHOLE[100:])[gaps].max() < 0.25


def test_a_saved_model_and_a_warm_start_keep_the_loss(model, tmp_path):
    model.save(tmp_path / "m")
    row = ([999] * 45, np.arange(45), np.where(np.arange(45) == 3, 50, WHOLE[0]))
    expected = model.fold_in(row).predict(999, np.arange(45))
    for again in rd.load_model(tmp_path / "m"), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(again.fold_in(row).predict(999, np.arange(45)), expected)
    warm = rd.complete(SPOILT, 2, init=model)
    assert warm.report.loss == "robust"
    assert completed(warm) == pytest.approx(completed(model), abs=0.05)


def test_a_warm_start_notices_new_strays(clean):
    warm = rd.complete(SPOILT, 2, init=clean)
    assert hidden_error(warm, WHOLE, CLEAN) < 1.2 * hidden_error(clean, WHOLE, CLEAN)


def test_outliers_are_the_strays_with_the_worst_first(model, clean, tmp_path):
    found = model.outliers(SPOILT)
    assert list(found) == ["row", "col", "value", "prediction"]
    assert cells(found[: WRONG.sum()]) == marked(WRONG)
    assert len(found) <= WRONG.sum() + 2
    values, std = model.predict(found["row"], found["col"], return_std=True)
    assert np.array_equal(found["prediction"], values)
    assert (np.diff(np.abs(found["value"] - values) / std) <= 0).all()
    store = rd.ingest(SPOILT, tmp_path / "s", block_entries=300)
    pd.testing.assert_frame_equal(model.outliers(store, limit=5), found[:5])
    assert len(clean.outliers(CLEAN)) <= 2
    assert cells(rd.complete(SPOILT, 2, ridge=0.3).outliers(SPOILT)) <= marked(WRONG)


def test_outliers_keep_ids_and_refuse_what_has_no_meaning(model):
    entries = pd.DataFrame({"row": [3, 3, 999], "col": [4, 5, 4], "value": [WHOLE[3, 4], 77.0, 77.0]})
    assert cells(model.outliers(entries)) == {(3, 5)}
    for options in {"threshold": "4"}, {"threshold": -1}, {"limit": 0}:
        with pytest.raises(rd.InputError, match=next(iter(options))):
            model.outliers(entries, **options)


@pytest.mark.parametrize("options", [{"loss": "robust"}, {"loss": "robust", "ridge": 0}, {}], ids=str)
@TURNS
def test_an_exact_matrix_is_recovered_despite_wrong_entries(options, turn):
    X = turn(EXACT)
    model = rd.complete(X, 2, **options)
    assert (model.report.ridge, model.report.stop_reason, model.report.warnings) == (0, "exact_fit", ())
    assert relative_error(completed(model), turn(EXACT_WHOLE)) < 1e-12
    assert cells(model.outliers(X)) == marked(turn(EXACT_WRONG))
    i, j = np.nonzero(~np.isnan(X))
    folded = model.fold_in((i + 1000, j, X[i, j])).predict(i + 1000, j)
    assert np.mean(np.abs(folded - turn(EXACT_WHOLE)[i, j]) < 1e-8) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("size", ["large", "gaussian", "any"])
def test_recovery_at_an_oversampling_of_five(size):
    whole, X = masked((1000, 1000), 5, 5 * 5 * 1995 / 1e6, seed=len(size))
    rng = np.random.default_rng(1)
    errors = {"large": 10, "gaussian": rng.normal(size=X.shape), "any": 10 ** rng.uniform(-6, 6, X.shape)}
    model = rd.complete(X + (rng.random(X.shape) < 0.02) * errors[size], 5, loss="robust")
    assert relative_error(completed(model), whole) < 1e-9


JOBS = {
    "learned": (SPOILT, {"max_iter": 4}),
    "standardised, wide": (spoilt(mixed_units()[1], 0.02, 5)[0].T, {"loss": "robust", "max_iter": 3}),
    "exact": (EXACT, {"loss": "robust", "ridge": 0}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
@pytest.mark.parametrize("name", JOBS)
def test_the_bits_are_the_same_on_a_cluster_and_resumed(tmp_path, client, name):
    X, options = JOBS[name]
    store = rd.ingest(X, tmp_path / "s", block_entries=2000)
    unbroken = rd.complete(store, 2, client=False, **options)

    def interrupt(step):
        if step.iteration % max(unbroken.report.iterations // 6, 1) == 0:
            raise KeyboardInterrupt

    for _ in range(5):
        rd.complete(store, 2, client=False, checkpoint=tmp_path / "c", callback=interrupt, **options)
    resumed = rd.complete(store, 2, client=False, checkpoint=tmp_path / "c", **options)
    assert resumed.report.resumed_from > unbroken.report.iterations / 2
    for other in resumed, rd.complete(store, 2, client=client, **options):
        assert other.report.loss == "robust"
        assert np.array_equal(completed(other), completed(unbroken))
        pd.testing.assert_frame_equal(other.outliers(store), unbroken.outliers(store), check_exact=True)


def test_drug_responses(public_data):
    table = pd.read_csv(public_data / "gdsc" / "ic50.csv", index_col=0).iloc[:, 2:].to_numpy()
    train = hide(spoilt(table, 0.05, 5)[0], 0.1)
    i, j = np.nonzero(np.isnan(train) & ~np.isnan(table))
    clean, robust = (rd.complete(X, 20).predict(i, j) - table[i, j] for X in (hide(table, 0.1), train))
    assert np.sqrt(np.mean(robust**2) / np.mean(clean**2)) < 1.05


def test_the_commands(tmp_path):
    i, j = np.nonzero(~np.isnan(SPOILT))
    data, fitted, out = (str(tmp_path / name) for name in ("data.csv", "model", "out.csv"))
    pd.DataFrame({"row": i, "col": j, "value": SPOILT[i, j]}).to_csv(data, index=False)
    assert main(["fit", data, "--rank=2", "--ridge=0.05", "--loss=robust", f"--out={fitted}"]) == 0
    assert main(["outliers", fitted, data, "--deviations=10", f"--out={out}"]) == 0
    assert cells(pd.read_csv(out)) == marked(WRONG)


@pytest.mark.slow
def test_a_fit_that_widens(monkeypatch):
    monkeypatch.setattr(adaptive_rank, "_SLIGHT_WORK", 0)
    whole, X = masked((500, 150), 10, 0.5, noise=0.2, biases=True)
    clean, robust = (rd.complete(data, 31) for data in (X, spoilt(X, 0.02, 8)[0]))
    assert (robust.report.loss, robust.report.effective_rank) == ("robust", 10)
    assert hidden_error(robust, whole, X) < 1.05 * hidden_error(clean, whole, X)


@pytest.mark.slow
def test_the_benchmark_runs(tmp_path):
    from benchmarks import robust

    strays, recovery = robust.main(["--tiny", f"--out={tmp_path}", "--cases", "strays", "recovery"])
    assert strays["auto"] < strays["squared"]
    assert recovery["within 1e-9"] == recovery["runs"]


def test_markers_among_short_columns(public_data):
    ratings = pd.read_csv(public_data / "ml-latest-small" / "ratings.csv").iloc[:, :3]
    rng = np.random.default_rng(0)
    test = rng.random(len(ratings)) < 0.1
    train = ratings.assign(rating=ratings["rating"].mask(rng.random(len(ratings)) < 0.05, -9999))[~test]
    model, clean = (rd.complete(data, 7) for data in (train, ratings[~test]))
    assert model._predictor.values[2:] == pytest.approx((0.5, 5))
    assert all(trial.ridge > 0 for trial in model.report.trials)
    assert model.evaluate(ratings[test]).rmse < 1.03 * clean.evaluate(ratings[test]).rmse
