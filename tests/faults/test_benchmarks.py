import json

from benchmarks import checkpoints, kills, traffic


def test_the_benchmark_of_kills(tmp_path):
    assert kills.main(["--tiny", "--out", str(tmp_path)]) == 0
    rows = json.loads((tmp_path / "kills.json").read_text())
    assert [(row["killed"], row["right models"]) for row in rows] == [("one worker", 1), ("client", 1)]


def test_the_benchmark_of_checkpoints(tmp_path):
    checkpoints.main(["--tiny", "--out", str(tmp_path)])
    (result,) = json.loads((tmp_path / "checkpoints.json").read_text())
    assert result["checkpoints"] > 0
    assert 0 < result["share"] < 1


def test_the_benchmark_of_traffic(tmp_path):
    words = ["--tiny", "--iterations=2", "--rows", "workers", "gathered", "--out", str(tmp_path)]
    there, gathered = traffic.main(words)
    assert 0 < there["MB sent"] < gathered["MB sent"]
