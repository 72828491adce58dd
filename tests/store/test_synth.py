import numpy as np
import pandas as pd
import pyarrow.csv
import pytest

from r2rils_dist import InputError
from r2rils_dist._store.synth import interactions, ratings, synth
from tests.store.helpers import as_dict, contents, fingerprint, frame_of


@pytest.mark.parametrize("shape", [(33, 20), (20, 33)])
def test_an_exact_matrix_has_its_rank_and_the_test_file_holds_the_rest(tmp_path, shape):
    store = synth(
        tmp_path / "store", kind="exact", shape=shape, entries=600, rank=3, test=tmp_path / "test.csv"
    )
    both = pd.concat([frame_of(store), pyarrow.csv.read_csv(tmp_path / "test.csv").to_pandas()])
    X = both.pivot(index="row", columns="col", values="value").to_numpy()
    assert (store.shape, store.n_entries, X.shape) == (shape, 600, shape)
    assert np.linalg.matrix_rank(X) == 3


@pytest.mark.parametrize("kind", ["ratings", "exact", "interactions"])
@pytest.mark.parametrize(
    ("shape", "entries"), [((1, 1), 1), ((9, 7), 63), ((9, 7), 62), ((500, 3), 20), ((1, 50), 9)]
)
def test_any_number_of_entries_is_met_without_repeats(tmp_path, kind, shape, entries):
    store = synth(tmp_path, kind=kind, shape=shape, entries=entries, block_entries=40)
    assert (store.shape, len(contents(store))) == (shape, entries)


def test_ratings_are_skewed_stars_with_biases_and_a_like_test_set():
    (rows, cols, values), (test_rows, test_cols, test_values) = ratings((4000, 2000), 200_000, rank=5)
    assert set(np.unique(values)) == {1, 2, 3, 4, 5}
    assert len(np.unique(np.append(rows, test_rows) * 2000 + np.append(cols, test_cols))) == 220_000
    for ids, test_ids in ((rows, test_rows), (cols, test_cols)):
        counts = np.bincount(ids)
        assert counts.max() > 10 * np.median(counts)
        assert np.log(counts[test_ids]).mean() == pytest.approx(np.log(counts[ids]).mean(), abs=0.05)
        means = np.bincount(ids, values) / counts.clip(1)
        assert np.std(test_values - means[test_ids]) < 0.98 * np.std(test_values)


def test_decay_sets_the_strengths_of_the_factors(tmp_path):
    store = synth(tmp_path, kind="exact", shape=(400, 300), entries=120_000, rank=8, decay=1)
    singular = np.linalg.svd(np.reshape([*contents(store).values()], (400, 300)), compute_uv=False)
    assert singular[:9] / singular[0] == pytest.approx([*1 / np.arange(1, 9), 0], rel=0.25, abs=1e-12)


def test_interactions_are_skewed_and_a_low_rank_ranks_them_better_than_popularity():
    (rows, cols, values), (test_rows, test_cols, _) = interactions((1000, 400), 25_000, rank=8)
    seen, held_out = np.zeros((2, 1000, 400))
    seen[rows, cols], held_out[test_rows, test_cols] = values, 1
    assert (seen.sum(), (seen * held_out).sum()) == (25_000, 0)
    assert seen.sum(0).max() > 10 * np.median(seen.sum(0))

    def hits(scores):
        return np.take_along_axis(held_out, np.argsort(np.where(seen, np.inf, -scores))[:, :10], 1).sum()

    basis = np.linalg.eigh(seen.T @ seen)[1][:, -8:]
    assert hits(seen @ basis @ basis.T) > 1.3 * hits(seen.sum(0))


@pytest.mark.slow
def test_only_the_seed_decides(tmp_path, client):
    def make(**options):
        return synth(
            tmp_path / "store", kind="ratings", shape=(60, 90), entries=900, rank=4, overwrite=True, **options
        )

    train, test = ratings((60, 90), 900, 4, seed=5)
    assert contents(
        make(seed=5, test=tmp_path / "test.parquet", block_entries=200, client=client)
    ) == as_dict(*train)
    assert np.array_equal(pd.read_parquet(tmp_path / "test.parquet"), np.column_stack(test))
    assert contents(make(seed=5)) == as_dict(*train)
    assert fingerprint(make(seed=6)) != fingerprint(make(seed=5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "noise"}, "kind must be"),
        ({"shape": (0, 5)}, "shape must be"),
        ({"shape": (2**31, 5)}, "the limit is"),
        ({"shape": (10**9, 5), "memory": "1GiB"}, "needs .*MiB"),
        ({"entries": 0}, "entries must be"),
        ({"entries": 41}, "more than the 40"),
        ({"rank": 6}, "above the smaller side"),
        ({"decay": -1}, "decay must be"),
        ({"seed": -1}, "seed must be"),
        ({"entries": 40, "test": "test.csv"}, "leave none"),
        ({"test": "test.doc"}, "Cannot tell a format"),
    ],
)
def test_an_impossible_request_writes_nothing(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        synth("store", **{"kind": "exact", "shape": (8, 5), "entries": 20} | options)
    assert list(tmp_path.iterdir()) == []
