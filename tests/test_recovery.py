"""Hard problems without a ridge, through the public interface. ``benchmarks/paper`` has the statistics."""

import logging
import re

import numpy as np
import pytest

import r2rils_dist as rd
from benchmarks import planted
from benchmarks.paper import __main__ as paper
from benchmarks.paper import vision
from benchmarks.paper.als import als
from tests.problems import completed, masked, relative_error

SCARCE = planted.uniform((400, 400), planted.CONDITION_10, 1.5, seed=0)


def errors_of(model):
    return [step.train_rmse for step in model.report.history]


def banded(noise):
    """Points tracked through a few frames each, as in structure from motion."""
    rng = np.random.default_rng(0)
    whole = rng.standard_normal((300, 3)) * [10, 3, 1] @ rng.standard_normal((3, 60))
    seen = np.abs(np.arange(60) - np.linspace(0, 59, 300)[:, None]) < 5
    return whole, np.where(seen, whole + noise * rng.standard_normal(whole.shape), np.nan)


@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        pytest.param(planted.uniform((400, 400), planted.CONDITION_10, 2.0), 1e-13, id="oversampling 2"),
        pytest.param(SCARCE, 1e-10, id="oversampling 1.5"),
        pytest.param(planted.uniform((400, 400), np.logspace(5, 0, 5), 2.0), 1e-12, id="condition 1e5"),
        pytest.param(planted.power_law((300, 300), 5, 0.8, 3000 * np.log(300)), 1e-10, id="power law"),
    ],
)
def test_it_is_recovered_without_a_warning(problem, limit):
    model = rd.complete(problem.observed, 5, ridge=0)
    assert problem.rel_rmse(model) < limit
    assert (model.report.stop_reason, model.report.warnings) == ("exact_fit", ())


def test_the_error_is_linear_in_the_noise():
    problems = [planted.uniform((200, 200), [10, 3, 1], 3.0, noise=noise) for noise in (1e-10, 1e-4)]
    low, high = (problem.rel_rmse(rd.complete(problem.observed, 3, ridge=0)) for problem in problems)
    assert high / low == pytest.approx(1e6, rel=0.05)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_the_safeguard_leaves_a_healthy_run_alone(noise):
    _, X = masked((200, 150), 3, 0.15, noise=noise)
    guarded, plain = (rd.complete(X, 3, ridge=0, safeguard=on) for on in (True, False))
    assert errors_of(guarded) == errors_of(plain)
    np.testing.assert_array_equal(completed(guarded), completed(plain))


def test_the_safeguard_takes_over_a_cycling_run_unless_it_is_turned_off(caplog):
    whole, X = masked((100, 80), 3, 0.33)
    options = {"ridge": 0, "update": "naive", "max_iter": 100}
    with pytest.warns(rd.ConvergenceWarning):
        plain = rd.complete(X, 3, safeguard=False, **options)
    with caplog.at_level(logging.INFO, "r2rils_dist.solver"):
        guarded = rd.complete(X, 3, **options)
    assert "the safeguard takes over" in caplog.text
    assert errors_of(guarded)[:20] == errors_of(plain)[:20]
    assert relative_error(completed(guarded), whole) < 1e-12 < 1e-4 < relative_error(completed(plain), whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "most_passes"),
    [
        pytest.param(lambda: planted.tall((10_000, 500), np.geomspace(5, 1, 5), 1.3), 400, id="scarce"),
        pytest.param(
            lambda: planted.tall((10_000, 1000), np.logspace(5, 0, 5), 1.6), 600, id="ill-conditioned"
        ),
        pytest.param(lambda: planted.tall((5000, 500), np.ones(5), 2, alpha=0.8), 1000, id="coherent"),
    ],
)
def test_a_tall_matrix_on_which_algorithm_one_goes_astray_is_recovered_in_few_passes(draw, most_passes):
    problem = draw()
    model = rd.complete(problem.observed, 5, ridge=0, callback=lambda step: step.passes > most_passes)
    assert errors_of(model)[0] > np.std(problem.values)
    assert (model.report.stop_reason, model.report.warnings) == ("exact_fit", ())
    assert problem.rel_rmse(model) < 1e-9


def test_a_little_noise_leads_a_rescue_to_the_minimum_that_lies_by_the_truth():
    problem = planted.tall((5000, 400), np.geomspace(5, 1, 5), 1.5, noise=1e-3)
    found, best = (
        rd.complete(problem.observed, 5, ridge=0, init=at) for at in ("svd", (problem.P, problem.Q))
    )
    assert errors_of(found)[0] > np.std(problem.values)
    assert found.report.converged
    assert found.report.passes < 400
    assert problem.rel_rmse(found) == pytest.approx(problem.rel_rmse(best), rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
def test_a_fit_with_too_few_entries_says_that_it_has_stalled():
    problem = planted.tall((2000, 400), np.geomspace(5, 1, 5), 1.01, seed=1)
    with pytest.warns(rd.DataWarning) as caught:
        report = rd.complete(problem.observed, 5, ridge=0).report
    assert any("stalled" in str(w.message) and "only 1.01 entries" in str(w.message) for w in caught)
    assert (report.stop_reason, report.converged) == ("stalled", False)
    assert report.passes < 1000


def test_a_row_that_magnifies_the_noise_is_reported():
    rng = np.random.default_rng(0)
    P, Q = rng.standard_normal((80, 2)), rng.standard_normal((40, 2))
    Q[1] = Q[0] + [1e-4, -1e-4]
    X = P @ Q.T + 3e-3 * rng.standard_normal((80, 40))
    X[0, 2:], X[0, 1] = np.nan, X[0, 1] + 0.05
    with pytest.warns(rd.DataWarning, match="magnified in 1 row ") as caught:
        model = rd.complete(X, 2, ridge=0)
    assert model.report.converged
    ridge = float(re.search(r"ridge=(\S+)\.", str(caught[0].message))[1])
    cured = rd.complete(X, 2, ridge, biases=False, init=model, clip=False)
    before, after = (np.abs(completed(fit)[0] - Q @ P[0]).max() for fit in (model, cured))
    assert before > max(30 * np.nanstd(X), 3 * after)


def test_banded_sampling_reaches_the_minimum_that_lies_by_the_truth():
    whole, X = banded(noise=0.01)
    left, _, right = np.linalg.svd(whole, full_matrices=False)
    best = rd.complete(X, 3, ridge=0, init=(left[:, :3], right[:3].T)).report.train_rmse
    assert best < 0.01
    model = rd.complete(X, 3, ridge=0, init="random", restarts=10)
    assert model.report.train_rmse == pytest.approx(best, rel=1e-6)


def test_restarts_end_when_the_best_value_has_been_seen_twice():
    _, X = masked((60, 50), 2, 0.5, noise=0.1)
    none, one, ten = (rd.complete(X, 2, ridge=0, restarts=count).report.iterations for count in (0, 1, 10))
    assert none < one == ten


@pytest.fixture(scope="module")
def rescued(tmp_path_factory):
    """A fit of several blocks that goes through every phase of the safeguard, and its unbroken run."""
    _, X = masked((60, 40), 2, 0.5, noise=0.1)
    store = rd.ingest(X, tmp_path_factory.mktemp("rescued") / "store", block_entries=400)

    def fit(**options):
        return rd.complete(store, 2, ridge=0, update="naive", **options)

    model = fit()
    assert model.report.converged
    assert model.report.iterations > 45
    return fit, model


def test_a_rescue_resumes_from_its_checkpoints_to_the_same_bits(rescued, tmp_path):
    fit, unbroken = rescued
    for last in range(20, unbroken.report.iterations, 3):
        fit(checkpoint=tmp_path / "state", callback=lambda step, last=last: step.iteration == last)
    resumed = fit(checkpoint=tmp_path / "state")
    assert resumed.report.resumed_from == last
    assert errors_of(resumed) == errors_of(unbroken)
    np.testing.assert_array_equal(completed(resumed), completed(unbroken))


def test_a_rescue_on_workers_gives_the_same_bits(rescued, client):
    fit, local = rescued
    distributed = fit(client=client, callback=lambda step: step.iteration == 26)
    assert errors_of(distributed) == errors_of(local)[:26]


@pytest.mark.parametrize("side", [30, 300])  # factorised, and not
@pytest.mark.parametrize("links", [3, 8, 20])
def test_two_groups_that_fewer_than_r_squared_entries_link_are_undetermined(side, links, recwarn):
    rng = np.random.default_rng(0)
    whole, X = masked((2 * side, 2 * side), 3, 24 / side)
    X[:side, side:] = X[side:, :side] = np.nan
    rows, cols = rng.choice(side, links, replace=False), side + rng.choice(side, links, replace=False)
    X[rows, cols] = whole[rows, cols]
    model = rd.complete(X, 3, ridge=0)
    assert model.report.train_rmse < 1e-10
    warned = [w.category is rd.DataWarning and "other matrices of rank 3" in str(w.message) for w in recwarn]
    assert warned == [True] * (links < 9)
    assert (relative_error(completed(model), whole) < 1e-8) == (links >= 9)


def test_a_row_that_sees_only_copies_of_one_column_is_undetermined():
    whole, X = masked((60, 40), 2, 0.6)
    X[:, :4] = whole[:, [0]]
    X[7, 4:] = np.nan
    with pytest.warns(rd.DataWarning, match="other matrices of rank 2"):
        rd.complete(X, 2, ridge=0)


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
@pytest.mark.parametrize("noise", [0.0, 1e-4])
def test_a_rank_above_the_true_one_is_named(noise):
    whole, X = masked((120, 100), 2, 0.5, noise=noise)
    with pytest.warns(rd.DataWarning, match="only 2 of the 3 components.*Lower the rank to 2"):
        model = rd.complete(X, 3, ridge=0, max_iter=60)
    assert np.median(np.abs(completed(model) - whole)) < max(noise, 1e-12)


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
def test_an_answer_that_has_blown_up_between_the_entries_is_named():
    _, X = masked((80, 60), 3, 0.16, noise=1.0)
    with pytest.warns(rd.DataWarning) as caught:
        model = rd.complete(X, 3, ridge=0, max_iter=100)
    assert np.abs(completed(model)).max() > 1000
    assert any("times the size of the observed entries" in str(w.message) for w in caught)


@pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning")
@pytest.mark.parametrize("name", ["dino_trimmed", "face"])
def test_vision_sets_reach_their_best_known_values(public_data, name):
    rank, best = vision.BEST_KNOWN[name]
    model = rd.complete(vision.load(public_data, name), rank, ridge=0, init="random", restarts=2)
    assert model.report.train_rmse == pytest.approx(best, abs=vision.LAST_DIGIT)


def test_the_benchmarks_als_is_a_fair_opponent():
    problem = planted.uniform((100, 80), [2.0, 1.0], 5)
    assert problem.rel_rmse(als(problem.observed, 2)[0]) < 1e-12


def test_the_papers_experiments_run_tiny_and_resume(tmp_path):
    arguments = ["--tiny", "--out", str(tmp_path), "--data", str(tmp_path)]
    tables = paper.main(arguments)
    assert tables["targets"][0]["r2rils-dist"] == "1 of 1"
    assert tables["noise"][0]["slope"] == pytest.approx(1, abs=0.01)
    assert len(list(tmp_path.glob("*.png"))) == 7
    assert paper.main([*arguments, "--resume", "--only", "size"])["size"] == tables["size"]  # seconds too


def test_the_experiments_on_real_data_run_tiny(public_data, tmp_path):
    tables = paper.main(["--tiny", "--out", str(tmp_path), "--data", str(public_data), "--only", "vision"])
    assert tables["vision"][0]["median iterations"] > 10
    assert (tmp_path / "paper-vision.png").exists()
