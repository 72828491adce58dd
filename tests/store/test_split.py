import numpy as np
import pytest
from scipy import sparse

import r2rils_dist as rd
from tests.store.helpers import contents, fingerprint, frame_of, random_entries


@pytest.fixture
def store(tmp_path):
    return rd.ingest(random_entries((80, 150), 6000), tmp_path / "all", block_entries=1000)


def split(store, folder, **options):
    return store.split(folder / "train", folder / "test", overwrite=True, **options)


def test_the_two_stores_share_out_the_entries(store, tmp_path):
    train, test = split(store, tmp_path, test_share=0.25)
    assert contents(train) | contents(test) == contents(store)
    assert train.n_entries + test.n_entries == store.n_entries
    assert train.shape == test.shape == store.shape
    assert test.n_entries == pytest.approx(1500, abs=4 * 34)
    by_row = frame_of(test).groupby("row").size() / frame_of(store).groupby("row").size()
    assert by_row.std() == pytest.approx(np.sqrt(0.25 * 0.75 / 75), rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_every_row_and_column_keeps_a_training_entry(tmp_path, seed):
    rows, cols, values = random_entries((300, 200), 700, seed)
    store = rd.ingest(sparse.coo_array((values, (rows, cols)), shape=(300, 200)), tmp_path / "all", 200)
    train, test = split(store, tmp_path, test_share=0.95, seed=seed)
    kept = frame_of(train)
    assert (set(kept["row"]), set(kept["col"])) == (set(rows), set(cols))
    assert test.n_entries > 200


@pytest.mark.slow
def test_only_the_seed_decides(store, tmp_path, client):
    def outcome(store, **options):
        return [fingerprint(side) for side in split(store, tmp_path, **options)]

    first = outcome(store, seed=3)
    assert outcome(rd.ingest(store, tmp_path / "one block"), seed=3) == first
    assert outcome(store, seed=3, client=client) == first
    assert outcome(store, seed=4) != first


def test_a_store_may_be_replaced_by_its_training_part(store, tmp_path):
    everything = contents(store)
    train, test = store.split(store.path, tmp_path / "test", overwrite=True)
    assert contents(train) | contents(test) == everything


@pytest.mark.parametrize(
    ("test_name", "options", "message"),
    [
        ("test", {"test_share": 0}, "between 0 and 1"),
        ("test", {"test_share": 1}, "between 0 and 1"),
        ("test", {"test_share": float("nan")}, "between 0 and 1"),
        ("test", {"test_share": 1e-9}, "leaves none"),
        ("test", {"seed": -1}, "seed must be"),
        ("train", {}, "two paths"),
        ("train/test", {}, "two paths"),
        ("all", {}, "already exists"),
    ],
)
def test_a_refused_split_writes_nothing(store, tmp_path, test_name, options, message):
    with pytest.raises(rd.InputError, match=message):
        store.split(tmp_path / "train", tmp_path / test_name, **options)
    assert [entry.name for entry in tmp_path.iterdir()] == ["all"]
