import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._model import knowing_order
from r2rils_dist._model.completed import dask_array
from r2rils_dist._solver.factors import Factors
from r2rils_dist._solver.product_svd import sides, singular_values
from tests.model.helpers import known, texts


@pytest.fixture(scope="module", params=[(30, 12, 1.1), (12, 30, 1.1), (30, 12, 0)])
def case(request):
    m, n, ridge = request.param
    return known(texts("user", m), n, ridge=ridge)


def dense(case):
    return case.scores.loc[case.model.row_factors.index, case.model.col_factors.index].to_numpy()


def test_the_frames_are_labelled_copies(case):
    model, f = case.model, case.factors
    scribbled = model.row_factors
    scribbled.iloc[:] = 0
    np.testing.assert_array_equal(model.row_factors.loc[case.scores.index], f.P)
    np.testing.assert_array_equal(model.col_factors.loc[case.scores.columns], f.Q)
    np.testing.assert_array_equal(model.row_biases[case.scores.index], f.row_bias)
    np.testing.assert_array_equal(model.col_biases[case.scores.columns], f.col_bias)
    assert (model.mean, model.rank) == (f.mean, 4)


def test_the_dask_array_is_the_matrix_as_predicted(case):
    lazy = case.model.to_dask_array(chunks=(7, 5), clip=False)
    assert lazy.chunksize == (7, 5)
    np.testing.assert_allclose(lazy.compute(), dense(case), atol=1e-12)
    expected = dense(case).clip(1, 5) if case.model.report.ridge else dense(case)
    np.testing.assert_allclose(case.model.to_dask_array().compute(), expected, atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_a_corner_of_a_huge_matrix_costs_little():
    P, Q = np.arange(2e6).reshape(-1, 2), np.arange(2e5).reshape(-1, 2)
    lazy = dask_array(replace(known(3, 2, ridge=0).model._predictor, factors=Factors.unbiased(P, Q)), "auto")
    assert lazy.nbytes == 8e11
    np.testing.assert_array_equal(lazy[-2:, :3].compute(), P[-2:] @ Q[:3].T)


@pytest.mark.parametrize("biases", [False, True])
def test_the_svd_is_numpys(case, biases):
    matrix = dense(case) if biases else (case.model.row_factors @ case.model.col_factors.T).to_numpy()
    U, s, Vt = case.model.svd(biases=biases)
    assert len(s) == np.linalg.matrix_rank(matrix)
    np.testing.assert_allclose(s, np.linalg.svd(matrix, compute_uv=False)[: len(s)])
    np.testing.assert_allclose(U * s @ Vt, matrix, atol=1e-12)
    np.testing.assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(len(s))] * 2, atol=1e-12)


def test_the_spectrum_of_factors_that_span_several_chunks():
    rng = np.random.default_rng(0)
    P, Q = rng.standard_normal((70_000, 3)) * [1, 1e-3, 1e-6], rng.standard_normal((5, 3))
    expected = np.linalg.svd(P @ Q.T, compute_uv=False)[:3]
    np.testing.assert_allclose(singular_values(*sides(Factors.unbiased(P, Q), False)), expected, rtol=1e-7)


def test_a_wide_table_is_pointed_to_fill(tmp_path):
    values = np.random.default_rng(0).standard_normal((12, 11))
    values[values > 1] = np.nan
    frame = pd.DataFrame(values).add_prefix("s")  # s10 sorts before s2
    model = known(np.arange(12), frame.columns).model
    with pytest.raises(rd.InputError, match=r"use model.fill\(data\)"):
        model.predict(frame)
    in_order, entries = frame[model.col_factors.index], frame.melt(ignore_index=False).reset_index()
    with warnings.catch_warnings(action="error"):
        for data in in_order, entries, values:
            knowing_order(model, data).to_dask_array()
    for data in frame, in_order[::-1]:
        knowing_order(known(np.arange(12), frame.columns).model, data).save(tmp_path / "m", overwrite=True)
        with pytest.warns(rd.DataWarning, match="not in the order of the table"):
            rd.load_model(tmp_path / "m").to_dask_array()
