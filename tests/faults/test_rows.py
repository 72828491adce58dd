"""Faults while the rows stay on their workers, where a lost worker takes part of the solver's state along."""

import os
import signal

import dask
import psutil
import pytest

import r2rils_dist as rd
from r2rils_dist._engine.resident import rows, worker
from tests.faults.jobs import FLAGS, assert_same_bits, at_iteration, fit
from tests.faults.processes import Cluster, signal_at_call, signal_at_iteration, wait_until

ROUND, BLOCK_SAVED = (f"{worker.__name__}.{name}" for name in ("carry_out", "write_array"))


@pytest.fixture(autouse=True)
def settings(tmp_path):
    (tmp_path / "scratch").mkdir()
    chosen = {"r2rils.rows": "workers", "temporary-directory": str(tmp_path / "scratch")}
    with dask.config.set(chosen):
        yield chosen


@pytest.mark.parametrize(("moment", "count", "interval"), [(ROUND, 14, "1h"), (BLOCK_SAVED, 22, "10ms")])
def test_a_worker_is_killed_in_a_pass_or_a_snapshot(processes, store, unbroken, moment, count, interval):
    cluster = Cluster(processes, workers=1)
    doomed = cluster.add_worker((signal_at_call, moment, count))
    with cluster.client() as client, dask.config.set({"r2rils.snapshot-interval": interval}):
        assert_same_bits(fit(store, client=client), unbroken)
    doomed.expect(-signal.SIGKILL)


def test_workers_join_retire_and_are_all_replaced(processes, store, unbroken, tmp_path):
    cluster, saved = Cluster(processes, workers=1), []
    with cluster.client() as client:

        def callback(step):
            saved.append(len(list(tmp_path.glob("scratch/*/rows-*"))))
            if step.iteration == 1:
                cluster.workers.append(cluster.add_worker(nthreads=3))
                wait_until(lambda: len(client.nthreads()) == 2)
            if step.iteration == 2:
                assert client.retire_workers([cluster.workers[0].address], close_workers=True)
            if step.iteration == 3:
                cluster.workers[1].kill()
                cluster.add_worker()

        assert_same_bits(fit(store, client=client, callback=callback), unbroken)
    assert saved[1] > saved[0], "rows move to a new worker through a snapshot, not a replay"


def test_the_client_saves_the_rows_of_a_cluster_that_is_gone(processes, store, unbroken, tmp_path, settings):
    cluster = Cluster(processes)
    command = ("fit", store, *FLAGS, "--out", tmp_path / "m")
    script = [(signal_at_iteration, 2, signal.SIGKILL, cluster.scheduler.pid)]
    log = (
        processes.command(*command, "--scheduler", cluster.address, script=script, config=settings)
        .expect(1)
        .log
    )
    assert "makes their rows again" in log
    assert "Traceback" not in log
    assert processes.command(*command).expect(0).result["resumed_from"] == 2
    assert_same_bits(tmp_path / "m", unbroken)


def test_or_leaves_the_checkpoint_as_it_was_if_that_would_take_long(
    processes, store, unbroken, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(rows, "_MOST_LOCAL_SECONDS", 0)
    cluster, slow = (
        Cluster(processes, workers=1),
        {"r2rils.checkpoint-share": 1e-9, "r2rils.worker-timeout": 0},
    )
    with (
        cluster.client() as client,
        dask.config.set(slow),
        pytest.raises(rd.ClusterError, match="no workers"),
    ):
        fit(
            store, client=client, checkpoint=tmp_path / "c", callback=at_iteration(3, cluster.workers[0].kill)
        )
    assert "The checkpoint stays as it was" in caplog.text
    resumed = fit(store, checkpoint=tmp_path / "c")
    assert resumed.report.resumed_from == 1
    assert_same_bits(resumed, unbroken)


def test_a_stop_saves_the_rows_and_a_killed_client_leaves_none(
    processes, store, unbroken, tmp_path, settings
):
    cluster = Cluster(processes)
    command = ("fit", store, *FLAGS, "--out", tmp_path / "m", "--scheduler", cluster.address)

    def run(*script):
        return processes.command(*command, script=script, config=settings)

    assert "makes their rows again" not in run((signal_at_iteration, 2, signal.SIGTERM)).expect(75).log
    run((signal_at_iteration, 3, signal.SIGKILL)).expect(-signal.SIGKILL)
    with cluster.client() as client:
        wait_until(lambda: not any(client.run(lambda: len(worker._held)).values()))
    assert run().expect(0).result["resumed_from"] == 2
    assert_same_bits(tmp_path / "m", unbroken)
    assert not os.listdir(tmp_path / "scratch")


def test_workers_that_the_command_started_outlive_a_signal_to_the_whole_job(
    processes, store, tmp_path, settings
):
    words = "fit", store, *FLAGS, "--tol=0", "--max-iter=1000", "--workers=1", "--out", tmp_path / "m"
    job = processes.command(*words, config=settings)
    wait_until(lambda: "iteration 1 " in job.log)
    for process in *psutil.Process(job.pid).children(recursive=True), psutil.Process(job.pid):
        process.terminate()
    assert "makes their rows again" not in job.expect(75).log
