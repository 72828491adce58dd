import gc
import logging
import pickle
import tracemalloc
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from distributed import get_task_stream
from scipy import sparse

import r2rils_dist as rd
from benchmarks import ingest as benchmark
from r2rils_dist._folders.writer import FolderWriter
from r2rils_dist._readers import Batch, Source
from r2rils_dist._store import as_store, check_visible
from r2rils_dist._store.ingestion import partition
from r2rils_dist._store.ingestion.inputs import Inputs
from r2rils_dist._store.ingestion.pipeline import draft_into
from r2rils_dist._store.resources import Resources
from tests.store.helpers import as_dict, contents, files_in, fingerprint, frame_of, random_entries

ID_STYLES = {
    "dense": lambda k: k,
    "gaps": lambda k: 3 * k - 50,
    "hashes": lambda k: k * np.int64(0x5851F42D4C957F2D),
    "extremes": lambda k: np.where(k % 2, 2**63 - 1 - k, -(2**63) + k),
    "text": lambda k: np.array([f"é{i}" for i in k], object),
}


def write_parts(folder, entries, count):
    folder.mkdir()
    frame = pd.DataFrame(dict(zip(("user", "item", "rating"), entries, strict=True)))
    for k, some in enumerate(np.array_split(np.arange(len(frame)), count)):
        frame.iloc[some].to_parquet(folder / f"part-{k}.parquet", index=False)
    return folder


@pytest.mark.parametrize("shape", [(90, 40), (40, 90), (1, 60), (60, 1)])
@pytest.mark.parametrize("style", ID_STYLES)
def test_a_store_holds_exactly_its_input(tmp_path, shape, style):
    rows, cols, values = random_entries(shape, shape[0] * shape[1] // 2)
    entries = ID_STYLES[style](rows), ID_STYLES[style](cols), values
    rd.ingest(entries, tmp_path / "store", block_entries=900)
    store = rd.open_store(tmp_path / "store")
    assert contents(store) == as_dict(*entries)
    assert (store.shape, store.n_entries) == ((len(set(rows)), len(set(cols))), len(values))
    assert fingerprint(as_store(entries)) == fingerprint(rd.ingest(store, tmp_path / "again"))


@pytest.mark.slow
def test_more_columns_than_16_bits_hold():
    rows, cols, values = random_entries((70_000, 66_000), 250_000)
    store = as_store(sparse.coo_array((values, (rows, cols)), shape=(70_000, 66_000)))
    assert (store.n_blocks, store._matrix.loaders[0]().indices.dtype) == (4, np.uint32)
    order = np.lexsort((cols, rows))
    assert np.array_equal(frame_of(store), np.column_stack([rows, cols, values])[order])


def test_a_declared_shape_keeps_its_empty_rows_and_its_zeros():
    store = as_store(sparse.coo_array(([0.0, 2.0], ([3, 5], [1, 8])), shape=(7, 10)))
    assert (store.shape, contents(store)) == ((7, 10), {(3, 1): 0, (5, 8): 2})


@pytest.mark.parametrize("style", ["dense", "hashes", "text"])
def test_order_parts_threads_and_spilling_leave_no_trace(tmp_path, style, request):
    rows, cols, values = random_entries((120, 70), 3000)
    entries = ID_STYLES[style](rows), cols, values
    with dask.config.set(num_workers=1):
        plain = rd.ingest(tuple(x[np.lexsort((cols, rows))] for x in entries), tmp_path / "plain", 800)
    request.getfixturevalue("short_runs")
    spilled = rd.ingest(write_parts(tmp_path / "parts", entries, 7), tmp_path / "spilled", 800)
    plain_files, spilled_files = (files_in(next(Path(s.path).glob("g-*"))) for s in (plain, spilled))
    assert plain_files == spilled_files


def test_the_fingerprint_sees_every_difference():
    cases = [
        (["a", "bc"], [1, 5], [1.0, 2.0]),
        (["ab", "c"], [1, 5], [1.0, 2.0]),
        (["a", "bd"], [1, 5], [1.0, 2.0]),
        (["a", "bc"], [1, 6], [1.0, 2.0]),
        (["a", "bc"], [5, 1], [1.0, 2.0]),
        (["a", "bc"], [1, 5], [1.0, 2.5]),
        ([1, 5], ["a", "bc"], [1.0, 2.0]),
    ]
    assert len({fingerprint(as_store(tuple(map(np.array, case)))) for case in cases}) == len(cases)


def test_ids_that_turn_to_text_and_values_that_widen_late(tmp_path, short_runs):
    early = np.arange(500), np.arange(500) % 7, np.ones(500)
    (tmp_path / "a.csv").write_text("".join(f"{r},{c},{v}\n" for r, c, v in zip(*early, strict=True)))
    (tmp_path / "b.csv").write_text("7,6,0.1\n007,1,3\n")
    store = rd.ingest([tmp_path / "a.csv", tmp_path / "b.csv"], tmp_path / "store", 100)
    assert contents(store) == as_dict(early[0].astype(str), *early[1:]) | {("7", 6): 0.1, ("007", 1): 3}
    assert {load().values.dtype.name for load in store._matrix.loaders} == {"float64"}


@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
@pytest.mark.parametrize("duplicates", ["first", "last", "mean", "sum"])
def test_repeated_pairs_across_files_give_the_store_of_the_clean_table(
    tmp_path, short_runs, shape, duplicates
):
    rng = np.random.default_rng(1)
    rows, cols = (shape[0] * rng.random(2000) ** 3).astype(int), rng.integers(shape[1], size=2000)
    entries = rows, cols, rng.integers(1, 6, 2000).astype(float)
    clean = pd.DataFrame(dict(zip(("user", "item", "rating"), entries, strict=True)))
    clean = clean.groupby(["user", "item"], as_index=False).agg(duplicates)
    store = rd.ingest(write_parts(tmp_path / "parts", entries, 5), tmp_path / "store", 300, duplicates)
    assert contents(store) == as_dict(clean["user"], clean["item"], clean["rating"])
    assert fingerprint(store) == fingerprint(rd.ingest(clean, tmp_path / "clean", 300))
    assert store.describe()["repeats"] == 2000 - len(clean)


def test_a_mean_depends_on_no_order_and_does_not_overflow():
    def mean(values):
        zeros = np.zeros(len(values), int)
        return contents(as_store((zeros, zeros, np.array(values)), duplicates="mean"))[0, 0]

    assert mean([0.1, 0.2, 0.3]) == mean([0.3, 0.2, 0.1]) == pytest.approx(0.2)
    assert mean([0.1] * 3) == 0.1
    assert mean([1.5e308, 1.7e308]) == pytest.approx(1.6e308)


def test_a_repeated_pair_is_named_in_the_users_terms(tmp_path):
    entries = np.array(["ann", "bob", "bob", "bob"]), np.array([10, 30, 20, 30]), np.array([1, 2, 3, 4.5])
    with pytest.raises(rd.InputError, match=r"row 'bob', column 30 has the values 2 and 4\.5.*--duplicates"):
        rd.ingest(entries, tmp_path / "store")
    assert list(tmp_path.iterdir()) == []


def test_the_same_column_in_neighbouring_rows_is_no_repeat():
    assert as_store((np.arange(3), np.zeros(3, int), np.ones(3))).n_entries == 3


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full((3, 2), np.nan), {}, "no entries; missing values left out: 6"),
        (sparse.coo_array((4, 4)), {}, "no entries"),
        (np.array([[1, np.inf]]), {}, "infinite"),
        (np.eye(2), {"duplicates": "max"}, "duplicates must be one of"),
        (np.eye(2), {"block_entries": 0}, "block_entries must be"),
        (np.eye(2), {"block_entries": 2.5}, "block_entries must be"),
        (np.eye(2), {"memory": "400MiB"}, "needs at least 450MiB of memory, and the budget is 400MiB"),
        (np.eye(2), {"memory": "lots"}, "is not a size"),
        (np.eye(2), {"client": "tcp://127.0.0.1:1"}, "Pass a distributed.Client"),
        (np.eye(2), {"colums": "a,b,c"}, "no option 'colums'"),
        (sparse.coo_array(([1], ([0], [0])), shape=(3 * 10**7, 2)), {"memory": "1GiB"}, "needs 1,6..MiB"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(tmp_path, data, options, message):
    rd.ingest(np.eye(2), tmp_path / "old")
    before = files_in(tmp_path)
    for name in ("old", "new"):
        with pytest.raises(rd.InputError, match=message):
            rd.ingest(data, tmp_path / name, overwrite=True, **options)
    assert (files_in(tmp_path), [entry.name for entry in tmp_path.iterdir()]) == (before, ["old"])


def test_a_block_beyond_the_budget_is_refused_and_the_cure_works(tmp_path, monkeypatch):
    monkeypatch.setattr("r2rils_dist._store.resources.NEGLIGIBLE", 0)
    monkeypatch.setattr("r2rils_dist._store.resources.LIBRARIES", 2**30 - 20_000)
    with pytest.raises(rd.InputError, match=r"block of 1,000 entries needs.*smaller block_entries"):
        rd.ingest(np.ones((100, 10)), tmp_path, memory="1GiB")
    assert rd.ingest(np.ones((100, 10)), tmp_path, 250, memory="1GiB").n_entries == 1000


def test_times_get_one_spelling_unless_they_are_wanted_verbatim(tmp_path):
    times = ["2024-01-01 00:00:00", "2024-01-01 06:00:00"]
    entries = np.array(times), np.zeros(2, int), np.ones(2)
    assert contents(rd.ingest(entries, tmp_path)) == contents(as_store(entries))
    assert ("2024-01-01", 0) in contents(as_store(entries))
    assert [row for row, _ in contents(as_store(entries, verbatim=True))] == times


def test_a_store_is_cut_anew_onto_its_own_path(tmp_path):
    entries = random_entries((50, 30), 800)
    rd.ingest(entries, tmp_path)
    store = rd.ingest(tmp_path, tmp_path, block_entries=200, overwrite=True)
    assert (store.n_blocks, contents(store)) == (4, as_dict(*entries))


def test_a_spilled_ingest_to_a_url_cleans_up(tmp_path, short_runs):
    entries = random_entries((50, 30), 800)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        rd.ingest(entries, f"memory://{tmp_path.name}", 200)
    assert contents(as_store(f"memory://{tmp_path.name}")) == as_dict(*entries)
    assert list(tmp_path.iterdir()) == []


def test_a_changed_spill_file_is_noticed(tmp_path, short_runs, monkeypatch):
    def after_damage(runs_read, *arguments):
        file = Path(runs_read[0].parcel.file.local)
        file.write_bytes(b"\xff" + file.read_bytes()[1:])
        return partition_runs(runs_read, *arguments)

    partition_runs = partition.partition_runs
    monkeypatch.setattr(partition, "partition_runs", after_damage)
    with pytest.raises(OSError, match="temporary file"):
        rd.ingest(np.ones((5, 5)), tmp_path / "store")


def test_a_temporary_store_lives_as_long_as_its_matrix(tmp_path, short_runs):
    entries = random_entries((50, 30), 800)
    killed = tmp_path / "r2rils-g-0000000001-00000000-000000000000"
    killed.mkdir()
    store = as_store(entries, scratch=tmp_path)
    assert not killed.exists()
    assert contents(store) == as_dict(*entries)
    matrix, path = store._matrix, Path(store.path)
    del store
    as_store(entries, scratch=tmp_path)
    gc.collect()
    assert list(tmp_path.iterdir()) == [path.parent]
    del matrix
    gc.collect()
    assert list(tmp_path.iterdir()) == []


def test_small_data_stays_off_the_disk(tmp_path):
    assert as_store(np.ones((50, 5)), scratch=tmp_path, memory="1MiB").path is None
    assert list(tmp_path.iterdir()) == []


def generated_part(start, stop):
    for first in range(start, stop, 20_000):
        cells = np.arange(first, first + 20_000) * 7919 % 4_000_000
        yield Batch(pa.array(cells // 1000), pa.array(cells % 1000), np.ones(len(cells)))


@pytest.mark.parametrize("duplicates", ["error", "mean"])
@pytest.mark.slow
def test_memory_does_not_grow_with_the_entries(tmp_path, duplicates):
    def peak(entries):
        source = Source("generated", [partial(generated_part, 0, entries)])
        with FolderWriter(tmp_path, "store", overwrite=True, durable=False) as writer:
            tracemalloc.start()
            try:
                draft_into(
                    writer, Inputs(source, duplicates), Resources.of(False, "100MiB"), 100_000
                ).publish()
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    rd.ingest((np.zeros(2, int), np.array([1, 0]), np.ones(2)), tmp_path)  # loads the libraries
    assert peak(4_000_000) < 14 * 2**20  # the entries alone take 46 MiB between the stages


@pytest.mark.parametrize("duplicates", ["error", "last"])
@pytest.mark.slow
def test_a_cluster_does_every_stage_and_gives_the_same_store(tmp_path, client, duplicates):
    rows, cols, values = random_entries((120, 70), 3000)
    parts = write_parts(tmp_path / "parts", (ID_STYLES["text"](rows), cols, values), 6)
    with get_task_stream(client) as stream:
        store = rd.ingest(parts, tmp_path / "store", 400, duplicates, client=client)
    assert fingerprint(store) == fingerprint(rd.ingest(parts, tmp_path / "local", 400, client=False))
    assert {task["key"].split("-")[1] for task in stream.data} >= {"read", "partition", "block"}
    assert len({task["worker"] for task in stream.data}) == 2
    assert not list(tmp_path.glob("store/*/spill"))
    assert len(pickle.dumps(store._matrix.loaders[0])) < 2000


@pytest.mark.slow
def test_a_worker_reports_a_repeated_pair(tmp_path, client):
    with pytest.raises(rd.InputError, match="row 4, column 9"):
        rd.ingest((np.array([4, 4]), np.array([9, 9]), np.ones(2)), tmp_path / "store", client=client)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_temporary_store_is_built_on_the_cluster(tmp_path, client, short_runs):
    entries = random_entries((50, 30), 800)
    with get_task_stream(client) as stream:
        store = as_store(entries, client=client, scratch=tmp_path)
    check_visible(store._matrix, client)
    assert contents(store) == as_dict(*entries)
    assert any(task["key"].startswith("r2rils-block") for task in stream.data)


@pytest.mark.slow
def test_a_store_out_of_the_workers_sight_is_written_here_and_refused_for_a_fit(tmp_path, client, caplog):
    with caplog.at_level(logging.WARNING):
        store = rd.ingest(np.ones((4, 2)), f"memory://{tmp_path.name}", client=client)
    assert "writes it alone" in caplog.text
    with pytest.raises(rd.InputError, match="workers cannot see the store memory://"):
        check_visible(store._matrix, client)


@pytest.mark.slow
def test_data_stays_in_memory_if_the_workers_cannot_see_the_scratch(tmp_path, client, monkeypatch):
    monkeypatch.setattr("r2rils_dist._store.ingestion.pipeline.ALWAYS_HELD", 0)
    monkeypatch.setattr("r2rils_dist._store.visible.blind_worker", lambda file, client: "It is blind.")
    assert as_store(np.ones((40, 9)), client=client, memory="100MiB", scratch=tmp_path).path is None
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_benchmark(tmp_path):
    reading, ingesting = benchmark.main(["--tiny", "--out", str(tmp_path)])
    assert reading["entries"] == ingesting["entries"] == 40_000
