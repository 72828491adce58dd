"""Models whose arrays are too large to hold, and are read in pieces."""

import pickle
import shutil
import tracemalloc
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._folders import tall
from r2rils_dist._folders.tall import Tall, patched
from r2rils_dist._model.io import arrays as saved_arrays
from r2rils_dist._model.rank import recommend, scores
from r2rils_dist._solver import prediction as values
from tests.model.helpers import known
from tests.model.objectives import KINDS, made


def in_pieces(array, height=7):
    starts = [*range(0, len(array), height), len(array)]
    loaders = [partial(np.array, array[a:b]) for a, b in pairwise(starts)]
    return Tall(starts, loaders, array.shape[1:], array.dtype)


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(saved_arrays, "WHOLE_BYTES", 200)
    monkeypatch.setattr(saved_arrays, "PIECE_BYTES", 150)


def test_a_tall_array_is_indexed_and_patched_like_a_whole_one():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(30, 3))
    array = in_pieces(whole)
    for length in 30, 34, 34, 41:
        at, rows = rng.choice(length, 4, replace=False), rng.normal(size=(4, 3))
        array, whole = (
            patched(array, length, at, rows, 2),
            np.pad(whole, ((0, length - len(whole)), (0, 0)), constant_values=2),
        )
        whole[at] = rows
        for index in rng.integers(-1, length, 50), slice(5, 99), np.empty(0, int):
            np.testing.assert_array_equal(array[index], whole[index])
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(array)), whole)
    with pytest.raises(IndexError):
        array[np.array([41])]


def results(model, kind):
    model = model.fold_in(([3, 3, 100], [1, 2, 5], [4.0, 2, 1]))
    model = model.fold_in(([3, 4, 100], [100] * 3, [4.0, 2, 1]), side="cols")
    pairs = [0, 3, 31, 100, 999, 12], [100, 5, 19, 999, 2, 0]
    return [
        model.predict(*pairs, return_std=kind in ("learned", "standardised")),
        model.recommend([*pairs[0]], 5).score,
        model.similar(k=2).score,
        model.row_factors,
        model.col_biases,
        model.svd(biases=True)[1],
        model.to_dask_array().compute(),
    ]


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
def test_pieces_change_no_result(kind, shape, tmp_path):
    tables = [pd.DataFrame({"x": np.cos(np.arange(33))}), None]
    expected = results(made(kind, shape, tables).model, kind)
    model = made(kind, shape, tables, change=in_pieces).model
    path = tmp_path / "model" if shape[0] > shape[1] else f"memory://{tmp_path.name}"
    model.save(path)
    loaded = rd.load_model(path)
    assert loaded._predictor.in_pieces
    for each in model, loaded, pickle.loads(pickle.dumps(loaded)):
        for found, wanted in zip(results(each, kind), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_a_small_model_that_was_saved_in_pieces_outlives_its_files(tmp_path):
    case = made("learned", change=in_pieces)
    case.model.save(tmp_path / "model")
    model = rd.load_model(tmp_path / "model")
    shutil.rmtree(tmp_path / "model")
    assert model.recommend().equals(case.model.recommend())


@pytest.mark.usefixtures("large")
def test_pieces_that_are_replaced_or_damaged_are_named(tmp_path):
    case, path = known(40, 15), tmp_path / "model"
    case.model.save(path)
    model, bystander = rd.load_model(path), rd.load_model(path)
    expected = bystander.predict(case.entries)
    model.save(path, overwrite=True)
    np.testing.assert_array_equal(model.predict(case.entries), expected)
    with pytest.raises(rd.InputError, match="overwritten while in use"):
        bystander.predict(case.entries)
    (chunk,) = path.glob("g-*/row_factors_2/c/0/0")
    chunk.write_bytes(bytes(chunk.stat().st_size))
    with pytest.raises(rd.DamagedError, match="row_factors_2"):
        rd.load_model(path).predict(case.entries)


@pytest.mark.slow
def test_serving_never_holds_the_row_factor_whole(tmp_path, monkeypatch):
    case = known(8000, 5, rank=128, density=0)
    monkeypatch.setattr(saved_arrays, "WHOLE_BYTES", 1 << 18)
    monkeypatch.setattr(saved_arrays, "PIECE_BYTES", 1 << 18)
    monkeypatch.setattr(tall, "HELD_BYTES", 0)
    monkeypatch.setattr(values, "_GATHERED_FROM_PIECES", 1 << 15)
    monkeypatch.setattr(recommend, "_TASK_ROWS", 128)
    case.model.save(tmp_path / "model")
    case.model.write_recommendations(tmp_path / "compiled.parquet", rows=case.scores.index[0])
    expected = case.model.evaluate(case.entries)
    tracemalloc.start()
    try:
        model = rd.load_model(tmp_path / "model")
        assert model.evaluate(case.entries) == expected
        assert model.write_recommendations(tmp_path / "top.parquet", k=1).count == 8000
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < case.factors.P.nbytes / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["recommend", "similar"])
def test_a_ranking_holds_the_column_factor_once(tmp_path, monkeypatch, method):
    case = known(5, 8000, rank=128, density=0)
    for module, name in (saved_arrays, "WHOLE_BYTES"), (saved_arrays, "PIECE_BYTES"), (tall, "HELD_BYTES"):
        monkeypatch.setattr(module, name, 1 << 18)
    monkeypatch.setattr(scores, "_SLICE_NUMBERS", 1 << 14)
    case.model.save(tmp_path / "model")
    asked = [(case.scores.index if method == "recommend" else case.scores.columns)[0]]
    expected = getattr(case.model, method)(asked)
    tracemalloc.start()
    try:
        assert getattr(rd.load_model(tmp_path / "model"), method)(asked).equals(expected)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * case.factors.Q.nbytes
