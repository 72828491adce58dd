import json

from benchmarks import recommend


def test_the_benchmark_runs_tiny(tmp_path):
    recommend.main(["--tiny", "--repeats", "1", "--out", str(tmp_path)])
    (result,) = json.loads((tmp_path / "recommend.json").read_text())
    assert 5500 < result["records"] <= 600 * 10  # a row may have rated nearly everything
    assert 50 < result["peak MiB"] < 1024
