from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._model import rated, rows
from r2rils_dist._model.rank import recommend
from tests.model.helpers import assert_same, brute_force, known, texts


@pytest.fixture(scope="module")
def case():
    return known(texts("user", 60), 35)


@pytest.fixture
def small_tasks(monkeypatch):
    for module, name, value in [
        (recommend, "_TASK_ROWS", 7),
        (recommend, "_TASK_ENTRIES", 50),
        (recommend, "_SPAN_ENTRIES", 170),
        (rows, "TURNED_ENTRIES", 130),
        (rated, "HELD_BYTES", 300),
    ]:
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "rank", "k"),
    [((300, 70), 3, 10), ((20, 1100), 15, 10), ((9, 512), 1, 1), ((40, 64), 8, 1000), ((5, 1), 1, 2)],
)
def test_top_k_equals_brute_force(shape, rank, k, dtype):
    model, entries, scores, _ = known(*shape, rank=rank, dtype=dtype)
    expected = brute_force(scores, entries, model.row_factors.index, k)
    assert_same(model.recommend(k=k), expected, 100 * np.finfo(dtype).eps)


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("shape", [(70, 30), (30, 70)])
def test_rows_come_as_asked_across_blocks_and_tasks(shape, tmp_path):
    model, entries, scores, _ = known(*shape, path=tmp_path / "store", block_entries=64)
    asked = np.random.default_rng(0).choice(scores.index, 100)
    assert_same(model.recommend(asked, 3), brute_force(scores, entries, asked, 3))
    assert_same(model.recommend(k=3), brute_force(scores, entries, model.row_factors.index, 3))


def test_more_columns_than_sixteen_bits_count(tmp_path):
    model, entries, scores, _ = known(3, 66_000, density=0.3)
    model.save(tmp_path / "model")
    assert_same(
        rd.load_model(tmp_path / "model").recommend(scores.index),
        brute_force(scores, entries, scores.index, 10),
    )


def test_scores_are_not_clipped(case):
    assert case.model.recommend().score.max() > 5


def test_candidates_limit_the_columns_and_may_leave_fewer_than_k(case):
    candidates = [*case.scores.columns[:4], case.scores.columns[0], "no such film"]
    found = case.model.recommend(case.scores.index, 4, candidates=candidates)
    assert_same(found, brute_force(case.scores, case.entries, case.scores.index, 4, candidates))
    assert found.groupby("row").size().min() < 4


def test_an_empty_answer_keeps_its_columns(case):
    full = case.model.recommend("NA")
    for found in (case.model.recommend([]), case.model.recommend("NA", candidates=[])):
        assert found.empty
        assert found.dtypes.equals(full.dtypes)


def test_rated_columns_can_be_kept(case):
    found = case.model.recommend("=1+1", 35, exclude_rated=False)
    assert_same(found, brute_force(case.scores, case.entries[:0], ["=1+1"], 35))


def test_an_unknown_row_gets_the_best_biases(case):
    scores = case.scores.copy()
    scores.loc["nobody"] = 3 + case.factors.col_bias
    asked = ["007", "nobody", "NA", "nobody"]
    assert_same(case.model.recommend(asked, 5), brute_force(scores, case.entries, asked, 5))
    with pytest.warns(rd.DataWarning, match="3 of 3 row ids"):
        case.model.recommend([1, 2, 3])


def test_without_biases_an_unknown_row_gets_the_best_columns_on_average():
    model, entries, scores, _ = known(20, 15, ridge=0)
    scores.loc["nobody"] = scores.mean()
    assert_same(model.recommend("nobody", 5), brute_force(scores, entries, ["nobody"], 5))


@pytest.mark.parametrize("k", [0, -1, 2.5, "3", None, True])
def test_a_bad_k_is_refused_and_nothing_is_written(case, k, tmp_path):
    with pytest.raises(rd.InputError, match="1 or more"):
        case.model.write_recommendations(tmp_path / "top.csv", k=k)
    assert not list(tmp_path.iterdir())


def test_threads_may_share_a_model(case):
    with ThreadPoolExecutor(4) as pool:
        found = pd.concat(pool.map(case.model.recommend, case.scores.index))
    assert_same(found, brute_force(case.scores, case.entries, case.scores.index, 10))


@pytest.mark.usefixtures("small_tasks")
def test_all_rows_stream_from_a_cluster(case, client, tmp_path):
    from distributed import get_task_stream

    with get_task_stream(client) as stream:
        written = case.model.write_recommendations(tmp_path / "top.parquet", k=4, client=client)
    expected = brute_force(case.scores, case.entries, case.model.row_factors.index, 4)
    assert_same(pd.read_parquet(tmp_path / "top.parquet"), expected)
    assert (written.count, written.unknown) == (240, 0)
    # 60 rows, at most 7 to a task. Dask is free to keep tasks this short on one worker.
    assert sum(str(task["key"]).startswith("r2rils-recommend") for task in stream.data) >= 9


def test_similar_is_the_cosine_of_the_factors(case):
    from sklearn.metrics.pairwise import cosine_similarity

    cols = case.scores.columns
    cosines = pd.DataFrame(cosine_similarity(case.factors.Q), cols, cols)
    itself, names = pd.DataFrame({"row": cols, "col": cols}), ["col", "similar", "score"]
    expected = brute_force(cosines, itself, case.model.col_factors.index, 6)
    assert_same(case.model.similar(k=6), expected.set_axis(names, axis=1))
    expected = brute_force(cosines, itself, cols[:1], 6, cols[:3])
    assert_same(case.model.similar(cols[0], 6, candidates=cols[:3]), expected.set_axis(names, axis=1))
    assert case.model.similar([]).empty
    with pytest.raises(rd.InputError, match="no column 'typo'"):
        case.model.similar(iter([cols[0], "typo"]))


def test_a_column_without_factors_is_like_no_other(case):
    predictor = case.model._predictor
    Q = predictor.factors.Q * (np.arange(35) > 0)[:, None]
    found = rd.Model(replace(predictor, factors=replace(predictor.factors, Q=Q)), None, None).similar(k=99)
    assert len(found) == 34 * 33
    assert predictor.col_ids.to_numpy()[0] not in found["col"].tolist() + found["similar"].tolist()
