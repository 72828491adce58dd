"""``time=`` in every source that has columns, and logs as people have them."""

import datetime as dt
import logging

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import r2rils_dist as rd
from r2rils_dist._readers import ReadOptions, open_source, read_options
from r2rils_dist._store import as_store

from .helpers import cures, interactions

MOMENTS = pd.to_datetime(["2024-01-31 21:30:00", "2024-02-01 00:05:00", "2023-12-25 12:00:00"])
SECONDS = [moment.timestamp() for moment in MOMENTS]
LOG = pd.DataFrame({"user": [1, 1, 2], "when": MOMENTS, "item": [10, 20, 10], "rating": [4.5, 3.0, 5.0]})
LINES = list(zip(LOG.user, LOG.item, LOG.rating, SECONDS, strict=True))


def timed(source, implicit=False, **options):
    opened = open_source(source, read_options({"time": "when"} | options, implicit))
    columns = ((b.rows.to_pylist(), b.cols.to_pylist(), b.values, b.times) for b in opened.batches())
    return [line for batch in columns for line in zip(*batch, strict=True)]


@pytest.fixture
def csv(tmp_path):
    def csv(text, name="log.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return csv


@pytest.fixture
def times_in(csv):
    def times_in(cells, **options):
        text = "user;item;rating;when\n" + "".join(f"{k};7;1;{cell}\n" for k, cell in enumerate(cells))
        return [line[3] for line in timed(csv(text), **options)]

    return times_in


COLUMNS = tuple(LOG[name].to_numpy() for name in ("user", "item", "rating", "when"))
OBJECTS = {
    "frame": (lambda: LOG, "when"),
    "position": (lambda: LOG, 1),
    "index": (lambda: LOG.set_index("when"), "when"),
    "zoned": (lambda: LOG.assign(when=MOMENTS.tz_localize("UTC").tz_convert("Asia/Tokyo")), "when"),
    "categories": (lambda: LOG.assign(when=LOG.when.astype(str).astype("category")), "when"),
    "periods": (lambda: LOG.assign(when=MOMENTS.to_period("min")), "when"),
    "arrow": (lambda: pa.table(LOG), "when"),
    "dictionary": (lambda: LOG.to_dict("list"), "when"),
    "records": (lambda: LOG.to_records(index=False), "when"),
    "dictionaries": (lambda: LOG.to_dict("records"), "when"),
    "tuples": (lambda: LINES, 3),
    "tuple": (lambda: COLUMNS, 3),
    "array": (lambda: np.array(LINES), 3),
    "dask frame": (lambda: dd.from_pandas(LOG, npartitions=2), "when"),
    "dask tuple": (lambda: tuple(da.from_array(column, 2) for column in COLUMNS), 3),
}


@pytest.mark.parametrize("form", OBJECTS)
def test_objects(form):
    make, time = OBJECTS[form]
    assert timed(make(), time=time) == LINES


def test_files(tmp_path, csv):
    LOG.to_parquet(tmp_path / "log.parquet")
    LOG.to_json(tmp_path / "log.jsonl", orient="records", lines=True, date_format="iso")
    reordered = csv(LOG[["when", "rating", "item", "user"]].to_csv(index=False), "other.csv")
    files = [csv(LOG.to_csv()), reordered, tmp_path / "log.parquet", tmp_path / "log.jsonl"]
    assert timed(files) == LINES * 4
    assert timed(csv(LOG.to_csv(header=False, index=False, sep="\t")), time="2") == LINES
    day = dt.datetime(2005, 9, 6, tzinfo=dt.UTC).timestamp()
    assert timed(csv("17:\n5,3,2005-09-06\n18:\n6,4,2005-09-06\n"), time="date") == [
        (5, 17, 3, day),
        (6, 18, 4, day),
    ]


def test_a_partition_key_may_be_the_time(tmp_path):
    LOG.assign(when=MOMENTS.strftime("%Y-%m-%d")).to_parquet(tmp_path / "log", partition_cols=["when"])
    assert sorted(line[3] for line in timed(tmp_path / "log")) == sorted(s - s % 86400 for s in SECONDS)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000000000Z",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y, %H:%M:%S",
        "%d-%b-%y %H:%M",
        "%B %d, %Y %I:%M:%S %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S",
    ],
)
def test_dates_as_people_write_them(times_in, form):
    assert times_in(MOMENTS.strftime(form)) == SECONDS


def test_zones_fractions_and_numbers(times_in):
    noon = SECONDS[2]
    assert times_in(["2023-12-25 13:00+01:00", "2023-12-25T06:30:00.25-0530"]) == [noon, noon + 0.25]
    assert times_in(["25.12.2023 06:30:00,25 -05:30"]) == [noon + 0.25]
    assert times_in([1700000000123, 3.5, -2]) == [1700000000123, 3.5, -2]
    with pytest.warns(rd.DataWarning, match="taken for UTC"):
        assert times_in(["2023-12-25 13:00+01:00", "2023-12-25 12:00"]) == [noon, noon]


def test_a_day_and_a_month_that_could_be_swapped(times_in):
    cells = ["01/01/2024", "01/02/2024"]
    with pytest.raises(rd.InputError, match=r"line 3.*'01/02/2024' the day and the month") as error:
        times_in(cells, skip_bad_lines=True)
    gaps = [np.ptp(times_in(cells, **cure)) / 86400 for cure in cures(error.value)]
    assert gaps == [31, 1]
    assert np.ptp(times_in(["01/02/2024"] * 1200 + ["13/02/2024"])) == 12 * 86400


@pytest.mark.parametrize(
    ("good", "bad", "problem"),
    [
        ("2024-01-31", "", "the time is empty"),
        ("1700000000", "NA", "the time is empty"),
        ("1700000000", "2024-01-31", "is not a finite number"),
        ("2024-01-31", "2024-02-30", "is not a date"),
        ("31/01/2024", "01/31/2024", "is not a date"),
        ("2024-01-31", "09:30", "is not a date"),
    ],
)
def test_bad_times_are_bad_lines(times_in, good, bad, problem):
    with pytest.raises(rd.InputError, match=f"line 4.*{problem}"):
        times_in([good, good, bad, good])
    assert len(times_in([good, good, bad, good], skip_bad_lines=True)) == 3


def test_a_missing_value_needs_no_time_and_any_other_does():
    gap = LOG.assign(when=[MOMENTS[0], pd.NaT, MOMENTS[2]])
    assert timed(gap.assign(rating=[4.5, np.nan, 5])) == LINES[::2]
    with pytest.raises(rd.InputError, match="record 2: the time is empty"):
        timed(gap)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (LOG, {"time": "date"}, "no column named 'date'"),
        (LOG, {"time": MOMENTS}, "time must be a column's name"),
        (LOG, {"columns": "user,item,when"}, "columns and time name the same column"),
        (LOG.assign(when=True), {}, "times are of type bool"),
        (LOG.drop(columns="rating"), {}, "beside the times.*feedback implicit"),
        (LOG, {"layout": "wide"}, "has none for times"),
        (np.ones((9, 9)), {}, "no column of times"),
        (COLUMNS[:3], {"time": 3}, "no such column of times"),
    ],
)
def test_times_are_never_ignored(source, options, message):
    with pytest.raises(rd.InputError, match=message):
        timed(source, **options)


def test_small_times_and_weights_are_not_taken_for_strengths(csv):
    path = csv("a,b,when,w\nann,mug,0,0.5\nbob,pan,2,2\n")
    assert timed(path, implicit=True, weights="w") == [("ann", "mug", 1, 0), ("bob", "pan", 1, 2)]
    weighted = [("ann", "mug", 1, 0.5), ("bob", "pan", 1, 2)]
    assert interactions(path, weights="w", time="when").entries == weighted
    assert interactions(path, weights="w", layout="pairs").entries == weighted
    assert interactions((["ann", "bob"], ["mug", "pan"]), weights=[0.5, 2]).entries == weighted


def test_the_confidences_of_a_repeated_pair_add_up():
    matrix = as_store(([1, 1, 2], [5, 5, 5]), options=ReadOptions(weights=[1, 3, 2], implicit=True))._matrix
    block = matrix.loaders[0]()
    assert block.values * block.weights * matrix.weight_unit == pytest.approx([4, 2])


@pytest.mark.parametrize("when", [MOMENTS, MOMENTS.strftime("%d/%m/%Y"), SECONDS])
def test_the_log_of_an_implicit_fit_points_to_unused_times(caplog, when):
    caplog.set_level(logging.INFO)
    log = LOG.assign(when=when)
    as_store(log, advise=True)
    as_store(log, options=ReadOptions(implicit=True, time="when"), advise=True)
    as_store(log, options=ReadOptions(implicit=True))
    assert "--time" not in caplog.text
    as_store(log, options=ReadOptions(implicit=True), advise=True)
    assert "--time when" in caplog.text


def test_returns_are_bad_lines(csv):
    path = csv("customer,product,quantity\nann,mug,2\nann,mug,-1\nbob,pan,-3\nbob,mug,1\n")
    with pytest.raises(rd.InputError, match=r"line 3.*negative.*--skip-bad-lines"):
        interactions(path)
    assert interactions(path, skip_bad_lines=True)[:3] == ([("ann", "mug", 2), ("bob", "mug", 1)], 0, 2)
    assert interactions(np.array([[1, -1, 2]]), skip_bad_lines=True)[:3] == ([(0, 0, 1), (0, 2, 2)], 0, 1)


@pytest.mark.parametrize(
    "name", ["position", "Slot", "result_rank", "add_to_cart_order", "hour", "event_type"]
)
def test_a_number_that_places_an_interaction_is_no_strength(name):
    log = pd.DataFrame({"user": [1, 1, 2], "item": [5, 6, 5], name: [0, 2, 1]})
    assert interactions(log).entries == [(1, 5, 1), (1, 6, 1), (2, 5, 1)]
    assert interactions(log.assign(quantity=3)).entries == [(1, 5, 3), (1, 6, 3), (2, 5, 3)]
    assert interactions(log, columns=["user", "item", name]).entries == [(1, 6, 2), (2, 5, 1)]


def test_an_unknown_column_that_counts_from_zero_gets_a_warning():
    log = pd.DataFrame({"user": [1, 1, 2], "item": [5, 6, 5], "platz": [0, 2, 1]})
    with pytest.warns(rd.DataWarning, match="lines with 0 are left out.*--layout pairs"):
        interactions(log)


def test_the_log_points_to_exclude_for_pairs_marked_zero(caplog):
    caplog.set_level(logging.INFO)
    as_store(
        {"user": [1, 1], "item": [5, 6], "clicked": [1, 0]}, options=ReadOptions(implicit=True), advise=True
    )
    assert "exclude=" in caplog.text


def test_a_log_that_lacks_its_items_gets_a_warning():
    with pytest.warns(rd.DataWarning, match="'quantity' names an amount"):
        timed(LOG[["user", "when"]].assign(quantity=2), implicit=True)
