"""The benchmarks of the solver, at a size where they show only that they run and agree."""

import shutil
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from benchmarks import accuracy, kernel, lists, long_tail, plain, race, ranking, ranks, scale, startup
from benchmarks.tuning import Grid, tuned

pytestmark = pytest.mark.slow


@pytest.fixture
def tiny(tmp_path):
    return lambda benchmark, *words: benchmark.main(["--tiny", "--out", str(tmp_path), *words])


def needs(*modules):
    for module in modules:
        pytest.importorskip(module, reason="the peers come with the bench extra")
    if "pyspark" in modules and not shutil.which("java"):
        pytest.skip("Spark needs Java")


def test_the_race_without_peers(tiny, tmp_path):
    default, fixed = tiny(race, "--rank=3", "--peers")
    assert default["error"] == pytest.approx(fixed["error"], rel=0.03)
    assert (tmp_path / "race-3.png").stat().st_size > 1000


@pytest.mark.parametrize(("peer", "module"), [("cmfrec", "cmfrec"), ("libmf", "libmf"), ("spark", "pyspark")])
def test_a_peer_is_about_as_accurate_and_is_raced_to_its_error(tiny, peer, module):
    needs(module)
    theirs, ours, first, *_ = tiny(race, "--rank=3", "--peers", peer)
    assert theirs["error"] == pytest.approx(ours["error"], rel=0.2)
    assert first["error"] <= theirs["error"]
    assert first["ratio"] == theirs["seconds"] / first["seconds"]


def test_tuning_walks_to_the_best_settings_once(tmp_path):
    def loss_of(penalty, iterations):
        return 1 + abs(penalty - 7) + 1e-3 / iterations

    grids = {"penalty": Grid((1, 2, 4, 8, 16), 1), "iterations": Grid((1, 2, 4, 8), 8)}
    best = {"penalty": 8, "iterations": 1}  # more iterations gain too little for their time
    tuning, timing = (Namespace(out=tmp_path, tiny=False, no_tuning=flag) for flag in (False, True))
    assert tuned(timing, "peer", grids, loss_of)[0] == {"penalty": 1, "iterations": 8}
    assert tuned(tuning, "peer", grids, loss_of) == tuned(timing, "peer", grids, None) == (best, 2.001)


def test_a_checkout_agrees_with_itself_and_features_are_used(tiny):
    fixed, _, _, without, given = tiny(
        ranks, "--cases", "fixed", "iteration", "features", "--against", str(Path(__file__).parents[1])
    )
    assert fixed["error ratio"] == 1
    assert given["train RMSE"] != without["train RMSE"]


def test_both_ways_to_score_a_ranking_agree(tiny):
    default, _, _, search = tiny(ranking, "--rank=3", "--cases", "small", "speed", "--peers")
    assert search["NDCG"] == pytest.approx(default["NDCG"], rel=1e-3)


def test_implicit_ranks_about_as_well(tiny):
    needs("implicit")
    theirs, ours, *_ = tiny(ranking, "--rank=3", "--cases", "speed", "--peers", "implicit")
    assert theirs["NDCG"] == pytest.approx(ours["NDCG"], rel=0.3)


def test_interactions_fit_on_workers(tiny):
    (row,) = tiny(ranking, "--rank=3", "--cases", "scale")
    assert row["NDCG"] > row["most popular"]
    assert "MiB" in row["plan"]


def test_features_and_imputers_beat_the_means(tiny):
    none, given, folded, _, table = tiny(accuracy, "--rank=3", "--cases", "features", "tables", "--peers")
    assert max(given["RMSE"], folded["RMSE"]) < 0.6 * none["RMSE"]
    assert max(table["ours"], table["KNNImputer"], table["IterativeImputer"]) < table["column means"]


def test_cmfrec_and_gibbs_sampling_are_about_as_accurate(tiny):
    needs("cmfrec", "myfm")
    *theirs, ours = tiny(accuracy, "--rank=3", "--cases", "ratings")
    assert [row["RMSE"] for row in theirs] == pytest.approx([ours["RMSE"]] * 3, rel=0.1)


def test_the_plain_method_recovers_as_ours_does(tmp_path):
    (row,) = plain.main(["--tiny", "--seeds=1", "--out", str(tmp_path)])
    assert max(row["error"], row["plain error"]) < 1e-10


def test_the_kernel_benchmark_times_the_same_fit_everywhere(tiny):
    one_thread, two_threads, other_process = (row["training RMSE"] for row in tiny(kernel, "--cases", "pass"))
    assert one_thread == two_threads == other_process < 0.8


def test_the_kernel_is_timed_against_a_loop_that_does_find_the_gradient(tiny):
    (row,) = tiny(kernel, "--cases", "short")
    assert min(row["time"], row["against"]) > 0
    X, (R, C) = scipy.sparse.random_array((9, 9), density=0.5, rng=0, format="csr"), np.ones((2, 9, 8))
    kernel.bare_loop(X.indptr, X.indices, X.data, R, C, gradient := np.zeros((9, 8)), (0,) * 8)
    np.testing.assert_allclose(gradient, (X - 8.0 * (X != 0)).T @ R)


def test_on_long_tailed_ratings_we_are_about_as_accurate_as_libmf_or_better(tiny):
    needs("libmf")
    theirs, ours = tiny(long_tail, "--cases", "ratings", "--ranks", "3", "--peers", "libmf")
    assert 0.8 < ours["error"] < 1.01 * theirs["error"]


def test_a_speed_up_is_the_median_of_the_turns_ratios():
    row = kernel.compared("case", ours=[1, 4, 2], theirs=[5, 4, 6], unit=0.5)
    assert row == {"case": "case", "time": 4, "against": 10, "speed-up": 3}


def test_threads_workers_and_streaming_give_the_same_bits(tmp_path):
    assert [row["same bits"] for row in scale.main(["--tiny", "--out", str(tmp_path)])] == [True] * 2


def test_help_is_light_and_a_second_fit_compiles_nothing(tmp_path):
    usage, _, second = startup.main(["--tiny", "--out", str(tmp_path)])
    assert usage["loads"] == ""
    assert "numba" in second["loads"]
    assert not {"distributed", "scipy.linalg", "scipy.sparse", "sklearn"} & {*second["loads"].split()}
    assert second["functions compiled"] == 0


def test_the_lists_are_measured(tiny):
    *_, ndcg, timed = tiny(lists, "--rank=3", "--cases", "neighbors", "time")
    assert ndcg["the fit"] > ndcg["most popular"]
    assert timed["with times"] > timed["popular now"]
