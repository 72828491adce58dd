import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd

QUICK = ("--rank", 2, "--ridge", 0.1)


def test_ingest_and_info_count_what_pandas_counts(r2rils, files):
    frame = pd.concat(pd.read_csv(files / name) for name in ("train.csv", "test.csv"))
    counts = {"rows": frame.user.nunique(), "cols": frame.item.nunique(), "entries": len(frame)}
    sources = files / "train.csv", files / "test.csv"
    ingested = r2rils("ingest", *sources, "--out", "store", "--block-entries", 500, "--json").result
    described = r2rils("info", "store", "--verify", "--rank", 2, "--json").result
    assert ingested.items() >= counts.items()
    assert ingested["blocks"] == rd.open_store("store").n_blocks > 1
    assert described.items() >= (counts | {"kind": "store", "verified": True}).items()
    assert "entries resident" in described["memory_plan"]
    assert "This fit needs" in r2rils("info", "store", "--rank", 2, "--memory", "100MiB").out


def test_info_describes_a_file_a_model_and_a_checkpoint(r2rils, files):
    assert r2rils("info", files / "test.csv", "--json").result["entries"] == 300
    fitted = r2rils("fit", files / "train.csv", *QUICK, "--out", "m", "--checkpoint", "c", "--json").result
    model, checkpoint = (r2rils("info", path, "--verify", "--json").result for path in ("m", "c"))
    assert (model["kind"], model["rank"], model["train_rmse"]) == ("model", 2, fitted["train_rmse"])
    assert (checkpoint["kind"], checkpoint["iteration"]) == ("checkpoint", fitted["iterations"])


def test_fit_gives_the_model_that_python_gives(r2rils, files):
    run = r2rils(
        "fit", files / "train.csv", "--rank", 2, "--seed", 3, "--no-clip", "--out", "model", "--json"
    )
    expected = rd.complete(files / "train.csv", 2, seed=3, clip=False, client=False)
    report = expected.report
    pd.testing.assert_frame_equal(rd.load_model("model").row_factors, expected.row_factors, check_exact=True)
    for key in ("train_rmse", "iterations", "passes", "stop_reason", "resumed_from", "ridge"):
        assert run.result[key] == getattr(report, key)
    assert run.result["seconds"] > 0
    assert run.err.count(": RMSE ") == report.iterations
    assert [path.name for path in Path().iterdir()] == ["model"]


def test_fit_starts_from_an_earlier_model(r2rils, files):
    warm = r2rils("fit", files / "train.csv", *QUICK, "--init", files / "model", "--out", "m", "--json")
    assert warm.result["iterations"] < rd.load_model(files / "model").report.iterations


def test_a_fit_that_did_not_converge_says_so(r2rils, files):
    run = r2rils("fit", files / "train.csv", *QUICK, "--max-iter", 1, "--quiet", "--out", "m", "--json")
    assert (run.result["stop_reason"], run.result["converged"]) == ("max_iter", False)
    assert "warning: The fit did not converge" in run.err
    assert len(run.err.splitlines()) == 1


def test_evaluate_reports_the_error_of_what_predict_writes(r2rils, files):
    test = pd.read_csv(files / "test.csv")
    test.loc[0, "user"] = "a stranger"
    test.to_csv("test.csv", index=False)
    written = r2rils("predict", files / "model", "test.csv", "--out", "p.csv", "--json").result
    predictions = pd.read_csv("p.csv")
    errors = predictions.prediction - test.rating
    assert (list(predictions.row), list(predictions.col)) == (list(test.user), list(test.item))
    assert written == {"out": "p.csv", "count": 300, "unknown": 1}
    assert r2rils("evaluate", files / "model", "test.csv", "--json").result == pytest.approx(
        {"rmse": np.sqrt(np.mean(errors**2)), "mae": np.mean(abs(errors)), "count": 300, "unknown": 1},
        rel=1e-5,
    )
    assert np.sqrt(np.mean(errors[1:] ** 2)) < 0.2
    assert r2rils("predict", files / "model", "test.csv").out == Path("p.csv").read_text()


def test_recommend_and_similar_give_what_the_model_gives(r2rils, files):
    model = rd.load_model(files / "model")
    assert (
        r2rils("recommend", files / "model", "--top", 3, "--out", "top.parquet", "--json").result["count"]
        == 360
    )
    pd.testing.assert_frame_equal(pd.read_parquet("top.parquet"), model.recommend(k=3))

    Path("stock.txt").write_text("101\n102\n\n103\n")
    choice = ("--rows", "u5", "u7", "--candidates", "@stock.txt", 104, "--no-exclude-rated")
    expected = model.recommend(["u5", "u7"], candidates=[101, 102, 103, 104], exclude_rated=False)
    for run, frame in [
        (r2rils("recommend", files / "model", *choice), expected),
        (r2rils("similar", files / "model", 101, 102, "--top", 4), model.similar([101, 102], 4)),
        (r2rils("similar", files / "model"), model.similar()),
    ]:
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(run.out)), frame, check_dtype=False)


def test_recommend_and_evaluate_take_exclusions_and_pairs(r2rils, files):
    def listed(*flags):
        return pd.read_csv(io.StringIO(r2rils("recommend", files / "model", "--top", 3, *flags).out))

    model, test = rd.load_model(files / "model"), files / "test.csv"
    best = listed()
    best[["row", "col"]].to_csv("pairs", index=False)
    for flags, options in [
        (("--exclude-pairs", "pairs"), {"exclude": best}),
        (("--candidate-pairs", test), {"candidates": test}),
        (("--exclude", *best.col[:2]), {"exclude": best.col[:2]}),
        (("--no-exclude-rated", "--no-neighbors"), {"exclude_rated": False}),
    ]:
        assert (
            listed(*flags).col.tolist() == model.recommend(k=3, **options).col.tolist() != best.col.tolist()
        )
        found = r2rils("evaluate", files / "model", test, "--top", 3, *flags, "--json").result
        assert found["ndcg"] == model.evaluate_ranking(test, 3, **options).ndcg
        assert ("history" in found) == ("exclude_rated" in options)
    both = r2rils("recommend", files / "model", "--exclude", 1, "--exclude-pairs", "pairs")
    assert (both.status, "not both" in both.err) == (2, True)
    similar = pd.read_csv(io.StringIO(r2rils("similar", files / "model", "--side", "rows", "--top", 2).out))
    assert similar.similar.tolist() == model.similar(k=2, side="rows").similar.tolist()


def test_evaluate_adds_the_ranking_to_the_errors(r2rils, files, monkeypatch):
    model, test = rd.load_model(files / "model"), files / "test.csv"
    result = r2rils("evaluate", files / "model", test, "--top", 5, "--threshold", 3.5, "--json").result
    expected = model.evaluate_ranking(test, k=5, threshold=3.5)
    for name in ("ndcg", "recall", "precision", "map", "coverage"):
        assert (result[name], result["popular"][name]) == (
            getattr(expected, name),
            getattr(expected.popular, name),
        )
    assert (result["rmse"], result["rows"]) == (model.evaluate(test).rmse, expected.rows)

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(test.read_bytes())))
    assert r2rils("evaluate", files / "model", "-", "--top", 5, "--threshold", 3.5, "--json").result == result

    pd.read_csv(test).query("rating >= 3.5")[["user", "item"]].to_csv("pairs.csv", index=False)
    of_pairs = r2rils("evaluate", files / "model", "pairs.csv", "--top", 5, "--json").result
    assert (of_pairs["ndcg"], "rmse" in of_pairs) == (pytest.approx(expected.ndcg), False)


def test_an_implicit_fit_of_generated_interactions_is_scored_by_its_ranking(r2rils):
    size = ("--shape", 300, 100, "--entries", 6000, "--rank", 3, "--decay", 0.5)
    assert r2rils("synth", "--kind", "interactions", *size, "--test", "test.csv", "--out", "s").status == 0
    options = ("--rank", 3, "--feedback", "implicit", "--ridge", 0.01, "--zero-weight", 5)
    fitted = r2rils("fit", "s", *options, "--out", "m", "--json").result
    for result in (fitted, r2rils("info", "m", "--json").result):
        assert (result["feedback"], result["ridge"], result["zero_weight"]) == ("implicit", 0.01, 5)
    result = r2rils("evaluate", "m", "test.csv", "--json").result
    assert (result["top"], "rmse" in result) == (10, False)
    assert result["ndcg"] > result["popular"]["ndcg"]

    Path("clicks.csv").write_text("user,item\na,x\na,x\na,y\nb,x\n")
    described = r2rils("info", "clicks.csv", "--feedback", "implicit", "--rank", 1, "--json").result
    assert (described["entries"], "memory_plan" in described) == (3, True)


def test_a_learned_prior_with_features_gives_error_bars_for_a_new_item(r2rils, files):
    rng = np.random.default_rng(0)
    items = pd.DataFrame(rng.normal(size=(61, 3)).round(2), range(100, 161), ["a", "b", "c"])
    items.to_csv("items.csv", index_label="item")
    options = ("--prior", "learned", "--no-standardize", "--col-features", "items.csv")
    options += ("--col-feature-columns", "a,c")
    fitted = r2rils("fit", files / "train.csv", "--rank", 2, *options, "--out", "m", "--json").result
    assert (fitted["prior"], fitted["effective_rank"], fitted["cols"]) == ("learned", 2, 61)
    assert fitted["noise"] == pytest.approx(0.1, rel=0.3)

    Path("pairs.csv").write_text("user,item\nu1,100\nu1,160\n")
    found = pd.read_csv(io.StringIO(r2rils("predict", "m", "pairs.csv", "--std").out))
    same = {"standardize": False, "col_features": items[["a", "c"]], "client": False}
    expected = rd.complete(files / "train.csv", 2, **same).predict("u1", [100, 160], return_std=True)
    np.testing.assert_allclose(found[["prediction", "std"]].T, expected, rtol=1e-4)
    assert found["std"][1] > found["std"][0]


def test_split_divides_the_entries(r2rils, files):
    result = r2rils(
        "split", files / "train.csv", "--train", "a", "--test", "b", "--test-share", 0.3, "--json"
    ).result
    train, test = rd.open_store("a").n_entries, rd.open_store("b").n_entries
    assert (result["train"]["entries"], result["test"]["entries"]) == (train, test)
    assert train + test == len(pd.read_csv(files / "train.csv"))
    assert test / (train + test) == pytest.approx(0.3, abs=0.05)


def test_a_generated_exact_matrix_is_recovered(r2rils):
    size = ("--shape", 80, 60, "--entries", "2e3", "--rank", 2)
    result = r2rils("synth", "--kind", "exact", *size, "--test", "test.csv", "--out", "s", "--json").result
    assert (result["rows"], result["cols"], result["entries"]) == (80, 60, 2000)
    assert r2rils("fit", "s", "--rank", 2, "--ridge", 0, "--out", "m", "--json").result["converged"]
    assert r2rils("evaluate", "m", "test.csv", "--json").result["rmse"] < 1e-9


def test_the_flags_for_reading_reach_the_reader(r2rils, monkeypatch):
    lines = b"t|v|i|u\n0|1,5|a|x\n0|99|b|x\n0|?!|a|y\n0|2,5|b|y\n0|3,5|b|y\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(lines)))
    reading = (
        "--columns",
        "u,i,v",
        "--delimiter",
        "|",
        "--decimal",
        ",",
        "--missing",
        99,
        "--skip-bad-lines",
    )
    assert (
        r2rils("ingest", "-", *reading, "--duplicates", "mean", "--out", "s", "--json").result["entries"] == 2
    )
    assert rd.open_store("s")._matrix.values[2:] == (1.5, 3.0)


@pytest.mark.parametrize(
    ("content", "rank", "message"),
    [
        (None, 1, "in.csv"),
        ("", 1, "in.csv"),
        ("user,item,rating\n1,1,inf\n", 1, "line 2"),
        ("user,item,rating\n1,1,3\n1,1,4\n", 1, "duplicates"),
        ("user,item,rating\n1,1,3\n2,2,4\n", 3, "smaller side"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(r2rils, content, rank, message):
    if content is not None:
        Path("in.csv").write_text(content)
    run = r2rils("fit", "in.csv", "--rank", rank, "--out", "model", "--json")
    assert run.status == json.loads(run.out)["exit_status"] == 2
    assert message in run.err
    assert "Traceback" not in run.err
    assert {path.name for path in Path().iterdir()} <= {"in.csv"}


def test_nothing_is_overwritten_unasked(r2rils, files):
    for command in [
        ("ingest", files / "test.csv", "--out", "store"),
        ("fit", files / "train.csv", *QUICK, "--out", "model"),
        ("predict", files / "model", files / "test.csv", "--out", "p.csv"),
        ("recommend", files / "model", "--out", "r.csv"),
        ("similar", files / "model", "--out", "s.csv"),
    ]:
        first, second, third = r2rils(*command), r2rils(*command), r2rils(*command, "--overwrite")
        assert (first.status, second.status, third.status) == (0, 2, 0)
        assert "--overwrite" in second.err


@pytest.mark.parametrize("checkpoint", ["model", "model/state"])
def test_a_checkpoint_inside_the_model_is_refused_before_the_fit(r2rils, files, checkpoint):
    run = r2rils("fit", files / "train.csv", *QUICK, "--out", "model", "--checkpoint", checkpoint)
    assert run.status == 2
    assert "a folder of its own" in run.err


@pytest.mark.parametrize("out", ["model", "memory://top-level"])
def test_a_fit_runs_where_no_checkpoint_can_lie_beside_its_model(r2rils, files, out):
    Path("model.checkpoint").write_text("not ours")
    command = "fit", files / "train.csv", *QUICK, "--out", out
    assert "Give --checkpoint" in r2rils(*command, "--time-limit", "1h").err
    assert r2rils(*command, "--json").result["converged"]
    assert Path("model.checkpoint").read_text() == "not ours"
