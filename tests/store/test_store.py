import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import r2rils_dist as rd
from r2rils_dist._store import as_store, entries_of
from tests.store.helpers import as_dict, contents, fingerprint, forge, random_entries

SAMPLE = Path(__file__).parents[1] / "samples" / "store-1"
SAMPLE_ENTRIES = {
    ("ann", 10): 0.0,
    ("ann", 2**40): 0.1,
    ("ann", 30): 5.0,
    ("zoë", 30): -2.5,
    ("zoë", 10): 3.0,
}


def test_a_store_of_format_1_opens():
    store = rd.open_store(SAMPLE)
    store.verify()
    assert (store.shape, store.n_blocks, contents(store)) == ((2, 3), 2, SAMPLE_ENTRIES)
    assert store.describe()["missing"] == 1


def test_the_same_entries_still_have_the_fingerprint_that_checkpoints_know(tmp_path):
    rows, cols = map(np.array, zip(*SAMPLE_ENTRIES, strict=True))
    again = rd.ingest((rows, cols, np.array([*SAMPLE_ENTRIES.values()])), tmp_path, block_entries=3)
    assert fingerprint(again) == fingerprint(rd.open_store(SAMPLE))


@pytest.mark.slow
def test_opening_a_store_loads_no_compiler():
    code = (
        f"import sys, r2rils_dist; r2rils_dist.open_store({str(SAMPLE)!r}).describe(1); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert {"numba", "zarr"} & set(loaded.split()) == {"zarr"}


@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
def test_describe_agrees_with_numpy(tmp_path, shape):
    rng = np.random.default_rng(0)
    X = np.where(rng.random(shape) < 0.2, rng.normal(3, 2, shape), np.nan)
    X[4] = np.nan
    seen = ~np.isnan(X)
    facts = json.loads(json.dumps(rd.ingest(X, tmp_path, block_entries=50).describe(rank=4)))
    assert (facts["rows"], facts["cols"], facts["entries"]) == (*shape, seen.sum())
    assert (facts["density"], facts["missing"]) == (seen.mean(), (~seen).sum())
    values = X[seen]
    expected = {"mean": values.mean(), "std": values.std(), "min": values.min(), "max": values.max()}
    assert facts["values"] == pytest.approx(expected, rel=1e-13)
    for side, counts in (("row", seen.sum(1)), ("col", seen.sum(0))):
        spread = counts.min(), np.median(counts), counts.mean(), counts.max(), (counts == 0).sum()
        assert tuple(facts[f"{side}_counts"].values()) == spread
        assert facts[f"{side}s_below_rank"] == (counts < 4).sum()
    assert facts["oversampling"] == seen.sum() / (4 * (65 - 4))
    assert "more unknowns than entries" in facts["warnings"][-1]


@pytest.mark.parametrize("rank", [0, 3, 1.5, "auto"])
def test_describe_refuses_an_impossible_rank(rank):
    with pytest.raises(rd.InputError, match="rank"):
        as_store(np.eye(2)).describe(rank)


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9), (0, 0.1), (0, 0)])
def test_mean_and_spread_hold_at_any_scale(tmp_path, scale, offset):
    X = np.random.default_rng(0).standard_normal((30, 20))
    found = rd.ingest(X * scale + offset, tmp_path, block_entries=200)._matrix.values
    assert found.mean == pytest.approx(X.mean() * scale + offset, rel=1e-12, abs=0)
    assert found.std == pytest.approx(X.std() * scale, rel=1e-6, abs=0)


@pytest.mark.parametrize("count", [20, 90, 130, 200, 1500])
def test_groups_agree_with_scipy(tmp_path, count):
    rows, cols, values = random_entries((100, 60), count, seed=count)
    _, labels = connected_components(sparse.coo_array((values, (rows, 100 + cols)), shape=(160, 160)))
    X = sparse.coo_array((values, (rows, cols)), shape=(100, 60))
    facts = rd.ingest(X, tmp_path, block_entries=count // 3).describe()
    assert facts["groups"] == len(set(labels[rows]))
    assert ("share no entries" in "".join(facts["warnings"])) == (facts["groups"] > 1)


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
def test_a_store_reads_as_batches(tmp_path, shape, monkeypatch):
    monkeypatch.setattr("r2rils_dist._store.batches.BATCH_ENTRIES", 37)
    rows, cols, values = random_entries(shape, 300)
    entries = np.char.add("u", rows.astype(str)), cols * 5, values
    rd.ingest(entries, tmp_path, block_entries=100)
    found = {}
    for batch in entries_of(tmp_path).batches():
        found |= as_dict(batch.rows, batch.cols, batch.values)
    assert found == as_dict(*entries)
    assert (
        sum(len(batch.rows) - len(batch.values) for batch in entries_of(tmp_path, pairs=True).batches())
        == 300
    )


@pytest.mark.parametrize("part", ["indptr", "indices", "values"])
def test_a_damaged_block_is_named_on_reading(tmp_path, part):
    store = rd.ingest(random_entries((30, 20), 300), tmp_path, block_entries=100)
    chunk = next(tmp_path.glob(f"g-*/{part}-00002/c/0"))
    chunk.write_bytes(bytes(chunk.stat().st_size))
    for read in (store.verify, store._matrix.loaders[2]):
        with pytest.raises(rd.DamagedError, match=f"{part}-00002/c/0 fails its checksum"):
            read()


def overwriting(name, dtype, position, value):
    def change(generation, manifest):
        array = np.fromfile(generation / name / "c/0", dtype)
        array[position] = value
        array.tofile(generation / name / "c/0")

    return change


@pytest.mark.parametrize(
    "change",
    [
        overwriting("indices-00000", "<u2", 5, 20),
        overwriting("indptr-00000", "<i8", 3, 10**6),
        overwriting("indptr-00000", "<i8", 0, -4),
        overwriting("row_starts", "<i8", -1, 31),
        overwriting("row_counts", "<i8", 0, 99),
        lambda generation, manifest: manifest["arrays"]["indices-00000"].update(dtype="int16"),
        lambda generation, manifest: manifest["arrays"].pop("values-00000"),
        lambda generation, manifest: manifest["ranges"].update(col_ids=[5, 0]),
        lambda generation, manifest: manifest["attrs"].pop("values"),
    ],
)
def test_a_block_out_of_bounds_is_refused_even_with_good_checksums(tmp_path, change):
    rd.ingest(random_entries((30, 20), 300), tmp_path)
    forge(tmp_path, change)
    with pytest.raises(rd.DamagedError):
        rd.open_store(tmp_path)._matrix.loaders[0]()


def test_an_unfinished_store_is_not_read_as_a_folder_of_files(tmp_path):
    rd.ingest(np.eye(2), tmp_path)
    (tmp_path / "zarr.json").unlink()
    with pytest.raises(rd.DamagedError, match="incomplete"):
        as_store(tmp_path)
