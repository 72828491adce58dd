"""A job that is cut short anywhere, and resumed, ends with the bits of an unbroken one."""

import dask
import numpy as np
import pytest

import r2rils_dist as rd
from tests.problems import completed, masked, ratings

pytestmark = pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")

NOISY = ratings(shape=(150, 60))[1]
JOBS = {
    "search": (NOISY, {"rank": 3}),
    "search that ends at zero": (masked((90, 70), 2, 0.4)[1], {"rank": 2}),
    "weak ridge": (NOISY, {"rank": 2, "ridge": 0.01}),
    "restarts": (masked((50, 70), 2, 0.4, noise=0.1)[1], {"rank": 2, "ridge": 0, "restarts": 2}),
    "validation": (NOISY, {"rank": 6, "ridge": 0.1, "validation": ratings(1, (150, 60))[1]}),
}


def interrupt(step):
    raise KeyboardInterrupt


@pytest.mark.parametrize("name", JOBS)
def test_resuming_after_every_iteration_changes_nothing(tmp_path, name):
    X, options = JOBS[name]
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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rank": 2}, "rank was 3 and is now 2"),
        ({"ridge": "auto", "seed": 4}, "ridge was 1.0 and is now auto; seed was 0 and is now 4"),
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
