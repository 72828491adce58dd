"""Clusters as they are: adaptive, uneven, and shared with other people's tasks and other fits."""

import logging
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import dask
import distributed.versions
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Adaptive, Status, get_task_stream
from distributed.core import rpc

import r2rils_dist as rd
from r2rils_dist._engine.cluster import runner, speeds
from r2rils_dist._engine.engine import Engine
from r2rils_dist._engine.plan import Worker, plan_for_workers
from r2rils_dist._engine.sizes import Needs
from r2rils_dist._engine.view import View
from r2rils_dist._engine.work import Pass
from r2rils_dist._runtime.machine import LIBRARIES, WORKER_MOST
from r2rils_dist._runtime.parallel import ordered_map, resolve_client
from tests.faults.jobs import FLAGS, OPTIONS, assert_same_bits, at_iteration, fit, stream_half_of_the_rows
from tests.faults.processes import Cluster, before_each_call, signal_at_call, wait_until

SUM = "r2rils_dist._engine.shard:Shard.sum"
VAGUE = {"r2rils-sum", "r2rils-rows", "r2rils-row"}
VIEW = View(np.dtype(np.float32))


@pytest.fixture(autouse=True)
def settings(tmp_path, caplog, monkeypatch):
    chosen = {"r2rils.rows": "workers", "temporary-directory": str(tmp_path), "r2rils.worker-patience": 1}
    monkeypatch.setattr(runner, "_LOOK_SECONDS", 0)
    with dask.config.set(chosen), caplog.at_level(logging.INFO, "r2rils_dist"):
        yield chosen


def least_memory(store, workers, ridge=OPTIONS["ridge"]):
    """With which so many workers hold the fit."""
    needs = Needs(OPTIONS["rank"], roots=ridge < 0.25, itemsize=4)
    team = {str(k): Worker(1, 2**32) for k in range(workers)}
    return int(plan_for_workers(rd.open_store(store)._matrix, needs, None, team).needed / WORKER_MOST) + 100


class Adapting:
    """Dask's own ``Adaptive``, over processes that start at once. ``retired`` counts those that it closed."""

    def __init__(self, cluster, client, maximum):
        self.cluster, self.plan, self.retired, self.loop = cluster, set(), 0, client.loop
        self.requested = self.observed = self.plan
        self.scheduler_comm, self.status, self._names = rpc(cluster.address), Status.running, iter(range(99))
        self.adaptive = Adaptive(self, minimum=0, maximum=maximum, interval="50ms", wait_count=3)

    def scale(self, count):
        while len(self.plan) < count:
            self.plan.add(name := f"worker-{next(self._names)}")
            threading.Thread(target=self.cluster.add_worker, kwargs={"name": name}).start()

    def scale_down(self, names):
        self.retired += len(names)
        self.plan -= set(names)

    def close(self):
        self.adaptive.stop()


def test_an_adaptive_cluster_grows_from_nothing_is_held_and_is_let_go(processes, store, unbroken):
    cluster = Cluster(processes, workers=0)
    with cluster.client() as client, closing(Adapting(cluster, client, maximum=3)) as pool:

        def idle_for_a_while(step):
            wait_until(lambda: len(client.nthreads()) == 3)
            time.sleep(0.3)
            assert pool.retired == 0

        assert_same_bits(fit(store, client=client, callback=idle_for_a_while), unbroken)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        wait_until(lambda: not client.nthreads())


def test_a_fit_asks_for_the_workers_that_its_memory_needs_and_a_dead_client_for_none(processes, store):
    cluster = Cluster(processes, workers=1)
    with cluster.client() as watcher:

        def target():
            return watcher.sync(watcher.scheduler.adaptive_target)

        assert target() == 0
        words = "fit", store, *FLAGS, "--out=m", f"--memory={least_memory(store, 64)}B"
        job = processes.command(*words, "--scheduler", cluster.address)
        wait_until(lambda: "Waiting" in job.log)
        wait_until(lambda: target() == rd.open_store(store).n_blocks)
        job.kill()
        wait_until(lambda: target() == 0)


def test_a_worker_that_is_too_small_is_named_and_left_out(processes, store, unbroken, caplog):
    cluster = Cluster(processes, workers=1)
    with cluster.client() as client:
        join = at_iteration(
            1, lambda: cluster.workers.append(cluster.add_worker((never_pause,), memory_limit="350MiB"))
        )
        assert_same_bits(fit(store, client=client, callback=join), unbroken)
    assert caplog.text.count(f"{cluster.workers[1].address} has 350MiB of memory") == 1
    assert "workers left" not in caplog.text


def never_pause():
    dask.config.set({f"distributed.worker.memory.{level}": False for level in ("target", "spill", "pause")})


def fail_tasks():
    before_each_call(SUM, lambda call: 1 / 0)


def test_a_worker_that_joins_and_fails_is_left_out(processes, store, unbroken, caplog):
    cluster = Cluster(processes, workers=1)
    with cluster.client() as client:
        join = at_iteration(1, lambda: cluster.workers.append(cluster.add_worker((fail_tasks,))))
        assert_same_bits(fit(store, client=client, callback=join), unbroken)
    assert f"{cluster.workers[1].address} failed after it joined (ZeroDivisionError" in caplog.text


def test_workers_that_keep_joining_and_dying_are_no_longer_taken_on(processes, store, unbroken, caplog):
    cluster = Cluster(processes, workers=1)
    with cluster.client() as client:
        model = fit(store, client=client, callback=lambda _: cluster.add_worker((signal_at_call, SUM, 1)))
    assert_same_bits(model, unbroken)
    assert caplog.text.count("has left: it was shut down or killed") == 2
    assert "takes on no others" in caplog.text


def read_here(item):
    time.sleep(0.02)
    if os.environ.get("BLIND"):
        raise rd.InputError("There is no such file.")
    return item


def test_a_map_goes_on_without_a_worker_that_joins_and_fails(processes, caplog, monkeypatch):
    monkeypatch.setattr("r2rils_dist._runtime.parallel.RECOUNT_SECONDS", 0)
    cluster = Cluster(processes, workers=1)
    with cluster.client() as client:
        results = ordered_map(read_here, range(20), resolve_client(client), label="test")
        found = [next(results)]
        blind = cluster.add_worker((set_variable, "BLIND"))
        assert [*found, *results] == list(range(20))
    assert f"{blind.address} fails where the others do not" in caplog.text


def set_variable(name):
    os.environ[name] = "1"


def take_time(block):
    time.sleep(0.05 if os.environ.get("SLOW") else 0.01)
    return (np.array([1, bool(os.environ.get("SLOW"))]),)


def test_a_worker_at_a_fifth_of_the_speed_gets_under_half_an_equal_share(
    processes, csv, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(speeds, "_SECONDS", 0.5)
    matrix = rd.ingest(csv, tmp_path / "s", block_entries=450, client=False)._matrix
    cluster = Cluster(processes, workers=3)
    slow = cluster.add_worker((set_variable, "SLOW"))
    with cluster.client() as client, closing(Engine(matrix, client)) as engine:
        engine.plan_for(VIEW, Needs(2))
        shares = [np.divide(*engine.run(Pass("take-time", take_time)).sums[0][::-1]) for _ in range(16)]
    assert shares[0] > 0.2
    assert 0 < shares[-1] <= 0.125
    assert f"{slow.address} lags" in caplog.text


def occupy(client, worker):
    future = client.submit(time.sleep, 1000, workers=[worker.address], pure=False)
    wait_until(lambda: client.run(lambda dask_worker: len(dask_worker.active_keys))[worker.address])
    return future


@pytest.mark.parametrize("cancelled", [False, True])
def test_a_fit_leaves_a_worker_that_runs_a_long_task(processes, store, unbroken, caplog, cancelled):
    cluster, others = Cluster(processes), []
    with cluster.client() as client:

        def hog():
            others.append(occupy(client, cluster.workers[0]))
            if cancelled:
                others[0].cancel()

        assert_same_bits(fit(store, client=client, callback=at_iteration(2, hog)), unbroken)
        work = "other work" if cancelled else "the task sleep"
        assert f"{cluster.workers[0].address} has been busy with {work}" in caplog.text
        assert list(ordered_map(max, range(9), client, label="test", shared=(0,))) == list(range(9))


def occupy_at_iteration(iteration, address):
    def watch(record):
        if record.fields["iteration"] == iteration:
            watch.client = distributed.Client(address, set_as_default=False)
            watch.future = watch.client.submit(time.sleep, 1000)
            wait_until(
                lambda: any(watch.client.run(lambda dask_worker: len(dask_worker.active_keys)).values())
            )
        return True

    logging.getLogger("r2rils_dist.progress").addFilter(watch)


def test_behind_a_long_task_a_fit_says_so_and_can_be_stopped(processes, store, unbroken, tmp_path, settings):
    cluster = Cluster(processes, workers=1)
    command = "fit", store, *FLAGS, "--out", tmp_path / "m"
    script = [(occupy_at_iteration, 2, cluster.address), (speak_after, 1)]
    job = processes.command(*command, "--scheduler", cluster.address, script=script, config=settings)
    wait_until(lambda: "has been busy with the task sleep" in job.log)
    os.kill(job.pid, signal.SIGTERM)
    assert f"(waiting for 1 of 1 workers: {cluster.workers[0].address})" in job.expect(75).log
    assert processes.command(*command).expect(0).result["resumed_from"] == 2
    assert_same_bits(tmp_path / "m", unbroken)


def speak_after(seconds):
    sys.modules["r2rils_dist._runtime.activity"].SILENT_SECONDS = seconds


def set_status(client, worker, status):
    client.run(lambda dask_worker: setattr(dask_worker, "status", status), workers=[worker.address])
    wait_until(
        lambda: client.sync(client.scheduler.identity)["workers"][worker.address]["status"] == status.name
    )


@pytest.mark.parametrize("resumes", [True, False])
def test_a_paused_worker_is_waited_for_and_then_left(processes, store, unbroken, caplog, resumes):
    cluster = Cluster(processes, workers=1)
    weary = cluster.add_worker((never_pause,))
    with cluster.client() as client, dask.config.set({"r2rils.worker-patience": 100 if resumes else 1}):

        def pause():
            set_status(client, weary, Status.paused)
            if resumes:
                threading.Timer(1.5, set_status, (client, weary, Status.running)).start()

        assert_same_bits(fit(store, client=client, callback=at_iteration(2, pause)), unbroken)
    assert f"{weary.address} has paused" in caplog.text
    assert ("1 workers left" in caplog.text) != resumes


def nothing(block):
    return ()


def test_fits_share_a_workers_memory(processes, store):
    matrix, needs = rd.open_store(store)._matrix, Needs(2)
    (alone,) = plan_for_workers(matrix, needs, None, {"a": Worker(1, 2**32)}, None).workers.values()
    limit = int((LIBRARIES + 2 * alone.usage.needed + alone.usage.wanted) / 0.68)
    cluster = Cluster(processes, workers=0)
    address = cluster.add_worker((never_pause,), memory_limit=limit).address
    with cluster.client() as client, closing(Engine(matrix, client)) as first:

        def kept(engine):
            engine.plan_for(VIEW, needs)
            engine.run(Pass("nothing", nothing))
            return engine._team.usage[address].kept / alone.usage.wanted

        assert kept(first) == 1
        with closing(Engine(matrix, client)) as second:
            assert [kept(second), kept(first), kept(second)] == pytest.approx([0, 0.5, 0.5], abs=0.01)
        assert kept(first) == 1


def test_a_fit_waits_for_the_memory_that_an_earlier_one_needs(processes, store, unbroken, caplog):
    cluster, later = Cluster(processes, workers=0), []
    cluster.add_worker((never_pause,), memory_limit=least_memory(store, 1) + 2**21)
    with cluster.client() as client, ThreadPoolExecutor(1) as other_thread:

        def start_another():
            later.append(other_thread.submit(fit, store, client=client))
            wait_until(lambda: "Other fits take" in caplog.text or later[0].done())
            assert not later[0].done()

        assert_same_bits(fit(store, client=client, callback=at_iteration(1, start_another)), unbroken)
        assert_same_bits(later[0].result(), unbroken)


def test_a_loss_that_is_noticed_as_a_pass_ends_keeps_its_sums(client, store, unbroken, monkeypatch):
    stream_half_of_the_rows(monkeypatch)
    watched, calls = runner.watched, iter(range(10**6))

    def late(call, is_lost):
        result = watched(call, is_lost)
        if next(calls) % 7 == 3:
            raise runner.WorkerLost
        return result

    monkeypatch.setattr(runner, "watched", late)
    assert_same_bits(fit(store, client=client), unbroken)


def run_python(version):
    """This process claims that version, and dies of any function that it is sent, as it might."""
    info = distributed.versions.get_system_info
    distributed.versions.get_system_info = lambda: info() | {"python": f"{version}.0.final.0"}
    before_each_call("distributed.worker.run", lambda call: os._exit(1))


def test_another_python_is_named_before_any_code_is_sent(processes, store):
    cluster = Cluster(processes, workers=0, script=[(run_python, "3.99")])
    stranger = cluster.add_worker((run_python, "3.98"))
    with cluster.client() as client:
        with pytest.raises(
            rd.ClusterError, match=r"scheduler runs Python 3\.99.*Give the scheduler"
        ) as caught:
            fit(store, client=client)
        assert f"{stranger.address} runs Python 3.98" in str(caught.value)
        assert "Install" not in str(caught.value)
        assert len(client.nthreads()) == 1


def test_every_task_is_named_for_what_it_does(client, csv, tmp_path):
    with get_task_stream(client) as stream:
        store = rd.ingest(csv, tmp_path / "s", block_entries=1600, client=client)
        fit(store, client=client, ridge="auto", max_iter=1).evaluate(store, client=client)
    names = {key_split(task["key"]) for task in stream.data}
    assert "r2rils-lsqr-step" in names
    assert [name for name in names if not name.startswith("r2rils-") or name in VAGUE] == []
