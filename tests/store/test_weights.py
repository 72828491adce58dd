import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._readers import read_options
from r2rils_dist._store import as_store, entries_of
from tests.store.helpers import contents, fingerprint, forge, random_entries

SAMPLE = Path(__file__).parents[1] / "samples" / "store-2"
IMPLICIT = read_options({}, implicit=True)


def table_of(store):
    frames = [
        pd.DataFrame({"row": batch.rows, "col": batch.cols, "value": batch.values, "weight": batch.weights})
        for batch in entries_of(store).batches()
    ]
    return pd.concat(frames).sort_values(["row", "col"], ignore_index=True)


def weighted_table(shape=(40, 25), count=600):
    rows, cols, values = random_entries(shape, count)
    weights = np.random.default_rng(1).lognormal(0, 2, count)
    return pd.DataFrame({"row": rows, "col": cols, "value": values, "weight": weights})


def ingest(table, path, **options):
    entries = tuple(table[name].to_numpy() for name in ("row", "col", "value"))
    return rd.ingest(entries, path, 200, weights=table["weight"].to_numpy(), **options)


def assert_holds(store, table):
    expected = table.sort_values(["row", "col"], ignore_index=True)
    assert np.allclose(table_of(store), expected, rtol=1e-6, atol=1e-7)


def version(path):
    return json.loads((path / "zarr.json").read_text())["attributes"]["r2rils"]["format_version"]


@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
@pytest.mark.slow
def test_each_entry_keeps_its_weight_through_the_spill(tmp_path, short_runs, shape):
    table = weighted_table(shape)
    ingest(table, tmp_path / "store")
    store = rd.open_store(tmp_path / "store")
    assert_holds(store, table)
    assert fingerprint(rd.ingest(store, tmp_path / "again", 200)) == fingerprint(store)

    facts, mean = store.describe(), np.average(table["value"], weights=table["weight"])
    std = np.sqrt(np.average((table["value"] - mean) ** 2, weights=table["weight"]))
    found = facts["values"]["mean"], facts["values"]["std"], facts["mean_weight"]
    assert found == pytest.approx((mean, std, table["weight"].mean()), rel=1e-5)


def test_the_unit_of_the_weights_leaves_no_trace_but_their_ratios_do(tmp_path):
    table = weighted_table()
    scaled = [table.assign(weight=table["weight"] * unit) for unit in (1, 1e-30, 1e30, 1e-300, 0.7)]
    matrices = [ingest(some, tmp_path / str(k))._matrix for k, some in enumerate(scaled)]
    assert len({(matrix.fingerprint, matrix.values, matrix.mean_weight) for matrix in matrices}) == 1
    other = ingest(table.assign(weight=table["weight"] + 1), tmp_path / "other")
    assert fingerprint(other) != matrices[0].fingerprint


def test_a_weight_far_below_the_others_stays_positive():
    options = read_options({"weights": np.array([[1e-200, 1e200]])})
    assert as_store(np.ones((1, 2)), options=options)._matrix.loaders[0]().weights.min() > 0


@pytest.mark.parametrize("duplicates", ["first", "last", "mean", "sum"])
def test_the_weights_of_a_repeated_pair(tmp_path, short_runs, duplicates):
    table = weighted_table()
    table = table.assign(row=table["row"] // 3, product=table["value"] * table["weight"])
    pairs = table.groupby(["row", "col"], as_index=False)
    clean = pairs.agg(duplicates)
    if duplicates == "mean":
        sums = pairs.sum()
        clean = clean.assign(value=sums["product"] / sums["weight"], weight=sums["weight"])
    elif duplicates == "sum":
        clean = clean.assign(weight=pairs.mean()["weight"])
    assert_holds(ingest(table, tmp_path, duplicates=duplicates), clean.drop(columns="product"))


def test_a_split_shares_out_the_weights(tmp_path):
    table = weighted_table()
    parts = ingest(table, tmp_path / "all").split(tmp_path / "train", tmp_path / "test", test_share=0.3)
    together = pd.concat(map(table_of, parts)).sort_values(["row", "col"])
    assert np.allclose(together, table.sort_values(["row", "col"]))
    assert parts[1].describe()["mean_weight"] == pytest.approx(table_of(parts[1])["weight"].mean())
    assert version(tmp_path / "train") == version(tmp_path / "test") == 2


@pytest.mark.slow
def test_a_cluster_writes_the_same_weights(tmp_path, client):
    table = weighted_table()
    here, there = ingest(table, tmp_path / "a", client=False), ingest(table, tmp_path / "b", client=client)
    assert fingerprint(here) == fingerprint(there)


def test_only_weights_raise_the_format_version(tmp_path):
    ingest(weighted_table(), tmp_path)
    assert version(tmp_path) == 2
    assert "mean_weight" not in rd.ingest(np.eye(2), tmp_path, overwrite=True).describe()
    assert version(tmp_path) == 1


def test_a_store_of_format_2_opens():
    store = rd.open_store(SAMPLE)
    store.verify()
    assert table_of(store).to_numpy().tolist() == [[0, 0, 1, 8], [0, 2, 2, 2], [1, 1, 3.5, 1], [1, 2, 4, 4]]


def test_weights_of_the_wrong_length_are_refused_even_with_good_checksums(tmp_path):
    ingest(weighted_table(), tmp_path)
    forge(tmp_path, lambda generation, manifest: manifest["arrays"]["weights-00000"].update(shape=[3]))
    with pytest.raises(rd.DamagedError):
        rd.open_store(tmp_path)


def test_weights_cannot_be_added_to_a_store(tmp_path):
    rd.ingest(np.eye(2), tmp_path)
    with pytest.raises(rd.InputError, match="give it when you ingest"):
        as_store(tmp_path, options=read_options({"weights": "confidence"}))


def test_repeats_are_summed_only_as_implicit_feedback():
    log = np.array([1, 1, 2, 1]), np.array([5, 5, 5, 5]), np.array([1.0, 2, 1, 4])
    assert contents(as_store(log, options=IMPLICIT)) == {(1, 5): 7, (2, 5): 1}
    for duplicates, options in ("auto", replace(IMPLICIT, implicit=False)), ("error", IMPLICIT):
        with pytest.raises(rd.InputError, match="repeated pair"):
            as_store(log, duplicates=duplicates, options=options)


def test_a_sum_that_overflows_is_refused():
    with pytest.raises(rd.InputError, match="Scale the values down"):
        as_store((np.zeros(2, int), np.zeros(2, int), np.full(2, 1e308)), duplicates="sum")


def test_a_store_as_implicit_feedback():
    positive = as_store(np.ones((2, 3)))
    assert as_store(positive, options=IMPLICIT) is positive
    store = as_store(as_store(np.array([[0, 2.0, 0], [1, 0, 0]])), options=IMPLICIT)
    assert (store.shape, contents(store), store.describe()["missing"]) == ((2, 3), {(0, 1): 2, (1, 0): 1}, 4)
    with pytest.raises(rd.InputError, match=r"negative values, down to -1.*explicit"):
        as_store(as_store(-np.eye(2)), options=IMPLICIT)
