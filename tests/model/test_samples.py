"""Models of format 3. The samples are never written again: every later release must read these bytes.

``lists`` has neighbours, times and repeats. ``values`` has the robust loss. ``counts`` has fewer live
components than its rank, and error bars that follow the noise. All were fitted to generated entries.
"""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._folders.folder import open_folder
from tests.model.helpers import known

SAMPLES = Path(__file__).parents[1] / "samples"


def answers(name, model):
    if name != "lists":
        model = model.fold_in((["eve"] * 6, range(6), [3.0, 2, 4, 3, 30, 2]))
        values, std = model.predict([0, 7, "eve", "nobody"], [1, 2, 9, 4], return_std=True)
        return [model.rank, *values, *std]
    model = model.fold_in(pd.DataFrame({"user": "eve", "item": [3, 9, 3], "time": [1, 2, 3]}), time="time")
    lists = (model.recommend(["user1", "eve", "nobody"], 2, exclude_rated=each) for each in (True, False))
    return pd.concat(lists)[["col", "score"]].to_numpy().ravel().tolist()


@pytest.mark.parametrize("name", ["lists", "values", "counts"])
def test_a_model_and_a_pickle_of_format_3_open(name):
    folder = open_folder(SAMPLES / "model-3" / name)
    folder.verify()
    assert folder.version == 3
    expected = json.loads((SAMPLES / "model-3" / "expected.json").read_text())[name]
    pickled = pickle.loads((SAMPLES / "pickles-3" / f"{name}.pkl").read_bytes())
    for model in rd.load_model(SAMPLES / "model-3" / name), pickled:
        assert answers(name, model) == pytest.approx(expected, rel=1e-4)


def test_a_model_that_needs_nothing_of_format_3_is_written_as_format_2_was(tmp_path):
    known(30, 20).model.save(tmp_path / "model")
    folder, released = open_folder(tmp_path / "model"), open_folder(SAMPLES / "model-2").attrs
    assert (folder.version, folder.attrs.keys()) == (2, released.keys())
    report, before = folder.attrs["report"], released["report"]
    assert report.keys() == before.keys()
    for name in "trials", "history":
        assert report[name][0].keys() == before[name][0].keys()
