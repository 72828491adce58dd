import pickle
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import r2rils_dist as rd
from r2rils_dist._folders.folder import open_folder
from r2rils_dist._folders.writer import FolderWriter
from r2rils_dist._model import rated, rows
from r2rils_dist._model.io import saved
from tests.model.helpers import assert_same, brute_force, known, texts

SAMPLE = Path(__file__).parents[1] / "samples" / "model-1"


@pytest.fixture
def large(monkeypatch):
    """Small models are handled as large ones are: many pieces, read when they are needed."""
    monkeypatch.setattr(saved, "PIECE_ENTRIES", 40)
    monkeypatch.setattr(rated, "HELD_BYTES", 100)


def assert_recommends(model, case):
    asked = case.scores.index
    assert_same(model.recommend(asked, 99), brute_force(case.scores, case.entries, asked, 99), 1e-5)


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize(
    ("shape", "ridge", "dtype"), [((40, 15), 1.1, np.float32), ((15, 40), 0, np.float64)]
)
def test_a_saved_model_is_whole_without_its_store(shape, ridge, dtype, tmp_path):
    case = known(
        texts("u", shape[0]), shape[1], ridge=ridge, dtype=dtype, path=tmp_path / "s", block_entries=32
    )
    case.model.save(tmp_path / "model")
    shutil.rmtree(tmp_path / "s")
    model = rd.load_model(tmp_path / "model")
    assert model.report == case.model.report
    for name in ("row_factors", "col_factors", "row_biases", "col_biases"):
        assert getattr(model, name).equals(getattr(case.model, name))
    pairs = [*case.entries.row, "nobody"], [*case.entries.col, 6]
    np.testing.assert_array_equal(model.predict(*pairs), case.model.predict(*pairs))
    assert_recommends(model, case)


def test_zarr_reads_a_model_and_so_do_urls(tmp_path):
    case = known(12, 9)
    case.model.save(tmp_path / "model")
    (generation,) = (tmp_path / "model").glob("g-*")
    np.testing.assert_array_equal(
        zarr.open_group(generation, mode="r")["row_factors"], case.model.row_factors
    )
    case.model.save(f"memory://{tmp_path.name}")
    assert_recommends(rd.load_model(f"memory://{tmp_path.name}"), case)


def test_nothing_is_overwritten_unasked_and_a_small_model_outlives_its_files(tmp_path):
    old, new = known(12, 9), known(12, 9, seed=1)
    old.model.save(tmp_path / "model")
    with pytest.raises(rd.InputError, match="already exists"):
        new.model.save(tmp_path / "model")
    serving = rd.load_model(tmp_path / "model")
    new.model.save(tmp_path / "model", overwrite=True)
    assert_recommends(serving, old)
    assert_recommends(rd.load_model(tmp_path / "model"), new)


@pytest.mark.usefixtures("large")
def test_a_large_model_can_be_saved_over_itself(tmp_path):
    case = known(40, 15)
    case.model.save(tmp_path / "model")
    model, bystander = rd.load_model(tmp_path / "model"), rd.load_model(tmp_path / "model")
    model.save(tmp_path / "model", overwrite=True)
    assert_recommends(model, case)
    with pytest.raises(rd.InputError, match="overwritten while in use"):
        bystander.recommend()


@pytest.mark.usefixtures("large")
def test_a_pickle_outlives_the_store_and_does_not_name_it(tmp_path):
    case = known(40, 15, path=tmp_path / "store")
    pickled = pickle.dumps(case.model)
    assert str(tmp_path).encode() not in pickled
    shutil.rmtree(tmp_path / "store")
    assert_recommends(pickle.loads(pickled), case)


@pytest.mark.parametrize("shape", [(4000, 500), (500, 4000)])
def test_saving_holds_a_small_part_of_the_entries(shape, tmp_path, monkeypatch):
    monkeypatch.setattr(saved, "PIECE_ENTRIES", 40_000)
    monkeypatch.setattr(rows, "TURNED_ENTRIES", 40_000)
    monkeypatch.setattr(rated, "HELD_BYTES", 0)
    case = known(*shape, density=0.5, path=tmp_path / "store", block_entries=20_000)
    case.model.recommend(case.scores.index[0])  # compiles
    known(3, 2).model.save(tmp_path / "imports")
    tracemalloc.start()
    try:
        case.model.save(tmp_path / "model")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * len(case.entries)  # bytes; the saved lists alone take 2 an entry


@pytest.mark.parametrize("name", ["row_factors", "col_biases", "rated_0"])
def test_an_altered_chunk_is_named(name, tmp_path):
    known(12, 9).model.save(tmp_path / "model")
    chunk = next(path for path in tmp_path.glob(f"model/g-*/{name}/c/**/0") if path.is_file())
    chunk.write_bytes(bytes(chunk.stat().st_size))
    with pytest.raises(rd.DamagedError, match=name):
        rd.load_model(tmp_path / "model")


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("rated_0", lambda a: a + 9),
        ("rated_0", lambda a: a[1:]),
        ("rated_0", lambda a: -a.astype(int)),
        ("rated_counts", lambda a: a[1:]),
        ("rated_starts", lambda a: a + 1),
        ("row_factors", lambda a: a[1:]),
        ("col_factors", lambda a: a.astype(int)),
        ("col_factors", lambda a: a * np.nan),
    ],
)
def test_arrays_that_disagree_never_reach_a_kernel(name, spoil, tmp_path):
    known(12, 9).model.save(tmp_path / "model")
    folder = open_folder(tmp_path / "model")
    with FolderWriter(tmp_path / "spoilt", "model") as writer:
        for each in folder.records:
            writer.write(each, spoil(folder.read(each)) if each == name else folder.read(each))
        writer.publish(folder.attrs)
    with pytest.raises(rd.DamagedError, match="does not follow the format"):
        rd.load_model(tmp_path / "spoilt")


def test_a_model_of_format_2_opens():
    """A learned fit of generated entries, with weights, standardised columns and features on both sides.

    Its row factors are in pieces. The sample is never written again.
    """
    folder = open_folder(SAMPLE.with_name("model-2"))
    folder.verify()
    model = rd.load_model(SAMPLE.with_name("model-2"))
    assert (folder.version, model.report.prior) == (2, "learned")
    new = pd.DataFrame({"age": [33.0], "town": ["b"]}, ["eve"])
    model = model.fold_in((["eve", "eve"], [0, 5], [4.0, 250.0]), row_features=new)
    found = model.predict(["user0", "user121", "eve", "nobody", "user7"], [1, 2, 3, 4, 52], return_std=True)
    values = [25.68865, 181.5192, 2.163652, 27.06164, 48.03607]
    std = [19.31509, 119.5004, 0.8722873, 16.53346, 160.822]
    np.testing.assert_allclose(found, [values, std], rtol=1e-5)


def test_a_model_of_format_1_opens():
    """The sample is never written again: every later release must read these bytes."""
    open_folder(SAMPLE).verify()
    model = rd.load_model(SAMPLE)
    assert model.row_factors.T.to_dict("list") == {"=1+1": [1, 0], "ann": [0.5, 2], "映画": [-1, 1]}
    assert model.col_factors.T.to_dict("list") == {1: [1, 1], 2: [0, -1], 3: [2, 0.5], 4: [-1, 0]}
    assert model.predict(["ann", "ann", "new"], [1, 2, 3]).tolist() == [5, 1.5, 2.75]
    assert model.recommend(k=1).to_numpy().tolist() == [["=1+1", 3, 5.25], ["ann", 1, 5.5], ["映画", 1, 2.75]]
    assert (model.report.ridge, model.report.stop_reason, len(model.report.history)) == (
        1.1,
        "small_change",
        3,
    )
    assert model.report.trials[0].ridge == 2
