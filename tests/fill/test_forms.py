"""What goes in comes out."""

import logging

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr

import r2rils_dist as rd
from tests.fill.helpers import FAST, field, rms, table

pytestmark = pytest.mark.usefixtures("one_trial")
PLAIN = FAST | {"ordered": False}


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_an_array_keeps_its_type_and_known_values(dtype):
    truth, X = table()
    X = X.astype(dtype)
    X[:, 7], X[5] = np.nan, np.nan
    before = X.copy()
    filled = rd.fill(X, 2, **PLAIN)
    assert (type(filled), filled.dtype) == (np.ndarray, dtype)
    np.testing.assert_array_equal(X, before)
    np.testing.assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
    assert (
        np.isnan(filled).all(axis=0).tolist()
        == np.isnan(filled).any(axis=0).tolist()
        == [k == 7 for k in range(40)]
    )
    assert rms(np.delete(np.delete(filled - truth, 5, 0), 7, 1)) < 0.1


@pytest.mark.parametrize("lazy", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_masked_integers_stay_masked_integers(lazy):
    truth, X = table()
    X[:, 7] = np.nan
    masked = np.ma.MaskedArray(np.nan_to_num(100 * X).astype(np.int16), np.isnan(X), fill_value=-1)
    filled = rd.fill(da.from_array(masked, (25, 30), asarray=False) if lazy else masked, 2, **PLAIN)
    filled = filled.compute() if lazy else filled
    assert (filled.dtype, filled.fill_value) == (np.int16, -1)
    np.testing.assert_array_equal(filled.mask, np.broadcast_to(np.arange(40) == 7, X.shape))
    assert (filled == masked).all()
    assert rms((filled - 100 * truth).compressed()) < 10


def test_without_order_the_gaps_are_the_models_predictions():
    frame = pd.DataFrame(table()[1]).add_prefix("s")
    i, j = np.nonzero(frame.isna().to_numpy())
    expected = rd.complete(frame, 2, **FAST).predict(i, frame.columns[j])
    np.testing.assert_allclose(rd.fill(frame, 2, **PLAIN).to_numpy()[i, j], expected, rtol=1e-6)


def test_a_frame_keeps_its_labels_types_and_other_columns():
    truth, X = table()
    frame = (
        pd.DataFrame(X, [f"r{k % 50}" for k in range(60)])
        .add_prefix("s")
        .astype({"s1": "float32", "s2": "Float64"})
    )
    frame["s3"] = frame["s3"].round().astype("Int64")
    frame.insert(2, "note", "text")
    frame.attrs["source"] = "lab"
    filled, std = rd.fill(frame, 2, return_std=True, **FAST)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    assert filled.attrs == frame.attrs
    assert rms(filled.drop(columns="note").to_numpy(float) - truth) < 0.1
    assert std["note"].equals(frame["note"])
    assert ((std.drop(columns="note") == 0) == frame.drop(columns="note").notna()).all(axis=None)


@pytest.mark.slow
def test_other_libraries_frames():
    frame = pd.DataFrame(table()[1]).add_prefix("s")
    expected = rd.fill(frame, 2, **PLAIN)
    lazy = rd.fill(dd.from_pandas(frame, 3), 2, **PLAIN)
    assert isinstance(lazy, dd.DataFrame)
    pd.testing.assert_frame_equal(lazy.compute(), expected)
    polars = rd.fill(pl.from_pandas(frame), 2, **PLAIN)
    assert isinstance(polars, pl.DataFrame)
    np.testing.assert_allclose(polars.to_numpy(), expected)


@pytest.fixture(scope="module")
def cube(one_trial):
    truth, data = field()
    return truth, data, rd.fill(data, 2, **FAST)


def test_a_cube_keeps_its_labels_and_its_land(cube):
    truth, data, filled = cube
    xr.testing.assert_identical(filled.where(data.notnull()), data)
    np.testing.assert_array_equal(filled.isnull(), np.isnan(truth))


def test_the_rows_are_time_wherever_it_stands(cube):
    _, data, filled = cube
    turned = rd.fill(data.transpose("lat", "time", "lon"), 2, **FAST)
    xr.testing.assert_allclose(turned, filled.transpose("lat", "time", "lon"))
    by_latitude = rd.fill(data, 2, rows="lat", **PLAIN)
    assert by_latitude[5].isnull().all()  # the empty day is then made of empty columns
    assert by_latitude[0].notnull().all()


@pytest.mark.slow
def test_a_stacked_map_is_filled_as_a_map(cube):
    _, data, filled = cube
    stacked = data.stack(pixel=("lat", "lon"))
    sea = stacked.notnull().any("time").to_numpy()
    expected = filled.stack(pixel=("lat", "lon"))
    xr.testing.assert_allclose(rd.fill(stacked, 2, **FAST), expected)
    xr.testing.assert_allclose(rd.fill(stacked[:, sea], 2, **FAST), expected[:, sea])


def test_several_dimensions_may_make_the_rows():
    X = table()[1]
    data = xr.DataArray(X.reshape(6, 10, 40), dims=("day", "hour", "station")).transpose(
        "station", "day", "hour"
    )
    filled = rd.fill(data, 2, rows=["day", "hour"], **PLAIN)
    np.testing.assert_allclose(filled.to_numpy().reshape(40, 60).T, rd.fill(X, 2, **PLAIN))


def test_weights_broadcast_and_a_value_of_no_weight_is_kept_but_not_used():
    truth, X = table()
    X[3] = np.where(np.isnan(X[3]), np.nan, 500)
    data = xr.DataArray(X, {"case": np.arange(60) ** 2, "lat": np.arange(40)})
    weights = xr.DataArray((np.arange(60) != 3) * 2.0, {"case": data.case})[::-1]
    filled = rd.fill(data, 2, weights=weights, **PLAIN).to_numpy()
    np.testing.assert_array_equal(filled[3] == 500, X[3] == 500)
    assert rms(np.delete(filled - truth, 3, 0)) < 0.1


def test_a_marker_is_a_gap():
    X = table()[1]
    np.testing.assert_array_equal(
        rd.fill(np.nan_to_num(X, nan=-999), 2, missing=-999, **PLAIN), rd.fill(X, 2, **PLAIN)
    )


def test_data_without_gaps_comes_back_with_a_word(caplog):
    truth = table()[0]
    with caplog.at_level(logging.WARNING):
        filled = rd.fill(truth, 2)
    assert filled is not truth
    np.testing.assert_array_equal(filled, truth)
    assert "no gap to fill" in caplog.text


@pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning")
@pytest.mark.parametrize(
    "X", [[[1, 2], [2, np.nan]], [[3, np.nan, 3]] * 2 + [[np.nan, 3, 3]] * 30, [[1, 2, 3], [np.nan] * 3]]
)
def test_tiny_and_constant_data(X):
    assert np.isfinite(rd.fill(X, 1)).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones(5), {}, "at least two dimensions"),
        (np.full((4, 4), np.nan), {}, "no known value"),
        (np.array([[1, np.inf], [np.nan, 2]]), {}, "infinite"),
        (np.ones((4, 4), complex), {}, "real numbers"),
        ("sst.nc", {}, "r2rils fill"),
        (scipy.sparse.eye_array(4), {}, "complete and predict"),
        (xr.Dataset({"sst": ("x", [1.0])}), {}, "Fill one of them.*'sst'"),
        (table()[1], {"ordered": "time"}, "ordered names the dimension 'time'"),
        (table()[1], {"rows": [0, 1]}, "not all"),
        (table()[1], {"feedback": "implicit"}, "ranks columns"),
        (table()[1], {"weights": np.ones(7)}, "broadcast"),
        (table()[1], {"weights": -np.ones(40)}, "negative"),
        (table()[1], {"orderd": False}, "no option 'orderd'"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(rd.InputError, match=message):
        rd.fill(data, 2, **options)


@pytest.fixture(scope="module")
def fitted():
    truth, X = table()
    frame = pd.DataFrame(X, pd.date_range("2020", periods=60, freq="h")).add_prefix("s")
    return truth, frame, rd.complete(frame[:50], 2, **FAST)


class TestByAModel:
    def test_cells_are_matched_by_label(self, fitted):
        _, frame, model = fitted
        part = frame.iloc[40:10:-1, ::-2]
        i, j = np.nonzero(part.isna().to_numpy())
        filled = model.fill(part)
        pd.testing.assert_frame_equal(filled.where(part.notna()), part)
        np.testing.assert_allclose(
            filled.to_numpy()[i, j], model.predict(part.index[i], part.columns[j]), 1e-6
        )

    def test_new_rows_are_folded_in_and_an_unknown_empty_column_stays_missing(self, fitted):
        truth, frame, model = fitted
        filled = model.fill(frame[59:].assign(land=np.nan))
        assert filled.pop("land").isna().all()
        assert rms(filled - truth[59:]) < 0.1

    def test_positions_count_only_in_an_array_of_the_models_shape(self):
        truth, X = table()
        X[:, 7] = np.nan
        with pytest.warns(rd.DataWarning):
            model = rd.complete(X[:50], 2, **FAST)
        for rows in slice(50), slice(50, None):
            errors = model.fill(X[rows]) - truth[rows]
            assert np.isnan(errors[:, 7]).all()
            assert rms(np.delete(errors, 7, 1)) < 0.1
        with pytest.raises(rd.InputError, match="39 columns with no labels"):
            model.fill(X[:, 1:])

    def test_foreign_labels_are_refused(self, fitted):
        with pytest.raises(rd.InputError, match="knows none of the data's columns"):
            fitted[2].fill(fitted[1].add_prefix("x"))
