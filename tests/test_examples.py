"""Every example runs, and its output shows what the example says that it does."""

import logging
import re
import runpy
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import r2rils_dist as rd

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return lambda name, **options: runpy.run_path(str(EXAMPLES / name), **options)


@pytest.fixture
def notebook(monkeypatch, tmp_path):
    """Runs a notebook, and then a last cell of checks. Returns the outputs."""
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # its threads spin when other tests run beside it

    def run(name, checks):
        document = nbformat.read(EXAMPLES / name, as_version=4)
        document.cells.append(nbformat.v4.new_code_cell(checks))
        NotebookClient(document, timeout=280, resources={"metadata": {"path": EXAMPLES}}).execute()
        return [output for cell in document.cells for output in cell.get("outputs", [])]

    return run


def shown(outputs, kind):
    return [output.data[kind] for output in outputs if kind in output.get("data", {})]


def test_each_example_has_a_test():
    names = [path.name for path in EXAMPLES.iterdir() if path.suffix in (".py", ".ipynb")]
    assert not [name for name in names if f'"{name}"' not in Path(__file__).read_text()]


def test_first_fit(script, capsys):
    script("first_fit.py", run_name="__main__")
    printed = capsys.readouterr().out
    rmse, guess = map(float, re.search(r"Test RMSE ([\d.]+); .* ([\d.]+)", printed).groups())
    assert rmse < 0.56 < 0.7 * guess  # the noise alone is 0.52
    ndcg, popular = map(float, re.search(r"NDCG@10 ([\d.]+); .* ([\d.]+)", printed).groups())
    assert ndcg > 1.1 * popular
    assert len(re.findall(r"[a-z]+-\d+", printed)) == 5 + 3


def test_a_new_film_goes_to_the_fans_of_its_genre(script, capsys):
    script("new_item.py", run_name="__main__")
    printed = capsys.readouterr().out
    expected = [("horror", "horror"), ("comedy", "comedy")]
    assert re.findall(r"mostly watches (\w+), .*: new (\w+)", printed) == expected
    assert re.findall(r"new (\w+) +(\w+)-\d+", printed) == [pair for pair in expected for _ in range(3)]


@pytest.mark.filterwarnings("ignore:The fit reached its time limit")
def test_three_nights(script, tmp_path, caplog, cluster):
    caplog.set_level(logging.INFO, "nightly")
    main = script("nightly.py")["main"]
    seen = script("generated.py")["film_ratings"](500, 150, 20_000).drop(columns="rating")
    late = (seen.user >= 1495) | (seen.index % 100 == 0)
    seen["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(seen.index + 20_000 * late, "min")
    work, top, day = tmp_path / "work", tmp_path / "work" / "recommendations.parquet", tmp_path / "today.csv"
    argv = [str(day), str(work), "--rank", "5"]

    seen[~late].to_csv(day, index=False)
    assert main([*argv, "--time-limit", "0"]) == 75
    assert not top.exists()
    assert main(argv) == 0
    assert pd.read_parquet(top).row.nunique() == 495

    seen[late].to_csv(day, index=False)
    assert main([*argv, "--min-ndcg", "0.99"]) == 1
    assert rd.load_model(work / "model").shape[0] == 495
    assert main([*argv, "--scheduler", cluster.scheduler_address]) == 0
    assert rd.open_store(work / "history.zarr").describe()["times"]["events"] == len(seen)
    found = pd.read_parquet(top)
    assert found.row.nunique() == 500
    assert found.merge(seen, left_on=["row", "col"], right_on=["user", "item"]).empty
    _, cold, *_, warm = map(int, re.findall(r"the trial in (\d+) passes", caplog.text))
    assert warm < cold / 2


def test_the_notebook_on_recommendations(notebook):
    checks = """
spectrum = model.svd()[1]
assert spectrum[5] < spectrum[4] / 2
assert lists.similar(film, k=5).similar.str.startswith("horror").all()
assert ndcg["implicit"] > max(ndcg["most popular"], ndcg["ratings"])
assert lists.fold_in(newcomer).recommend("newcomer", k=3).col.str.startswith("horror").all()
"""
    outputs = notebook("recommendations.ipynb", checks)
    assert len(shown(outputs, "image/png")) == 2
    assert sum("<b>Store</b>" in html or "<b>Model</b>" in html for html in shown(outputs, "text/html")) == 3
    text = "".join(shown(outputs, "text/plain"))
    assert float(re.search(r"rmse=([\d.]+)", text)[1]) < 0.6
    assert "count=60000" in text


def test_the_notebook_on_an_ill_conditioned_matrix(notebook):
    checks = "assert hidden_error(model.to_dask_array().compute()) < 1e-10 < 1e-4 < hidden_error(P @ Q.T)"
    assert len(shown(notebook("ill_conditioned.ipynb", checks), "image/png")) == 1


def test_the_notebook_that_fills_a_field(notebook):
    checks = """
assert errors["fill"] < 0.7 * errors["low rank alone"] < errors["each pixel's mean"]
assert filled.isnull().equals(truth.isnull())
"""
    assert len(shown(notebook("fill.ipynb", checks), "image/png")) == 2
