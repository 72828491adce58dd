"""Stores with times: their events, splits by time, adding to a store, and the way back out."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._folders.place import Place
from r2rils_dist._readers import ReadOptions
from r2rils_dist._store import as_store
from r2rils_dist._store.events import earlier, time_cut
from r2rils_dist._store.ingestion import pipeline

from .helpers import contents, files_in, fingerprint, forge

SAMPLE = Path(__file__).parents[1] / "samples" / "store-3"
START = pd.Timestamp("2024-01-01")


def shop_log(shape=(60, 25), lines=1500, seed=0):
    """In no order, with repeated pairs, equal times, and customers and items that come late."""
    rng = np.random.default_rng(seed)
    hours = rng.integers(0, 240, lines)
    user, item = ((rng.random(lines) * size * (0.6 + hours / 600)).astype(int) for size in shape)
    return pd.DataFrame(
        {
            "user": 3 * user,
            "item": [f"i{k}" for k in item],
            "value": rng.integers(1, 9, lines) / 10,
            "w": rng.random(lines) + 0.01,
            "time": START + pd.to_timedelta(hours, "h"),
        }
    )


@pytest.fixture
def ingest(tmp_path, monkeypatch):
    monkeypatch.setattr("r2rils_dist._store.events.AT_A_TIME", 150)
    paths = (tmp_path / f"store{k}" for k in range(100))

    def ingest(source, **options):
        return rd.ingest(source, next(paths), **{"time": "time", "duplicates": "sum"} | options)

    return ingest


def lines_of(store):
    return in_order(store.to_dask_dataframe().compute(scheduler="sync"))


def in_order(frame):
    return sorted(frame.itertuples(index=False, name=None))


def assert_same(store, other):
    assert fingerprint(store) == fingerprint(other)
    assert store.describe() == other.describe()
    assert store._matrix.weight_unit == other._matrix.weight_unit


@pytest.mark.parametrize("rule", ["first", "last", "mean", "sum"])
def test_repeats_are_merged_in_the_order_of_time_and_every_line_comes_back(ingest, rule):
    log = shop_log().drop(columns="w")
    store = ingest(log, duplicates=rule, block_entries=200)
    expected = log.sort_values("time", kind="stable").groupby(["user", "item"]).value.agg(rule)
    assert contents(store) == pytest.approx(expected.to_dict())
    assert lines_of(store) == in_order(log)
    assert store.describe()["times"] == {
        "first": "2024-01-01 00:00:00",
        "last": "2024-01-10 23:00:00",
        "events": len(log),
    }


def test_times_change_no_entry_and_the_order_of_the_lines_leaves_no_trace(ingest):
    log = shop_log()
    store, plain = (ingest(log, weights="w", time=time) for time in ("time", None))
    for mine, theirs in zip(store._matrix.loaders[0](), plain._matrix.loaders[0](), strict=True):
        np.testing.assert_array_equal(mine, theirs)
    assert (store._contents.folder.version, plain._contents.folder.version) == (3, 2)
    assert_same(store, ingest(log[::-1], weights="w"))
    assert fingerprint(store) != fingerprint(ingest(log.assign(time=log.time[::-1].values), weights="w"))


def test_a_store_of_format_3_opens():
    store = rd.open_store(SAMPLE)
    store.verify()
    day = [pd.Timestamp(f"2024-01-0{k} 09:30") for k in (1, 2, 3)]
    assert contents(store) == {("ann", 1): 5, ("ann", 2): 1, ("bob", 2): 4}
    assert lines_of(store) == [
        ("ann", 1, 2, 0.5, day[0]),
        ("ann", 1, 3, 2, day[2]),
        ("ann", 2, 1, 1, day[1]),
        ("bob", 2, 4, 1, day[1]),
    ]


def test_counts_of_events_that_do_not_add_up_are_refused_even_with_good_checksums(ingest):
    store = ingest(shop_log())

    def change(generation, manifest):
        chunk = generation / "event_counts-00000/c/0"
        chunk.write_bytes(b"\xff" + chunk.read_bytes()[1:])

    forge(store.path, change)
    with pytest.raises(rd.DamagedError, match="event_counts"):
        rd.open_store(store.path)._matrix.times.loaders[0]()


@pytest.mark.parametrize("share", [0.1, 0.37, 0.0001])
def test_the_cut_is_the_quantile_also_where_the_times_are_too_many_to_sort(monkeypatch, share):
    monkeypatch.setattr("r2rils_dist._store.events.MOST_SORTED", 5)
    monkeypatch.setattr("r2rils_dist._store.events.BINS", 8)
    times = np.random.default_rng(0).lognormal(0, 3, 1000).round(1).clip(0, 500)
    store = as_store(
        (np.arange(1000), np.zeros(1000, int), np.ones(1000), times), options=ReadOptions(time=3)
    )
    expected = min(np.quantile(times, 1 - share, method="lower"), times[times < 500].max())
    assert time_cut(store._matrix, share) == expected


def test_a_block_as_it_was_earlier(ingest):
    log = shop_log((25, 10)).drop(columns="w")
    matrix, cut = ingest(log)._matrix, START + pd.Timedelta("200h")
    block = earlier(matrix.loaders[0](), matrix.times.loaders[0](), cut.timestamp(), "sum", 1.0).block
    assert block.values == pytest.approx(log[log.time <= cut].groupby(["user", "item"]).value.sum().values)


@pytest.mark.parametrize(
    ("shape", "options", "at"),
    [
        ((60, 25), {}, None),
        ((25, 60), {"weights": "w"}, "2024-01-08 12:00"),
        ((60, 55), {"duplicates": "last"}, np.datetime64("2024-01-10T21")),
        ((60, 25), {"duplicates": "mean", "weights": "w"}, 20240105),
    ],
)
def test_a_split_by_time_gives_the_stores_of_the_two_parts(ingest, tmp_path, shape, options, at):
    log = shop_log(shape)
    cut = log.time.quantile(0.9) if at is None else pd.Timestamp(str(at))
    store = ingest(log, block_entries=200, **options)
    train, test = store.split(tmp_path / "train", tmp_path / "test", by="time", at=at)
    assert_same(train, ingest(log[log.time <= cut], **options))
    assert_same(test, ingest(log[log.time > cut], **options))


def test_a_part_whose_ids_are_all_integers_orders_them_so(ingest, tmp_path):
    log = pd.DataFrame({"user": [1, 2, 3, 3], "item": ["10", "9", "9", "x"], "time": [1, 2, 3, 4]})
    train, _ = ingest(log).split(tmp_path / "train", tmp_path / "test", by="time", at=3)
    assert_same(train, ingest(log[:3]))


@pytest.mark.parametrize("shape", [(300, 25), (25, 300)])
def test_a_split_by_last_holds_out_one_latest_entry_of_each_row_that_has_another(ingest, tmp_path, shape):
    log = shop_log(shape, 700).drop(columns="w").drop_duplicates(["user", "item", "time"])
    log.loc[len(log) + 1000] = [1, "i0", 1.0, START]
    store = ingest(log, block_entries=100)
    train, test = store.split(tmp_path / "train", tmp_path / "test", by="last")
    assert sorted(lines_of(train) + lines_of(test)) == in_order(log)
    users = log.groupby("user").time
    latest = users.max()[users.size() > 1]
    assert [(line[0], line[3]) for line in lines_of(test)] == list(latest.items())


def test_a_random_split_keeps_each_entry_with_its_events(ingest, tmp_path):
    log = shop_log()
    train, test = ingest(log, weights="w", block_entries=200).split(tmp_path / "a", tmp_path / "b")
    assert sorted(lines_of(train) + lines_of(test)) == in_order(log)
    assert not contents(train).keys() & contents(test).keys()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "times"}, "by must be one of"),
        ({"at": "2024-01-05"}, 'Give it with by="time"'),
        ({"by": "time", "at": "2025-01-01"}, "no entries to test on.*from 2024-01-01"),
        ({"by": "time", "at": "soon"}, "at must be one time"),
        ({"by": "time", "at": "01/05/2024"}, "could be swapped"),
        ({"by": "time", "at": 0.9}, "the times are dates"),
    ],
)
def test_a_split_that_cannot_be_made_writes_nothing(ingest, tmp_path, options, message):
    with pytest.raises(rd.InputError, match=message):
        ingest(shop_log()).split(tmp_path / "train", tmp_path / "test", **options)
    assert not (tmp_path / "train").exists()


def test_what_needs_times_refuses_a_store_without_them(ingest, tmp_path):
    log = shop_log()
    plain = ingest(log, time=None)
    for use in (
        lambda: plain.split(tmp_path / "a", tmp_path / "b", by="last"),
        lambda: ingest([plain, log]),
        lambda: ingest([plain, ingest(log)], time=None),
        lambda: ingest(plain, time=None, since="2024-01-03"),
    ):
        with pytest.raises(rd.InputError, match=r"time= \(--time\)"):
            use()


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((60, 25), {}),
        ((25, 60), {"weights": "w"}),
        ((60, 25), {"duplicates": "last"}),
        ((60, 25), {"duplicates": "mean", "since": "2024-01-07"}),
        ((60, 25), {"time": None, "duplicates": "first"}),
    ],
)
def test_adding_a_day_gives_the_store_of_all_the_files(ingest, tmp_path, request, shape, options):
    if not options:
        request.getfixturevalue("short_runs")
    log, path = shop_log(shape), tmp_path / "history"
    files = [tmp_path / "before.parquet", tmp_path / "today.csv"]
    log[log.time < "2024-01-10"].to_parquet(files[0])
    log[log.time >= "2024-01-10"].to_csv(files[1], index=False)
    options = {"time": "time", "duplicates": "sum", "block_entries": 150} | options
    rd.ingest(files[0], path, **options | {"since": None})
    store = rd.ingest([path, files[1]], path, overwrite=True, **options)
    assert_same(store, ingest(files, **options))
    assert len(list(path.glob("g-*"))) == 1
    if "since" in options:
        assert lines_of(store) == in_order(log[log.time >= options["since"]].drop(columns="w"))


@pytest.mark.parametrize("change", ["turns the matrix", "brings the first text", "brings a fraction"])
def test_adding_what_changes_the_form_of_a_store(ingest, change):
    log = shop_log().assign(value=1.0).drop_duplicates(["user", "item"])
    new = {
        "turns the matrix": {"user": 3, "item": [f"new{k}" for k in range(80)], "time": START},
        "brings the first text": {"user": ["guest"], "item": "i1", "time": START},
        "brings a fraction": {"user": [1], "item": "i1", "value": 0.1, "time": START + pd.Timedelta("1ms")},
    }
    day = pd.DataFrame({"value": 1.0} | new[change])
    whole = pd.concat([log.astype({"user": str}), day.astype({"user": str})])
    before = ingest(log, duplicates="error", block_entries=100)
    assert_same(ingest([before, day], duplicates="error"), ingest(whole, duplicates="error"))


def test_values_have_one_type_even_if_only_one_block_needs_float64(ingest):
    log = shop_log().assign(value=1.0)
    log.loc[0, "value"] = 0.1
    store = ingest(log, block_entries=200)
    assert {load().values.dtype.name for load in store._matrix.loaders} == {"float64"}
    assert contents(store) == pytest.approx(log.groupby(["user", "item"]).value.sum().to_dict())


def test_blocks_are_cut_by_their_events_however_many_share_a_pair(ingest):
    log = shop_log((10, 2), 6000).drop(columns="w").assign(value=2.0)
    store = ingest(log, block_entries=1500)
    assert max(len(load().times) for load in store._matrix.times.loaders) < 2500
    assert lines_of(store) == in_order(log)


def test_values_under_any_name_are_kept_unless_the_feedback_is_implicit(ingest):
    log = pd.DataFrame({"user": [1, 2], "item": [5, 5], "rank": [3, 4], "time": [7, 8]})
    assert contents(ingest(log)) == {(1, 5): 3, (2, 5): 4}
    assert contents(ingest(log, feedback="implicit")) == {(1, 5): 1, (2, 5): 1}


def test_a_store_remembers_the_column_of_its_times_and_its_rule(tmp_path):
    log = shop_log()[["user", "item", "time"]]
    days = [log[log.time < "2024-01-09"], log[log.time >= "2024-01-09"]]
    store = rd.ingest([rd.ingest(days[0], tmp_path / "a", time="time"), days[1]], tmp_path / "b")
    assert contents(store) == log.groupby(["user", "item"]).size().to_dict()


@pytest.mark.parametrize("time", ["time", None])
def test_a_day_that_is_added_twice_gets_a_warning(ingest, time):
    log = shop_log((200, 40))
    before, day = log[log.time < "2024-01-10"], log[log.time >= "2024-01-10"]
    late = before[:50].assign(time=before.time[:50] + pd.Timedelta("1s"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        store = ingest([ingest(before, time=time), pd.concat([day, late])], time=time, block_entries=200)
    with pytest.warns(rd.DataWarning, match="already.*count twice"):
        ingest([store, day], time=time)


def test_a_mean_of_means_gets_a_warning(ingest):
    store = ingest(shop_log(), time=None, duplicates="mean")
    with pytest.warns(rd.DataWarning, match="mean of all lines"):
        ingest([store, shop_log(seed=1)], time=None, duplicates="mean")


def test_a_failure_or_another_writer_leaves_a_store_whole(ingest, monkeypatch):
    log = shop_log()
    path, day = ingest(log).path, log.assign(time=log.time + pd.Timedelta("30D"))
    files = files_in(path)
    for source, options, message in [
        (day.assign(time=7), {}, "dates, and others are numbers"),
        (day, {"since": "2030-01-01"}, "no entries"),
        (day, {"duplicates": "error"}, "repeated pair"),
    ]:
        with pytest.raises(rd.InputError, match=message):
            rd.ingest([path, source], path, overwrite=True, **options)
        assert files_in(path) == files

    def overtaken(*arguments):
        monkeypatch.undo()
        draft = pipeline.draft_into(*arguments)
        rd.ingest(log[:10], path, time="time", duplicates="sum", overwrite=True)
        return draft

    monkeypatch.setattr(pipeline, "draft_into", overtaken)
    with pytest.raises(rd.InputError, match="overwritten while in use"):
        rd.ingest([path, day], path, overwrite=True)
    assert lines_of(rd.open_store(path)) == in_order(log[:10].drop(columns="w"))


def test_a_block_that_does_not_reach_the_disk_leaves_a_store_whole(ingest, monkeypatch):
    path, flush = ingest(shop_log()).path, Place.flush
    files = files_in(path)

    def failing(place):
        if place.inside.endswith("times-00000/c/0"):
            raise OSError("the disk failed")
        flush(place)

    monkeypatch.setattr(Place, "flush", failing)
    with pytest.raises(OSError, match="the disk failed"):
        rd.ingest(path, path, since="2024-01-05", overwrite=True)
    assert files_in(path) == files


def test_seconds_are_not_joined_with_milliseconds_and_take_a_date_for_a_cut(ingest):
    log = shop_log().assign(time=lambda log: (log.time - pd.Timestamp(0)) // pd.Timedelta("1ms"))
    store = ingest(log, since="2024-01-09")
    assert store.describe()["times"]["first"] == pd.Timestamp("2024-01-09").timestamp() * 1000
    with pytest.raises(rd.InputError, match="two units"):
        ingest([store, log.assign(time=log.time // 1000)])


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
def test_an_export_gives_the_same_store_again(ingest, tmp_path, name):
    log = shop_log((25, 60))
    log["time"] = (log.time + pd.Timedelta("123456us")).dt.tz_localize("Europe/Paris")
    store = ingest(log, weights="w")
    assert store.export(tmp_path / name) == len(log)
    assert_same(store, ingest(tmp_path / name, weights="weight"))
    assert lines_of(store) == in_order(log)


def test_the_frame_of_a_plain_store_has_three_columns(tmp_path):
    frame = rd.ingest(np.array([[1, np.nan, 0]]), tmp_path).to_dask_dataframe()
    assert frame.dtypes.to_dict() == {"row": np.int64, "col": np.int64, "value": np.float64}
    assert frame.compute().values.tolist() == [[0, 0, 1], [0, 2, 0]]


def test_returns_in_a_store_can_be_left_out_of_implicit_feedback(ingest):
    log = pd.DataFrame({"user": [1, 1, 1, 2], "item": [5, 5, 6, 6], "value": [2, 1, -1, 0], "time": range(4)})
    store = as_store(ingest(log), options=ReadOptions(implicit=True, skip_bad_lines=True))
    assert lines_of(store) == [(1, 5, 1, 1), (1, 5, 2, 0)]


def test_workers_add_to_a_store_and_split_it(ingest, tmp_path, client):
    log = shop_log((25, 60))
    log[log.time >= "2024-01-10"].to_csv(tmp_path / "today.csv", index=False)
    before = ingest(log[log.time < "2024-01-10"], block_entries=200)
    store = ingest([before, tmp_path / "today.csv"], block_entries=200, since="2024-01-02", client=client)
    assert_same(store, ingest(log, block_entries=200, since="2024-01-02"))
    for by in ("time", "last"):
        there = store.split(tmp_path / f"a{by}", tmp_path / f"b{by}", by=by, client=client)
        here = store.split(tmp_path / f"c{by}", tmp_path / f"d{by}", by=by, client=False)
        assert list(map(fingerprint, there)) == list(map(fingerprint, here))
    assert in_order(store.to_dask_dataframe().compute(scheduler=client)) == lines_of(store)


@pytest.mark.slow
def test_the_commands(tmp_path, monkeypatch):
    log = shop_log()[["user", "item", "time"]]
    monkeypatch.chdir(tmp_path)
    log[log.time < "2024-01-10"].to_csv("before.csv", index=False)
    log[log.time >= "2024-01-10"].to_csv("today.csv", index=False)
    for line in (
        "ingest before.csv --time time --feedback implicit --out history",
        "ingest history today.csv --time time --since 2024-01-03 --out history --overwrite",
        "split history --by time --at 2024-01-09T12:00 --train train --test test",
        "split today.csv --feedback implicit --train a --test b",
        "export test --out test.csv",
    ):
        done = subprocess.run([sys.executable, "-m", "r2rils_dist", *line.split()], capture_output=True)
        assert done.returncode == 0, done.stderr
    assert rd.open_store("history").describe()["times"]["events"] == (log.time >= "2024-01-03").sum()
    exported = pd.read_csv("test.csv", parse_dates=["time"]).drop(columns="value")
    assert in_order(exported) == in_order(log[log.time > "2024-01-09 12:00"])
