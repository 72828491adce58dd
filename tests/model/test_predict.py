import subprocess
import sys
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from tests.model.helpers import at, known, texts


@pytest.fixture(scope="module")
def case():
    return known(40, texts("film", 25))


@pytest.fixture(scope="module")
def pairs(case):
    rng = np.random.default_rng(1)
    rows, cols = rng.choice(case.scores.index, 500), rng.choice(case.scores.columns, 500)
    return pd.DataFrame({"row": rows, "col": cols, "value": at(case.scores, rows, cols).clip(1, 5)})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(30, 11), (11, 30)])
def test_predictions_are_the_dense_matrix(shape, dtype):
    model, _, scores, _ = known(*shape, dtype=dtype)
    rows, cols = np.repeat(scores.index, shape[1]), np.tile(scores.columns, shape[0])
    dense = scores.to_numpy().ravel()
    assert model.shape == shape
    assert dense.min() < 1 < 5 < dense.max()
    np.testing.assert_allclose(model.predict(rows, cols, clip=False), dense, atol=1e-12)
    np.testing.assert_allclose(model.predict(rows, cols), dense.clip(1, 5), atol=1e-12)


def test_more_pairs_than_are_gathered_at_once():
    model, _, scores, _ = known(30, 20, rank=17, ridge=0)
    rng = np.random.default_rng(0)
    rows, cols = rng.choice(scores.index, 20_000), rng.choice(scores.columns, 20_000)
    np.testing.assert_allclose(model.predict(rows, cols), at(scores, rows, cols), atol=1e-12)


def test_one_id_is_paired_with_all_and_may_be_spelled_any_way(case):
    row = int(case.scores.index[3])
    for spelling in (row, str(row), float(row), [f"{row}.0"]):
        found = case.model.predict(spelling, case.scores.columns, clip=False)
        np.testing.assert_allclose(found, case.scores.loc[row])
    assert case.model.predict([], []).shape == (0,)
    with pytest.raises(rd.InputError, match="2 row ids and 3 column ids"):
        case.model.predict([1, 2], [1, 2, 3])


def test_an_unknown_id_gets_the_mean_and_the_bias_that_is_known(case):
    row, col, f = case.scores.index[2], case.scores.columns[5], case.factors
    found = case.model.predict([row, "nobody", "nobody"], ["nothing", col, "nothing"], clip=False)
    np.testing.assert_allclose(found, [3 + f.row_bias[2], 3 + f.col_bias[5], 3])


def test_without_biases_an_unknown_id_gets_the_mean_of_the_data():
    model, entries, scores, _ = known(9, 7, ridge=0)
    assert model.predict("nobody", scores.columns[0]) == pytest.approx(entries.value.mean())


def test_swapped_ids_are_warned_of_at_the_callers_line(case, pairs):
    with pytest.warns(rd.DataWarning, match="500 of 500 .* swapped") as caught:
        case.model.predict(pairs.col, pairs.row)
    assert {warning.filename for warning in caught} == {__file__}
    with warnings.catch_warnings(action="error"):
        case.model.predict("nobody", pairs.col)  # one newcomer, however many columns


def test_evaluate_agrees_with_numpy(case, pairs, tmp_path):
    test = pairs.drop_duplicates(["row", "col"]).reset_index(drop=True)
    errors = np.random.default_rng(0).standard_normal(len(test))
    test["value"] += errors
    test.loc[len(test)] = [10**12, "nothing", 4.5]
    errors = np.append(errors, 1.5)
    test.to_parquet(tmp_path / "test.parquet")
    store = rd.ingest(test, tmp_path / "test.zarr", block_entries=100)
    for source in (test, tmp_path / "test.parquet", store, tmp_path / "test.zarr"):
        result = case.model.evaluate(source)
        assert (result.count, result.unknown) == (len(test), 1)
        assert result.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
        assert result.mae == pytest.approx(np.abs(errors).mean())


def test_evaluate_on_a_cluster_gives_the_same_bits(case, pairs, client, tmp_path):
    from distributed import get_task_stream

    for k in range(3):
        pairs.assign(value=2.5)[k::3].to_parquet(tmp_path / f"part{k}.parquet")
    with get_task_stream(client) as stream:
        result = case.model.evaluate(tmp_path, client=client)
    assert result == case.model.evaluate(tmp_path, client=False)
    assert sum(str(task["key"]).lower().startswith("r2rils-evaluate") for task in stream.data) >= 3


def test_evaluate_refuses_an_empty_test(case):
    with pytest.raises(rd.InputError):
        case.model.evaluate(([1], ["NA"], [np.nan]))


def test_files_are_predicted_in_their_order(case, pairs, tmp_path):
    (tmp_path / "in").mkdir()
    for k in range(5):
        pairs[100 * k : 100 * k + 100][["col", "row"]].to_parquet(tmp_path / "in" / f"part{k}.parquet")
    np.testing.assert_allclose(case.model.predict(tmp_path / "in"), pairs.value)
    written = case.model.write_predictions(tmp_path / "in", tmp_path / "out.parquet")
    assert (written.count, written.unknown) == (500, 0)
    found = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(found, pairs.rename(columns={"value": "prediction"}), check_dtype=False)


def test_our_readers_get_the_ids_of_a_written_csv_back(case, pairs, tmp_path):
    case.model.write_predictions(pairs, tmp_path / "out.csv")
    result = case.model.evaluate(tmp_path / "out.csv")
    assert (result.count, result.unknown, result.rmse) == (500, 0, 0)


def test_dask_collections_are_predicted_lazily_and_in_order(case, pairs, client):
    shuffled = pairs.set_index(np.arange(500)[::-1])
    frame = dd.from_pandas(shuffled[["col", "row"]], npartitions=4, sort=False)
    for lazy in (case.model.predict(frame), case.model.predict(frame.row, frame.col)):
        assert isinstance(lazy, dd.Series)
        pd.testing.assert_series_equal(lazy.compute(scheduler=client), shuffled.value, check_names=False)

    rows, cols = da.from_array(pairs.row.to_numpy(), 70), da.from_array(pairs.col.to_numpy(object), 110)
    for lazy in (case.model.predict(rows, cols), case.model.predict(da.stack([rows, cols], axis=1))):
        assert isinstance(lazy, da.Array)
        np.testing.assert_allclose(lazy.compute(scheduler=client), pairs.value)


def test_an_empty_partition_is_no_error(case, pairs):
    frame = dd.from_pandas(pairs.assign(line=range(500)), npartitions=4)
    lazy = case.model.predict(frame[frame.line >= 300])
    np.testing.assert_allclose(lazy.compute(), pairs.value[300:])


def test_dask_collections_that_do_not_pair_up_are_refused(case, pairs):
    series = dd.from_pandas(pairs.row, npartitions=2)
    for rows, cols in [
        (da.arange(4), da.arange(5)),
        (series, series.repartition(npartitions=3)),
        (series, None),
    ]:
        with pytest.raises(rd.InputError):
            case.model.predict(rows, cols)


def test_predicting_from_a_saved_model_needs_no_numba(case, tmp_path):
    case.model.save(tmp_path / "model")
    script = (
        "import sys, r2rils_dist as rd; print(rd.load_model(sys.argv[1]).predict(6, 'NA')[0]);"
        "assert 'numba' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "model"], capture_output=True, check=True)
    assert float(done.stdout) == case.model.predict(6, "NA")[0]
