"""One answer wherever the blocks lie, and what that costs in tasks, reads and bytes."""

import threading
import time
from collections import Counter
from contextlib import closing
from dataclasses import replace
from functools import partial

import dask
import numpy as np
import pytest
import threadpoolctl
from dask.utils import key_split
from distributed import get_task_stream, get_worker

import r2rils_dist as rd
from r2rils_dist._engine import engine as engine_module
from r2rils_dist._engine.cluster import placement
from r2rils_dist._engine.engine import Engine
from r2rils_dist._engine.graph import Box, Each, Part, PassGraph, object_array, total_of
from r2rils_dist._engine.plan import Allowance
from r2rils_dist._engine.sizes import Needs
from r2rils_dist._engine.view import View
from r2rils_dist._engine.work import Pass
from tests.faults.processes import Cluster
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
    plan, little = engine_module.plan_for_process, Allowance(3, 2**40, entries=0, roots=0.4)
    monkeypatch.setattr(
        engine_module, "plan_for_process", lambda *args: replace(plan(*args), threads=3, allowance=little)
    )
    streamed = rd.complete(watched, **OPTIONS)
    assert set(reads().values()) == {streamed.report.passes}
    np.testing.assert_array_equal(completed(streamed), completed(resident))


def thread_names(block):
    time.sleep(0.05)
    return ([threading.get_ident()],)


def test_a_worker_gets_one_task_a_pass_and_runs_it_on_all_its_threads(processes, store, monkeypatch):
    cluster = Cluster(processes, workers=0)
    for threads in 4, 3, 1:
        cluster.add_worker(nthreads=threads)
    monkeypatch.setattr(placement, "parts_to_fetch", lambda size: 2)  # as with dozens of workers
    with cluster.client() as client, closing(Engine(store._matrix, client)) as engine:
        with get_task_stream(client) as stream:
            model = rd.complete(store, client=client, **OPTIONS)
        names = Counter(
            task["key"][0] for task in stream.data if key_split(task["key"]) == "r2rils-lsqr-step"
        )
        assert set(names.values()) == {3}
        assert "r2rils-lsqr-step-sum" in {key_split(task["key"]) for task in stream.data}
        engine.plan_for(View(np.dtype(np.float32)), Needs(3))
        assert len(set(engine.run(Pass("look", thread_names)).sums[0])) >= 6
    np.testing.assert_array_equal(completed(model), completed(rd.complete(store, client=False, **OPTIONS)))


def test_a_sum_that_arrives_at_an_odd_address_is_copied():
    """NumPy would add its numbers in another order."""
    odd = np.frombuffer(bytearray(8 * 100 + 1), np.float64, offset=1)
    odd[:] = np.arange(100)
    (total,) = total_of([Part({1: (odd,)})])
    assert not odd.flags.aligned
    assert total.flags.aligned
    np.testing.assert_array_equal(total, odd)


def column_sums(block, rows):
    block.out[:] = rows + 1
    return (np.array([rows.sum(), block.entries.rows]),)


@pytest.mark.parametrize("homes", ["here", "gathered gathered", "workers workers", "gathered workers"])
def test_new_needs_keep_the_blocks_and_the_rows_and_a_refusal_changes_nothing(store, client, tmp_path, homes):
    (watched, reads), view, m = counting_reads(store, tmp_path / "log"), View(np.dtype(np.float32)), 4000
    with closing(Engine(watched._matrix, None if homes == "here" else client, "1GiB")) as engine:
        with dask.config.set({"r2rils.rows": homes.split()[0]}):
            engine.plan_for(view, Needs(7))
        _, rows = engine.rows.sweep(Pass("add", column_sums, (engine.rows.map(np.copyto, 8, 1),), 8))
        with dask.config.set({"r2rils.rows": homes.split()[-1]}):
            engine.plan_for(view, Needs(63))
            with pytest.raises(rd.InputError, match="This fit needs"):
                engine.plan_for(view, Needs(20_000))
        assert (engine.plan.why_gathered is None) == homes.endswith("workers")
        (sums,), rows = engine.rows.sweep(Pass("add", column_sums, (rows,), 8))
        assert sums.tolist() == [2 * 8 * m, m]
        assert set(reads().values()) == {1}

        engine.drop_caches()
        assert engine.rows.sweep(Pass("add", column_sums, (rows,), 8))[0][0][0] == 3 * 8 * m
        assert set(reads().values()) == {2}


def test_an_output_is_not_taken_for_an_operand_with_the_same_bytes():
    def add_one(shard, out, operand):
        out[:] = operand + 1
        return Part({})

    out, operand = np.zeros(3), np.zeros(3)
    shards = object_array("shard", [object()])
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
