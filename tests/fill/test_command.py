"""``r2rils fill``."""

import gzip
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import r2rils_dist as rd
from r2rils_dist._fill.files import arrays, site, tables
from tests.fill.helpers import FAST, field, rms, sensors, table

pytestmark = [
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
    pytest.mark.usefixtures("one_trial"),
]


@pytest.fixture
def fill(r2rils):
    return lambda source, out, *more: r2rils(
        "fill", source, "--out", out, "--rank", 2, "--ridge", 0.05, "--tol", 0.01, "--json", *more
    )


@pytest.mark.slow
def test_a_table_changes_only_in_its_gaps(fill):
    frame = sensors(150, 6)[1].round(3).rename(columns={"s1": "=s1"})
    frame.iloc[40] = np.nan
    frame.to_csv("in.csv", sep=";", decimal=",", float_format="%.3f")
    result = fill("in.csv", "out.csv", "--std").result
    assert (result["gaps"], result["order"]) == (frame.isna().sum(axis=None).sum(), "index")
    old, new = (Path(name).read_text().replace("\n", ";").split(";") for name in ("in.csv", "out.csv"))
    assert [(a, b) for a, b in zip(old, new, strict=True) if a and a != b] == [("=s1", "'=s1")]
    for name, expected in zip(
        ("out.csv", "out_std.csv"), rd.fill(frame, 2, return_std=True, **FAST), strict=True
    ):
        np.testing.assert_allclose(pd.read_csv(name, sep=";", decimal=",", index_col=0), expected, atol=1e-6)


def test_a_bare_table_keeps_its_empty_row_and_its_markers_are_gaps(fill):
    X = table()[1].round(3)
    X[5] = np.nan
    lines = (",".join("" if x != x else str(x) for x in row) for row in X)
    Path("in.gz").write_bytes(gzip.compress("\n".join(lines).replace(",,", ",?,").encode()))
    assert fill("in.gz", "out.csv.gz", "--missing", "?", "--ordered", "none").status == 0
    np.testing.assert_allclose(np.loadtxt("out.csv.gz", delimiter=","), rd.fill(X, 2, ordered=False, **FAST))


@pytest.mark.parametrize(
    ("source", "out"), [("in.parquet", "out.pq"), ("in.parquet", "out.csv"), ("in.csv", "out.pq")]
)
def test_tables_in_parquet(fill, source, out):
    frame = pd.DataFrame(table()[1], pd.Index(np.arange(60) * 3, name="id")).add_prefix("s")
    frame.reset_index().to_parquet(source) if source == "in.parquet" else frame.to_csv(source)
    assert fill(source, out, "--ordered", "none").status == 0
    found = (pd.read_csv if out == "out.csv" else pd.read_parquet)(out).astype({"id": int}).set_index("id")
    pd.testing.assert_frame_equal(found, rd.fill(frame, 2, ordered=False, **FAST))


@pytest.fixture
def packed():
    data = field()[1]
    days = ("time", np.arange(12) + 55, {"units": "days since 2001-01-01", "calendar": "standard"})
    dataset = xr.Dataset({"sst": data, "depth": data[0].drop_vars("time") * 0}, attrs={"title": "sea"})
    dataset["sst"].encoding = {
        "dtype": "int16",
        "scale_factor": 0.01,
        "add_offset": 15.0,
        "_FillValue": -32768,
    }
    return dataset.assign_coords(time=days)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "out", "where"),
    [
        ("in.nc", "out.nc", "memory"),
        ("in.nc", "out.zarr", "threads"),
        ("in.zarr", "out.zarr", "cluster"),
        ("in.zarr", "out.nc", "cluster"),
    ],
)
def test_a_data_set_keeps_its_packing_and_other_variables(
    fill, packed, source, out, where, monkeypatch, request
):
    if source == "in.nc":
        packed.to_netcdf(source, engine="scipy")
    else:
        packed.chunk(time=6, lat=10).to_zarr(
            source, encoding={"sst": packed.sst.encoding | {"chunks": (6, 5, 36), "shards": (6, 10, 36)}}
        )
    if where != "memory":
        monkeypatch.setattr(arrays, "HELD_CELLS", 2000)
        monkeypatch.setattr(site, "TILE_CELLS", 4000)
    more = ["--scheduler", request.getfixturevalue("cluster").scheduler_address] if where == "cluster" else []
    scores = fill(source, out, "--std", *more).result["held_out"]
    assert scores["rmse"] < scores["low_rank_rmse"]
    old, new = xr.load_dataset(source), xr.load_dataset(out)
    expected = rd.fill(old.sst, 2, return_std=True, **FAST)
    xr.testing.assert_allclose(new.sst, expected[0], atol=0.0051)
    xr.testing.assert_allclose(new.sst_std, expected[1])
    xr.testing.assert_identical(new.drop_vars("sst_std").assign(sst=new.sst.where(old.sst.notnull())), old)
    assert (new.sst.encoding["dtype"], new.sst.encoding["scale_factor"]) == (np.int16, 0.01)
    assert sorted(os.listdir()) == sorted([source, out])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "out", "lazy"),
    [("in.npy", "out.npy", True), ("in.zarr", "out.zarr", True), ("in.zarr", "out.npy", False)],
)
def test_plain_arrays(fill, source, out, lazy, monkeypatch):
    X = field()[1].to_numpy().astype(np.float32)
    np.save("in.npy", X)
    zarr.create_array("in.zarr", data=X, chunks=(3, 15, 36), shards=(6, 30, 36), attributes={"units": "degC"})
    expected = rd.fill(X, 2, return_std=True, **FAST)
    if lazy:
        monkeypatch.setattr(arrays, "HELD_CELLS", 0)
        monkeypatch.setattr(site, "TILE_CELLS", 4000)
    result = fill(source, out, "--std").result
    for name, array in zip(("out", "std"), expected, strict=True):
        found = np.load(result[name]) if out == "out.npy" else zarr.open_array(result[name])
        assert found.dtype == np.float32
        np.testing.assert_allclose(found[...], array, rtol=1e-4)
    if out == "out.zarr":
        assert (zarr.open_array(out).shards, dict(zarr.open_array(out).attrs)) == (
            (6, 30, 36),
            {"units": "degC"},
        )


@pytest.mark.slow
def test_zarr_at_a_url(fill, packed):
    packed.to_zarr("memory://fill/in.zarr")
    assert fill("memory://fill/in.zarr", "memory://fill/out.zarr", "--ordered", "none").status == 0
    assert xr.open_zarr("memory://fill/out.zarr").sst[:, 4:].notnull().all()
    assert "exists" in fill("memory://fill/in.zarr", "memory://fill/out.zarr").err


def test_nothing_is_replaced_unasked(fill):
    truth, X = table()
    np.save("in.npy", X)
    Path("taken.npy").write_text("mine")
    Path("folder.zarr/mine").mkdir(parents=True)
    os.symlink("in.npy", "link.npy")
    for out, more, message in [
        ("in.npy", [], "overwrite the input"),
        ("link.npy", [], "overwrite the input"),
        ("taken.npy", [], "exists"),
        ("folder.zarr", ["--overwrite"], "holds something else"),
        ("out.csv", [], "End the output's name in .npy or .zarr"),
    ]:
        run = fill("in.npy", out, *more)
        assert (run.status, message in run.err) == (2, True), run.err
    np.testing.assert_array_equal(np.load("in.npy"), X)
    assert fill("in.npy", "in.npy", "--overwrite", "--ordered", "none").status == 0
    assert rms(np.load("in.npy") - truth) < 0.1


def test_a_failed_write_leaves_the_old_output(fill, monkeypatch):
    def fail(path, *_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    sensors(50, 6)[1].to_csv("in.csv")
    Path("out.csv").write_text("old")
    monkeypatch.setattr(tables, "_write_text", fail)
    assert fill("in.csv", "out.csv", "--overwrite", "--ordered", "none").status == 1
    assert (Path("out.csv").read_text(), sorted(os.listdir())) == ("old", ["in.csv", "out.csv"])


@pytest.mark.slow
def test_a_time_limit_keeps_the_work_and_writes_nothing(fill):
    X = table()[1]
    np.save("in.npy", X)
    assert fill("in.npy", "out.npy", "--time-limit", "0.001s").status == 75
    assert sorted(os.listdir()) == ["in.npy", "out.npy.checkpoint"]
    assert fill("in.npy", "out.npy").result["resumed_from"] == 1
    np.testing.assert_array_equal(np.load("out.npy"), rd.fill(X, 2, **FAST))
    assert sorted(os.listdir()) == ["in.npy", "out.npy"]


def test_refusals_name_their_cure(fill, packed, monkeypatch):
    packed.assign(salt=packed.sst).to_netcdf("two.nc", engine="scipy")
    Path("cut.nc").write_bytes(Path("two.nc").read_bytes()[:100])
    Path("ragged.csv").write_text("id,a,b\n" + "".join(f"r{k},1.5,\n" for k in range(30)) + "x,1\n")
    assert "--variable: depth, sst, salt" in fill("two.nc", "out.nc").err
    assert "no variable 'wind'" in fill("two.nc", "out.nc", "--variable", "wind").err
    assert "cannot be read as NetCDF" in fill("cut.nc", "out.nc").err
    assert "line 32" in fill("ragged.csv", "out.csv").err
    monkeypatch.setitem(sys.modules, "xarray", None)
    assert "r2rils-dist[xarray]" in fill("two.nc", "out.nc").err
