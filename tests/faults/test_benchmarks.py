import json

from benchmarks import checkpoints, kills, scheduler, traffic


def test_the_benchmark_of_kills(tmp_path):
    assert kills.main(["--tiny", "--out", str(tmp_path)]) == 0
    rows = json.loads((tmp_path / "kills.json").read_text())
    assert [(row["fault"], row["right models"]) for row in rows] == [(fault, 1) for fault in kills.FAULTS[:2]]


def test_the_benchmark_of_checkpoints(tmp_path):
    checkpoints.main(["--tiny", "--out", str(tmp_path)])
    (result,) = json.loads((tmp_path / "checkpoints.json").read_text())
    assert result["checkpoints"] > 0
    assert 0 < result["share"] < 1


def test_the_benchmark_of_traffic(tmp_path):
    words = ["--tiny", "--iterations=2", "--rows", "workers", "gathered", "--out", str(tmp_path)]
    there, gathered = traffic.main(words)
    assert 0 < there["MB sent"] < gathered["MB sent"]


def test_an_iteration_has_at_most_four_tasks_for_each_worker(tmp_path):
    (row,) = scheduler.main(
        ["--tiny", "--workers=2", "--threads=4", "--iterations=3", "--out", str(tmp_path)]
    )
    assert 2 <= row["median tasks"] <= 4 * 2
