import json

from benchmarks import recommend


def test_the_benchmark_runs_tiny(tmp_path):
    recommend.main(["--tiny", "--repeats", "1", "--out", str(tmp_path)])
    (path,) = tmp_path.iterdir()
    result = json.loads(path.read_text())
    assert result["shape"] == [600, 200]
    assert 5500 < result["records"] <= 6000  # a row may have rated nearly everything
    assert 50 < result["peak_mib"] < 1024
