"""The samples are never written again: every later release must read these bytes."""

import io
import json
import pickle
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import r2rils_dist as rd
from tests.model.objectives import made

SAMPLES = Path(__file__).parents[1] / "samples"
EXPECTED = json.loads((SAMPLES / "pickles-1" / "expected.json").read_text())


def sample(name):
    return pickle.loads((SAMPLES / "pickles-1" / f"{name}.pkl").read_bytes())


def public_copy(value):
    """Through a pickle that may name none but our public classes, and NumPy's."""

    class Checking(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or (module == "r2rils_dist" and name in rd.__all__), module
            return super().find_class(module, name)

    return Checking(io.BytesIO(pickle.dumps(value))).load()


@pytest.mark.parametrize("name", ["model", "folded"])
def test_a_model_of_version_1_opens(name, tmp_path):
    old = sample(name)
    old.save(tmp_path / "model")
    for model in old, public_copy(old), rd.load_model(tmp_path / "model"):
        np.testing.assert_allclose(model.predict(EXPECTED["rows"], EXPECTED["cols"]), EXPECTED[name], 1e-12)
        assert model.recommend().equals(old.recommend())
        assert (model.report.prior, model.report.effective_rank) == ("ridge", None)
        assert model.fold_in((["user0"], [555], [4.0]), side="cols").shape[1] == old.shape[1] + 1


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning", "ignore::r2rils_dist.DataWarning")
@pytest.mark.parametrize(
    ("name", "method", "data"), [("regressor", "predict", "pairs"), ("imputer", "transform", "table")]
)
def test_an_estimator_of_version_1_opens_and_can_be_fitted_again(name, method, data):
    old, X = sample(name), np.array(EXPECTED[data])
    for estimator in old, public_copy(old):
        np.testing.assert_allclose(getattr(estimator, method)(X), EXPECTED[name], 1e-12)
        assert estimator.get_params().keys() == type(old)().get_params().keys()
        assert repr(clone(estimator)) == repr(old)
        assert getattr(public_copy(estimator.fit(X, [1.0, 2, 4])), method)(X).shape[0] == 3


def test_results_stores_and_errors_of_version_1_open():
    memory = fsspec.filesystem("memory")  # where the pickled store was opened
    for file in (SAMPLES / "store-1").rglob("*"):
        if file.is_file():
            memory.pipe(f"/{file.relative_to(SAMPLES)}", file.read_bytes())
    old, model = sample("results"), sample("model")
    assert old["report"] == model.report
    assert vars(model.evaluate(old["held_store"])) == pytest.approx(vars(old["evaluation"]))
    assert (old["written"].count, old["written"].unknown) == (3, 1)
    kinds = [rd.InputError, rd.DamagedError, rd.ClusterError, rd.DataWarning, rd.ConvergenceWarning]
    assert [type(error) for error in old["errors"]] == kinds
    store, opened = old["store"], rd.open_store("memory://store-1")
    store.verify()
    assert store.describe() == opened.describe()
    np.testing.assert_array_equal(store._matrix.loaders[0]().values, opened._matrix.loaders[0]().values)


@pytest.mark.parametrize("name", ["learned", "implicit", "regressor", "imputer"])
def test_what_version_2_pickled_opens(name):
    old = pickle.loads((SAMPLES / "pickles-2" / f"{name}.pkl").read_bytes())
    expected = json.loads((SAMPLES / "pickles-2" / "expected.json").read_text())
    rows, cols = expected["rows"], expected["cols"]
    answers = {
        "learned": lambda: old.predict(rows, cols, return_std=True),
        "implicit": lambda: old.recommend(rows[:2], k=2).score,
        "regressor": lambda: old.predict(np.array(expected["pairs"])),
        "imputer": lambda: old.transform(np.array(expected["table"])),
    }
    np.testing.assert_allclose(answers[name](), expected[name], 1e-5)


def test_a_pickle_names_public_classes_only_and_knows_its_version():
    model = made("standardised", tables=(pd.DataFrame({"kind": list("abc") * 11}), None)).model
    assert public_copy(model).recommend().equals(model.recommend())
    with pytest.raises(rd.InputError, match="Upgrade"):
        rd.Model.__new__(rd.Model).__setstate__(model.__getstate__() | {"version": 4})
