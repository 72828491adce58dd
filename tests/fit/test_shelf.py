"""Large arrays that a job keeps for later wait in a temporary folder, which changes no bit."""

import os

import dask
import numpy as np
import pytest

import r2rils_dist as rd
from r2rils_dist._engine import shelf
from r2rils_dist._folders.tall import in_pieces
from r2rils_dist._solver import product_svd
from tests.problems import completed, masked, ratings

pytestmark = pytest.mark.filterwarnings(
    "ignore::r2rils_dist.ConvergenceWarning", "ignore::r2rils_dist.DataWarning"
)

NOISY, (WHOLE, EXACT) = ratings()[1], masked((120, 90), 3, 0.5)
PAIR = tuple(np.random.default_rng(0).standard_normal((side, 3)) for side in EXACT.shape)
JOBS = {
    "learned": (NOISY, {"restarts": 1, "validation": ratings(seed=1)[1], "max_iter": 4}),
    "wide": (NOISY.T, {"max_iter": 4}),
    "ridge search": (NOISY, {"prior": "ridge", "max_iter": 3}),
    "collapsed": (EXACT, {}),
    "given start": (EXACT, {"ridge": 0, "init": PAIR}),
}


@pytest.fixture
def small_shelf(monkeypatch, tmp_path):
    def use():
        monkeypatch.setattr(shelf, "SHELF_BYTES", 1000)
        return dask.config.set({"temporary-directory": str(tmp_path / "scratch")})

    return use


@pytest.mark.parametrize("name", JOBS)
def test_a_job_has_the_same_bits_with_a_stop_and_leaves_no_files(small_shelf, tmp_path, name):
    data, options = JOBS[name]
    expected, shelved = rd.complete(data, 3, **options), []

    def last_but_one(step):
        shelved.extend(tmp_path.glob("scratch/*/rows-*"))
        return step.iteration == expected.report.iterations - 1

    with small_shelf():
        rd.complete(data, 3, checkpoint=tmp_path / "c", callback=last_but_one, **options)
        resumed = rd.complete(data, 3, checkpoint=tmp_path / "c", **options)
    assert shelved
    assert resumed.report.resumed_from == expected.report.iterations - 1
    assert not os.listdir(tmp_path / "scratch")
    np.testing.assert_array_equal(completed(resumed), completed(expected))


def test_a_stop_between_two_fits_returns_the_last_trial(small_shelf, monkeypatch):
    first_trial = rd.complete(NOISY, 3, max_iter=2, callback=lambda step: step.iteration == 2)

    def interrupt(*args):
        raise KeyboardInterrupt

    def arm(step):
        monkeypatch.setattr("r2rils_dist._solver.penalised.loop.Penalised.start", interrupt)

    with small_shelf():
        model = rd.complete(NOISY, 3, max_iter=2, callback=arm)
    assert model.report.stop_reason == "interrupted"
    np.testing.assert_array_equal(completed(model), completed(first_trial))


def test_a_folder_that_takes_nothing_costs_only_memory(small_shelf, tmp_path, caplog):
    expected = rd.complete(NOISY, 3, max_iter=2)
    (tmp_path / "scratch").touch()
    with small_shelf():
        np.testing.assert_array_equal(completed(rd.complete(NOISY, 3, max_iter=2)), completed(expected))
    assert "stays in memory" in caplog.text
    assert "--scratch" in caplog.text


@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
def test_the_svd_of_factors_in_pieces_is_that_of_their_product(monkeypatch, unit):
    monkeypatch.setattr(product_svd, "_LINES_AT_A_TIME", 16)
    P, Q = PAIR[0] * [1, 1e-9, 1e-4] * unit, PAIR[1] * unit
    lines = (product_svd.Lines(len(side), in_pieces(side, 500).__getitem__) for side in (P, Q))
    sizes, V = product_svd.product_svd(*lines)
    _, values, right = np.linalg.svd(P @ Q.T)
    np.testing.assert_allclose(sizes, values[:3] / np.sqrt(WHOLE.size), 1e-5)
    np.testing.assert_allclose(np.abs(right[:3] @ V), np.eye(3), atol=1e-5)
