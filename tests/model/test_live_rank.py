"""A model with fewer live components than its rank equals one that holds the zeros."""

import json
import pickle

import numpy as np
import pytest

import r2rils_dist as rd
from r2rils_dist._model import fitted_model
from r2rils_dist._solver.factors import Factors
from r2rils_dist._store import as_store
from tests.model.helpers import assert_same, known, report


@pytest.fixture(scope="module")
def models():
    matrix, rng = as_store(known(30, 20).entries)._matrix, np.random.default_rng(0)
    live = Factors(*(rng.standard_normal(shape) for shape in ((30, 2), (20, 2), 30, 20)), 3.0)
    return [
        fitted_model(f, matrix, report(6), biases=True, clip=True, rank=6) for f in (live, live.widened(6))
    ]


def test_it_has_the_shape_that_was_asked_for_and_stores_no_zeros(models, tmp_path):
    narrow, wide = models
    narrow.save(tmp_path / "model")
    (factors,) = (tmp_path / "model").glob("*/row_factors/zarr.json")
    assert json.loads(factors.read_text())["shape"] == [30, 2]
    for model in narrow, rd.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(narrow)):
        assert (model.rank, model._factors.rank) == (6, 2)
        assert model.row_factors.equals(wide.row_factors)
        assert model.col_factors.equals(wide.col_factors)
        U, s, Vt = model.svd()
        np.testing.assert_allclose(U.T @ U, np.eye(6), atol=1e-12)
        np.testing.assert_allclose(U * s @ Vt, wide.row_factors @ wide.col_factors.T, atol=1e-12)


def test_it_predicts_ranks_and_folds_in_alike(models):
    cols = models[0].col_factors.index[:5]
    narrow, wide = (model.fold_in((["new"] * 5, cols, [1.0, 2, 5, 4, 3])) for model in models)
    assert narrow.row_factors.shape == (31, 6)
    np.testing.assert_allclose(narrow.to_dask_array(), wide.to_dask_array(), atol=1e-12)
    assert_same(narrow.recommend(), wide.recommend())
