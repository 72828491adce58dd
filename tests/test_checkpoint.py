"""A job that is cut short anywhere, and resumed, ends with the bits of an unbroken one."""

from contextlib import nullcontext

import dask
import numpy as np
import pytest

import r2rils_dist as rd
from tests.problems import (
    chosen_ratings,
    completed,
    described_ratings,
    interactions,
    masked,
    mixed_units,
    ratings,
)

pytestmark = pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning", "ignore:.*no entries")

NOISY, EXACT = ratings(shape=(150, 60))[1], masked((90, 70), 2, 0.4)[1]
_, DESCRIBED, FEATURES = described_ratings((60, 120))
JOBS = {
    "search": (NOISY, {"rank": 3, "prior": "ridge"}),
    "search that ends at zero": (EXACT, {"rank": 2, "prior": "ridge"}),
    "weak ridge": (NOISY, {"rank": 2, "ridge": 0.01}),
    "restarts": (masked((50, 70), 2, 0.4, noise=0.1)[1], {"rank": 2, "ridge": 0, "restarts": 2}),
    "validation": (NOISY, {"rank": 6, "ridge": 0.1, "validation": ratings(1, (150, 60))[1]}),
    "learned": (NOISY[:, :40], {"rank": 3}),
    "learned, with the pattern": (chosen_ratings((150, 60))[1], {"rank": 3, "restarts": 1}),
    "learned, with features": (DESCRIBED, {"rank": 2, **FEATURES}),
    "learned, standardised": (mixed_units((30, 45))[1], {"rank": 2, "validation": mixed_units((30, 45))[0]}),
    "learned, until the noise collapses": (EXACT, {"rank": 2}),
    "implicit": (interactions((70, 90), counts=True), {"rank": 3, "feedback": "implicit", "zero_weight": 5}),
}
SHORTENED = [
    "learned, with the pattern",
    "learned, with features",
    "learned, standardised",
    "implicit",
    "search",
]


def interrupt(step):
    raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_resuming_after_every_iteration_changes_nothing(tmp_path, name):
    X, options = JOBS[name]
    options = options | ({"max_iter": 3} if name in SHORTENED else {})
    unbroken = rd.complete(X, **options)
    for done in range(unbroken.report.iterations):
        report = rd.complete(X, checkpoint=tmp_path / "c", callback=interrupt, **options).report
        assert (report.stop_reason, report.resumed_from, report.iterations) == (
            "interrupted",
            done or None,
            done + 1,
        )
    resumed = rd.complete(X, checkpoint=tmp_path / "c", **options)
    np.testing.assert_array_equal(completed(resumed), completed(unbroken))
    if unbroken.report.prior == "learned":
        np.testing.assert_array_equal(
            *(m.predict([0, 9], [3, -1], return_std=True)[1] for m in (resumed, unbroken))
        )
    assert resumed.report.warnings == unbroken.report.warnings
    assert resumed.report.trials == unbroken.report.trials
    assert resumed.report.stop_reason == unbroken.report.stop_reason
    assert resumed.report.iterations == unbroken.report.iterations


def test_a_time_limit_allows_one_iteration_and_gives_a_usable_model(tmp_path):
    for iterations in (1, 2):
        with pytest.warns(rd.ConvergenceWarning, match="time limit"):
            model = rd.complete(NOISY, 3, ridge=1, time_limit=0, checkpoint=tmp_path / "c")
        assert (model.report.stop_reason, model.report.iterations) == ("time_limit", iterations)
        assert model.evaluate(NOISY).rmse < np.nanstd(NOISY)


def test_a_failing_callback_loses_no_work(tmp_path):
    with pytest.raises(ZeroDivisionError):
        rd.complete(NOISY, 3, checkpoint=tmp_path / "c", callback=lambda step: 1 / (3 - step.iteration))
    assert rd.complete(NOISY, 3, checkpoint=tmp_path / "c").report.resumed_from == 3


def test_a_fit_can_be_extended(tmp_path):
    rd.complete(NOISY, 3, ridge=1, max_iter=2, checkpoint=tmp_path / "c")
    extended = rd.complete(NOISY, 3, ridge=1, checkpoint=tmp_path / "c")
    assert extended.report.resumed_from == 2
    np.testing.assert_array_equal(completed(extended), completed(rd.complete(NOISY, 3, ridge=1)))


@pytest.mark.parametrize("name", ["search", "learned", "implicit", "restarts"])
def test_a_higher_max_iter_redoes_the_fits_that_the_old_limit_cut_short(tmp_path, name):
    X, options = JOBS[name]
    short = rd.complete(X, max_iter=2, checkpoint=tmp_path / "c", **options)
    extended, unbroken = (rd.complete(X, checkpoint=path, **options) for path in (tmp_path / "c", None))
    assert extended.report.resumed_from == short.report.iterations
    assert extended.report.trials == unbroken.report.trials
    np.testing.assert_array_equal(completed(extended), completed(unbroken))


@pytest.mark.parametrize("name", ["search", "learned, with features", "learned, standardised", "implicit"])
def test_a_finished_job_gives_its_model_and_its_warnings_again(tmp_path, name):
    X, options = JOBS[name]
    X = X.copy()
    X[5, 5] = 1e3 * np.nanmax(X)
    with pytest.warns() if name != "implicit" else nullcontext():
        first, again = (rd.complete(X, checkpoint=tmp_path / "c", **options) for _ in range(2))
    assert again.report.resumed_from == again.report.iterations == first.report.iterations
    assert again.report.warnings == first.report.warnings
    np.testing.assert_array_equal(completed(again), completed(first))
    np.testing.assert_array_equal(completed(again.fold_in(X[:3])), completed(first.fold_in(X[:3])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rank": 2}, "rank was 3 and is now 2"),
        ({"ridge": "auto", "seed": 4}, "ridge was 1.0 and is now auto; seed was 0 and is now 4"),
        ({"ridge": "auto", "prior": "learned"}, "prior was ridge and is now learned"),
        ({"standardize": True}, "standardize was False"),
        ({"col_features": FEATURES["row_features"]}, "col_features was none"),
        ({"weights": 1 + np.eye(150, 60)}, "data was 150 x 60"),
        ({"init": "random"}, "init was svd"),
        ({"data": NOISY + np.eye(150, 60)}, "data was 150 x 60"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_kept(tmp_path, change, message):
    options = {"data": NOISY, "rank": 3, "ridge": 1, "max_iter": 2, "checkpoint": tmp_path / "c"}
    rd.complete(**options)
    with pytest.raises(rd.InputError, match=message):
        rd.complete(**options | change)
    assert rd.complete(**options).report.resumed_from == 2


def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path):
    with dask.config.set({"r2rils.checkpoint-share": 1}):
        rd.complete(NOISY, 3, ridge=1, max_iter=4, checkpoint=tmp_path / "c")
    ledgers = [
        file for file in tmp_path.glob("c/*/ledger/**/*") if file.is_file() and file.name != "zarr.json"
    ]
    newest = max(ledgers, key=lambda file: file.stat().st_size)
    newest.write_bytes(newest.read_bytes()[:-9])
    resumed = rd.complete(NOISY, 3, ridge=1, checkpoint=tmp_path / "c")
    assert resumed.report.resumed_from == 3
    np.testing.assert_array_equal(completed(resumed), completed(rd.complete(NOISY, 3, ridge=1)))
