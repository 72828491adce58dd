"""The benchmarks of the solver, at a size where they show only that they run and agree."""

import shutil

import pytest

from benchmarks import kernel, plain, race, scale, startup


def test_the_race_without_peers(tmp_path):
    fixed, auto = race.main(["--tiny", "--rank=3", "--peers", "--out", str(tmp_path)])
    assert auto["error"] == pytest.approx(fixed["error"], rel=0.01)
    assert (tmp_path / "race-3.png").stat().st_size > 1000


@pytest.mark.parametrize(("peer", "module"), [("cmfrec", "cmfrec"), ("spark", "pyspark")])
def test_a_tuned_peer_is_about_as_accurate(tmp_path, peer, module):
    pytest.importorskip(module, reason="the peers come with the bench extra")
    if peer == "spark" and not shutil.which("java"):
        pytest.skip("Spark needs Java")
    rows = race.main(["--tiny", "--rank=3", "--peers", peer, "--out", str(tmp_path)])
    assert rows[2]["error"] == pytest.approx(rows[0]["error"], rel=0.1)


def test_tuning_walks_to_the_best_penalty():
    def fit(penalty, iterations):
        return 1.0, abs(penalty - 7) + 1 / iterations

    assert race.tuned_curve(fit, 1, float) == (8, [(1.0, 1.5), (1.0, 1.2), (1.0, 1.1)])


def test_the_plain_method_recovers_as_ours_does(tmp_path):
    (row,) = plain.main(["--tiny", "--seeds=1", "--out", str(tmp_path)])
    assert max(row["error"], row["plain error"]) < 1e-10


def test_the_kernel_benchmark(tmp_path):
    assert [row["speed-up"] > 0 for row in kernel.main(["--tiny", "--out", str(tmp_path)])] == [True] * 3


def test_threads_workers_and_streaming_give_the_same_bits(tmp_path):
    assert [row["same bits"] for row in scale.main(["--tiny", "--out", str(tmp_path)])] == [True] * 4


def test_help_is_light_and_a_second_fit_compiles_nothing(tmp_path):
    usage, _, second = startup.main(["--tiny", "--out", str(tmp_path)])
    assert usage["loads"] == ""
    assert "numba" in second["loads"]
    assert second["functions compiled"] == 0
