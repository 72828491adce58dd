"""Rows that stay on their workers give the bits of gathered ones, and keep the client out of it."""

import logging
import os
import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from distributed import Client

import r2rils_dist as rd
from r2rils_dist._cli import main
from r2rils_dist._engine.resident import lineage, worker
from r2rils_dist._engine.snapshots import saved, shared
from r2rils_dist._folders.tall import Tall
from r2rils_dist._solver.penalised import answer
from tests.faults.jobs import stream_half_of_the_rows
from tests.problems import completed, masked, ratings

pytestmark = pytest.mark.filterwarnings(
    "ignore::r2rils_dist.ConvergenceWarning", "ignore::r2rils_dist.DataWarning"
)

SHAPE = (400, 120)
RIDGE = {"rank": 3, "ridge": 1, "max_iter": 5, "tol": 0}
FEATURES = pd.DataFrame(np.random.default_rng(0).standard_normal((SHAPE[0], 2)))


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scratch")
    with dask.config.set({"r2rils.rows": "workers", "temporary-directory": str(folder)}):
        yield folder


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return rd.ingest(ratings()[1], tmp_path_factory.mktemp("resident") / "s", block_entries=2400)


@pytest.fixture(scope="module")
def unbroken(store):
    return rd.complete(store, client=False, **RIDGE)


def assert_same(a, b):
    np.testing.assert_array_equal(completed(a), completed(b))
    errors = [[(step.train_rmse, step.validation_rmse) for step in model.report.history] for model in (a, b)]
    assert errors[0] == errors[1]


def both_ways(data, client, caplog, **options):
    with caplog.at_level(logging.INFO, "r2rils_dist"):
        there = rd.complete(data, client=client, **options)
    assert "rows on their workers" in caplog.text
    assert_same(there, rd.complete(data, client=False, **options))
    return there


@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": 3, "row_features": FEATURES},
        {"ridge": 0.1, "max_iter": 3, "restarts": 1},
        {"feedback": "implicit", "ridge": 0.01, "max_iter": 1},
    ],
    ids=["learned", "weak ridge", "implicit"],
)
def test_every_objective_has_the_bits_of_one_process(tmp_path, client, caplog, options):
    store = rd.ingest(np.abs(ratings()[1]), tmp_path / "s", block_entries=2400)
    both_ways(store, client, caplog, rank=3, **options)


def test_so_has_a_wide_standardised_matrix_with_weights_and_validation(tmp_path, client, caplog):
    X, rng = ratings()[1].T * np.geomspace(1, 100, SHAPE[0]), np.random.default_rng(0)
    i, j = np.nonzero(~np.isnan(X))
    frame = pd.DataFrame({"row": i, "col": j, "value": X[i, j], "w": rng.uniform(1, 3, len(i))})
    held = rng.random(len(i)) < 0.1
    store = rd.ingest(frame[~held], tmp_path / "s", block_entries=2400, weights="w")
    strangers = pd.DataFrame({"row": [0, 999], "col": [999, 0], "value": 3.0})
    validation = rd.ingest(
        pd.concat([frame[held].drop(columns="w"), strangers]), tmp_path / "v", block_entries=500
    )
    model = both_ways(store, client, caplog, **RIDGE, standardize=True, validation=validation)
    assert all(step.validation_rmse > 0 for step in model.report.history)


def test_a_collapsed_trial_hands_algorithm_one_the_same_start(tmp_path, client, caplog):
    store = rd.ingest(masked((100, 40), 1, 0.6)[1], tmp_path / "s", block_entries=1300)
    model = both_ways(store, client, caplog, rank=1, callback=lambda step: step.ridge == 0)
    assert [trial.prior for trial in model.report.trials] == ["learned"]
    assert model.report.history[-1].ridge == 0


def sent(client):
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def test_no_rows_travel_and_the_scheduler_stays_small(tmp_path, client):
    store = rd.ingest(ratings(shape=(20_000, 20))[1], tmp_path / "s", block_entries=20_000)
    tasks, moved = [], []

    def look(step):
        tasks.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        moved.append(sent(client))

    rd.complete(store, client=client, callback=look, **RIDGE | {"max_iter": 8})
    assert max(tasks) <= 8
    assert max(np.diff(moved)) < 20_000 * 8 * 4 / 20


def test_a_worker_gets_and_returns_only_its_own_columns(tmp_path, client, caplog, monkeypatch):
    n, rng = 20_000, np.random.default_rng(0)
    i, j = np.repeat(np.arange(n + 1), 4), np.arange(4 * n + 4) // 40 * 10 % n + np.tile([0, 1, 2, 3], n + 1)
    j[::4] = (j[::4] + 4) % n  # each worker has entries in a fifth of the columns
    X = scipy.sparse.coo_array((rng.standard_normal(len(i)), (i, j)), shape=(n + 1, n))
    store, sizes, scatter = rd.ingest(X, tmp_path / "s", block_entries=20_000), [], client.scatter
    assert store.shape == X.shape

    def measured(data, **options):
        sizes.append(len(pickle.dumps(data)))
        return scatter(data, **options)

    def look(step):
        if step.iteration == 1:
            sizes.clear()

    monkeypatch.setattr(client, "scatter", measured)
    there, here = (
        rd.complete(store, client=c, callback=look if c else None, **RIDGE) for c in (client, False)
    )
    assert there.row_factors.equals(here.row_factors)
    assert there.col_factors.equals(here.col_factors)
    assert 0 < max(sizes) < 0.3 * n * 8 * 4


def forget(client):
    """As when a worker is lost, without the wait for another."""
    client.run(lambda: [held.clear() for shards in worker._held.values() for held in shards] and None)


@pytest.mark.parametrize("way", ["never", "often", "log is full", "streamed"])
def test_lost_rows_are_replayed_from_the_last_snapshot(store, unbroken, client, scratch, monkeypatch, way):
    if way == "log is full":
        monkeypatch.setattr(lineage, "LOG_BYTES", 20_000)
    if way == "streamed":
        stream_half_of_the_rows(monkeypatch)
    counts = []

    def look(step):
        counts.append(len(list(scratch.glob("*/rows-*"))))
        if step.iteration in (2, 4):
            forget(client)

    with dask.config.set({"r2rils.snapshot-interval": 0.02 if way == "often" else 1000}):
        assert_same(rd.complete(store, client=client, callback=look, **RIDGE), unbroken)
    assert max(counts) in ([1] if way == "never" else range(2, 9)), (
        counts
    )  # the rows' masses are always there


@pytest.mark.parametrize("first", ["workers", "here"])
def test_a_checkpoint_resumes_in_the_other_mode(store, unbroken, client, tmp_path, first):
    clients = (client, False) if first == "workers" else (False, client)

    def interrupt(step):
        if step.iteration == 3:
            raise KeyboardInterrupt

    so_far = rd.complete(store, client=clients[0], checkpoint=tmp_path / "c", callback=interrupt, **RIDGE)
    assert_same(so_far, rd.complete(store, client=False, callback=interrupt, **RIDGE))
    resumed = rd.complete(store, client=clients[1], checkpoint=tmp_path / "c", **RIDGE)
    assert resumed.report.resumed_from == 3
    assert_same(resumed, unbroken)


@pytest.mark.parametrize("links", [True, False])
def test_a_large_model_stays_in_pieces_and_outlives_its_client(
    store, unbroken, cluster, scratch, tmp_path, monkeypatch, links
):
    monkeypatch.setattr(answer, "HELD_BYTES", 0)
    if not links:
        monkeypatch.setattr(saved, "_linked", lambda *args: False)
    with Client(cluster, set_as_default=False) as client:
        model = rd.complete(store, client=client, **RIDGE)
        model.save(tmp_path / "on the workers")
    model.save(tmp_path / "alone")
    assert isinstance(model._factors.P, Tall)
    assert model.row_factors.equals(unbroken.row_factors)
    copies = [pickle.loads(pickle.dumps(model))]
    del model
    assert not os.listdir(scratch)
    for copy in (*copies, rd.load_model(tmp_path / "on the workers"), rd.load_model(tmp_path / "alone")):
        assert_same(copy, unbroken)


def test_a_resumed_result_outlives_its_checkpoint(store, client, tmp_path, monkeypatch):
    monkeypatch.setattr(answer, "HELD_BYTES", 0)
    options = RIDGE | {"validation": ratings(seed=1)[1], "max_iter": 8}
    rd.complete(
        store, client=client, checkpoint=tmp_path / "c", callback=lambda s: s.iteration == 3, **options
    )
    with dask.config.set({"r2rils.checkpoint-share": 1e9}):
        resumed = rd.complete(store, client=False, checkpoint=tmp_path / "c", **options)
    assert_same(resumed, rd.complete(store, client=False, **options))


def test_without_a_shared_folder_the_rows_are_gathered_and_the_log_says_why(
    store, unbroken, client, caplog, monkeypatch
):
    monkeypatch.setattr(shared, "blind_worker", lambda *args, **options: "It is not there.")
    assert_same(rd.complete(store, client=client, **RIDGE), unbroken)
    assert "share no folder for snapshots" in caplog.text
    assert "--scratch" in caplog.text


def test_info_plans_with_the_scratch_folder_that_it_is_given(store, cluster, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(shared, "blind_worker", lambda mark, *a, **k: "shared" not in str(mark) and "No.")
    words = ["info", store.path, "--rank=3", f"--scheduler={cluster.scheduler_address}"]
    for flags, home in ([], "gathered"), ([f"--scratch={tmp_path}/shared"], "on their workers"):
        assert main([*words, *flags]) == 0
        assert f"rows {home}" in " ".join(capsys.readouterr().out.split())


def test_snapshots_go_beside_the_store_if_the_scratch_folder_will_not_do(store, client, tmp_path, caplog):
    (tmp_path / "file").touch()
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "file")}),
        caplog.at_level(logging.INFO, "r2rils_dist"),
    ):
        rd.complete(store, client=client, **RIDGE | {"max_iter": 1})
    assert f"Snapshots of the rows go to {os.path.dirname(store.path)}" in caplog.text
