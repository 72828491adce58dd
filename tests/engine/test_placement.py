"""One answer wherever the blocks lie, and what that costs in tasks, reads and bytes."""

import threading
from collections import Counter
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import threadpoolctl
from distributed import Client, LocalCluster, get_task_stream, get_worker

import r2rils_dist as rd
from r2rils_dist._engine import engine as engine_module
from r2rils_dist._engine.engine import Engine
from r2rils_dist._engine.graph import Box, Each, PassGraph, object_array
from r2rils_dist._engine.sizes import Needs
from r2rils_dist._engine.view import View
from r2rils_dist._engine.work import Pass, PassResult
from tests.problems import completed, masked, ratings

pytestmark = pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")

OPTIONS = {"rank": 3, "ridge": 1, "max_iter": 5}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    store = rd.ingest(
        ratings(shape=(4000, 60))[1], tmp_path_factory.mktemp("placement") / "s", block_entries=4000
    )
    assert store.n_blocks >= 15
    return store


def logged_read(load, k, log):
    try:
        reader = get_worker().address
    except ValueError:
        reader = threading.current_thread().name
    with open(log, "a") as file:
        file.write(f"{k} {reader}\n")
    return load()


def counting_reads(store, log):
    """The store with loaders that log each read, and a function that counts the reads of each block."""
    watched = rd.open_store(store.path)
    loaders = [partial(logged_read, load, k, log) for k, load in enumerate(store._matrix.loaders)]
    watched._matrix = replace(store._matrix, loaders=loaders)
    return watched, lambda: Counter(int(line.split()[0]) for line in log.read_text().splitlines())


@pytest.mark.parametrize("options", [OPTIONS, {"rank": 2, "ridge": 0, "max_iter": 2}])
def test_two_workers_share_the_work_and_give_the_bits_of_one_process(tmp_path, client, options):
    store = rd.ingest(masked((90, 200), 2, 0.4, noise=0.1)[1], tmp_path / "s", block_entries=1000)
    with get_task_stream(client) as stream:
        there = rd.complete(store, client=client, **options)
    np.testing.assert_array_equal(completed(there), completed(rd.complete(store, client=False, **options)))
    tasks = Counter(task["worker"] for task in stream.data if "r2rils-lsqr-step" in str(task["key"]))
    assert len(tasks) == 2
    assert len(set(tasks.values())) == 1


def test_blocks_stay_on_their_workers_and_the_scheduler_stays_small(store, client, tmp_path):
    watched, reads = counting_reads(store, tmp_path / "log")
    known = []

    def look(step):
        known.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    def moved():
        return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())

    before = moved()
    with get_task_stream(client) as stream:
        report = rd.complete(watched, 3, ridge=1, tol=0, max_iter=12, client=client, callback=look).report
    assert max(reads().values()) <= 2  # the check that workers see the store reads a block too
    assert sum(reads().values()) <= store.n_blocks + 3
    assert max(known) <= 16
    assert len(stream.data) <= 2 * report.passes + 6
    results = report.passes * (4000 * 8 * 4 + 2 * 60 * 8 * 8)  # at most the rows and two partial sums a pass
    assert 0 < moved() - before < 1.2 * results


def test_streaming_reads_each_block_once_a_pass_and_changes_no_bit(store, tmp_path, monkeypatch):
    watched, reads = counting_reads(store, tmp_path / "log")
    resident = rd.complete(watched, **OPTIONS)
    assert set(reads().values()) == {1}

    (tmp_path / "log").unlink()
    plan = engine_module.plan_for_process
    monkeypatch.setattr(
        engine_module,
        "plan_for_process",
        lambda *args: replace(plan(*args), threads=3, resident_entries=0, resident_roots=0.4),
    )
    streamed = rd.complete(watched, **OPTIONS)
    assert set(reads().values()) == {streamed.report.passes}
    np.testing.assert_array_equal(completed(streamed), completed(resident))


def test_many_threads_sum_on_the_workers_and_all_get_a_task(store):
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=8, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        with get_task_stream(client) as stream:
            model = rd.complete(store, client=client, **OPTIONS)
        names = Counter(task["key"][0] for task in stream.data if "r2rils-lsqr-step" in str(task["key"]))
        assert set(names.values()) == {16}
        assert any("r2rils-sum" in str(task["key"]) for task in stream.data)
    np.testing.assert_array_equal(completed(model), completed(rd.complete(store, **OPTIONS)))


def test_an_output_is_not_taken_for_an_operand_with_the_same_bytes():
    def add_one(shard, out, operand):
        out[:] = operand + 1
        return PassResult((), None)

    out, operand = np.zeros(3), np.zeros(3)
    shards = object_array("shard", [SimpleNamespace(branch=1)])
    graph = PassGraph("add", add_one, shards, [Each([Box(out)]), Each([Box(operand)])])
    dask.get(graph.graph, graph.keys)
    assert (out.tolist(), operand.tolist()) == ([1, 1, 1], [0, 0, 0])


def most_blas_threads(piece=None):
    pools = threadpoolctl.threadpool_info()
    return (np.array([max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")]),)


def test_a_task_has_one_blas_thread_and_gives_the_others_back(store):
    engine = Engine(store._matrix)
    engine.plan_for(View(np.dtype(np.float32)), Needs(3))
    with threadpoolctl.threadpool_limits(2):
        assert engine.run(Pass("look", most_blas_threads)).sums[0] == store.n_blocks
        assert most_blas_threads()[0] == 2
    engine.close()
