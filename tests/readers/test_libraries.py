"""polars and xarray, and ids that libraries spell in their own ways."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import r2rils_dist as rd
from r2rils_dist._ids import Ids, canonical, one_spelling
from r2rils_dist._readers import open_source
from r2rils_dist._store import as_store
from tests.readers.helpers import read

ENTRIES = [("ann", "x", 4.0), ("bob", "y", 2.0), ("ann", "y", 1.0)]


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["y", "x", "bob", "ann", "unused"]), pl.String])
def test_polars_ids(kind):
    frame = pl.DataFrame(ENTRIES, {"user": kind, "item": kind, "rating": pl.Float64}, orient="row")
    assert read(frame) == read(tuple(frame)) == read(pl.concat([frame[:1], frame[1:]])) == ENTRIES
    assert (
        read(frame.vstack(pl.DataFrame([(None, "x", 1)], frame.schema, orient="row")), skip_bad_lines=True)
        == ENTRIES
    )


@pytest.mark.parametrize(
    "data",
    [
        pl.DataFrame({"user": [1], "item": [2], "rating": pl.Series([3], dtype=pl.Int128)}),
        pl.DataFrame({"user": [[1]], "item": [2], "rating": [3]}),
        pl.Series([1, 2, 3]),
        pa.table({"user": [{"a": 1}], "item": [2], "rating": [3]}),
        [[1, [2, 3]], [np.zeros((2, 2)), 4]],
    ],
    ids=range(5),
)
def test_no_exception_of_a_library_comes_through(data):
    with pytest.raises(rd.InputError):
        read(data)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_coordinates_of_a_data_array_are_its_ids(lazy):
    coords = {"user": ["ann", "bob"], "day": pd.to_datetime(["2024-01-01", "2024-01-02"])}
    array = xr.DataArray([[1, np.nan], [0, 2]], coords)
    array = array.chunk(1) if lazy else array
    assert read(array) == [("ann", "2024-01-01", 1), ("bob", "2024-01-01", 0), ("bob", "2024-01-02", 2)]
    assert read(array.drop_vars("day"))[-1] == ("bob", 1, 2)
    assert open_source(array.drop_vars(["user", "day"])).shape == (2, 2)
    with pytest.raises(rd.InputError, match="repeats a coordinate"):
        read(array.assign_coords(user=[1, 1]))
    with pytest.raises(rd.InputError, match="needs two"):
        read(array.expand_dims("site"))


@pytest.mark.parametrize("zone", [None, "UTC", "America/St_Johns"])
def test_a_time_is_the_same_id_from_every_source(write, zone):
    times = pd.to_datetime(["2024-01-01", "2024-01-01 09:30", "2024-07-01 00:00:00.25"], format="ISO8601")
    frame = pd.DataFrame({"time": times.tz_localize(zone), "sensor": "a", "value": 1.5})
    sources = [
        frame,
        frame.assign(time=frame.time.dt.as_unit("ns")),
        frame.astype(object),
        write(frame.to_csv(index=False), "pandas.csv"),
        write(frame.to_json(orient="records", lines=True, date_format="iso"), "json"),
        write(frame.to_parquet(), "parquet"),
        write(pl.from_pandas(frame).write_csv(), "polars.csv"),
        tuple(pl.from_pandas(frame)),
    ]
    expected = ["2024-01-01", "2024-01-01 09:30:00", "2024-07-01 00:00:00.25"]
    if zone:
        expected = [str(time.tz_convert("UTC")).replace(".250000", ".25") for time in frame.time]
    for source in sources:
        columns = None if isinstance(source, tuple) else "time,sensor,value"
        assert [row for row, _, _ in read(source, columns=columns)] == expected


def test_what_only_looks_like_a_time_stays():
    texts = pa.array(["2023-02-30 00:00:00", "2024-01-01 25:00", "John 3:16", "03:16", "a:b"])
    assert one_spelling(texts).equals(texts)


def test_ids_that_were_stored_in_another_spelling_are_found():
    stored = ["2024-01-01 00:00:00", "2024-01-01", "2024-01-02T00:00:00", "2024-01-03 01:00:00.000+0100", "x"]
    ids = Ids(pa.array(stored))
    assert ids.positions(stored).tolist() == [0, 1, 2, 3, 4]
    assert ids.positions(pd.to_datetime(["2024-01-02", "2024-01-09"])).tolist() == [2, -1]
    assert ids.positions(pd.to_datetime(["2024-01-03"], utc=True)).tolist() == [3]
    assert ids.extended(["2024-01-02", "2024-01-05T00:00", "2024-01-05"]).array[5:] == canonical("2024-01-05")


def test_ids_that_differ_only_in_their_unicode_form(tmp_path):
    composed, apart = (unicodedata.normalize(form, "Zoë") for form in ("NFC", "NFD"))
    frame = pd.DataFrame({"user": [composed, apart], "item": [1, 2], "rating": 3.0})
    with pytest.warns(rd.DataWarning, match="row ids .* differ only in their Unicode form"):
        assert rd.ingest(frame, tmp_path / "a").shape == (2, 2)
    assert rd.ingest(frame.assign(user=frame.user.str.normalize("NFC")), tmp_path / "b").shape == (1, 2)
    with pytest.warns(rd.DataWarning, match="is unknown, but differs only in its Unicode form"):
        assert Ids([composed]).positions([apart]).tolist() == [-1]


def test_arrays_that_only_fill_takes_point_to_it(tmp_path):
    cube = xr.DataArray(np.ones((2, 3, 4)), coords={"t": [0, 1], "y": [0, 1, 2], "x": [0, 1, 2, 3]})
    cube.to_netcdf(tmp_path / "cube.nc", engine="scipy")
    cube.to_dataset(name="v").to_zarr(tmp_path / "cube.zarr", consolidated=False)
    for data in cube, cube.values, cube.stack(cell=("y", "x")), tmp_path / "cube.nc", tmp_path / "cube.zarr":
        with pytest.raises(rd.InputError, match=r"fill\(data, rank\)|r2rils fill"):
            as_store(data)


def test_weights_along_one_dimension_are_broadcast():
    array = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], coords={"t": [5, 6], "y": [7, 8]})
    weights = xr.DataArray([0.25, 0.5], coords={"y": [8, 7]})
    for data in array, array.chunk({"t": 1}):
        assert read(data, weights=weights) == [
            (5, 7, 1, 0.5),
            (5, 8, 2, 0.25),
            (6, 7, 3, 0.5),
            (6, 8, 4, 0.25),
        ]


def test_a_fit_is_warned_of_labelled_rows_that_have_no_value():
    frame = pd.DataFrame([[1, np.nan], [np.nan, np.nan], [2, 3]], index=["a", "b", "c"], columns=["x", "y"])
    with pytest.warns(rd.DataWarning, match="1 of the 3 rows have no value"):
        as_store(frame, advise=True)
