"""Workers and schedulers that die, freeze, leave and join in the middle of a fit."""

import logging
import os
import signal
import threading
from contextlib import ExitStack, contextmanager

import dask
import pytest

import r2rils_dist as rd
from r2rils_dist._cli.cluster import connect
from r2rils_dist._cli.logs import LineFormatter, logging_to_stderr
from r2rils_dist._cli.options import Given
from r2rils_dist._engine.plan import Worker, plan_for_workers
from r2rils_dist._engine.sizes import Needs
from tests.faults.jobs import EVERY_ITERATION, FLAGS, OPTIONS, TASK, assert_same_bits, at_iteration, fit
from tests.faults.processes import Cluster, delay_calls, signal_at_call, signal_at_iteration, wait_until


@contextmanager
def add_worker_once(cluster, condition):
    adder = threading.Thread(target=lambda: wait_until(condition) and cluster.add_worker(), daemon=True)
    adder.start()
    yield
    adder.join()


def tasks_done(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.parametrize(
    ("moment", "count"),
    [
        (TASK, 1),
        (TASK, 12),
        ("distributed.worker:Worker.update_data", 1),
        ("distributed.worker:Worker.update_data", 4),
        ("distributed.worker:Worker.get_data", 9),
    ],
)
def test_a_worker_is_killed_while_it_computes_receives_or_sends(processes, store, unbroken, moment, count):
    cluster = Cluster(processes, workers=1)
    doomed = cluster.add_worker((signal_at_call, moment, count))
    with cluster.client() as client:
        assert_same_bits(fit(store, client=client), unbroken)
    doomed.expect(-signal.SIGKILL)


def test_every_worker_is_replaced(processes, store, unbroken, caplog):
    cluster = Cluster(processes)

    def kill_all():
        for worker in cluster.workers:
            worker.kill()

    with cluster.client() as client, add_worker_once(cluster, lambda: "no workers" in caplog.text):
        assert_same_bits(fit(store, client=client, callback=at_iteration(2, kill_all)), unbroken)


def test_a_retired_worker_leaves_and_a_new_one_gets_a_share(processes, store, unbroken):
    cluster = Cluster(processes)
    with cluster.client() as client:

        def callback(step):
            if step.iteration == 1:
                assert client.retire_workers([cluster.workers[0].address], close_workers=True)
            if step.iteration == 2:
                cluster.workers.append(cluster.add_worker())

        model = fit(store, client=client, callback=callback)
        passes_left = model.report.passes - model.report.history[1].passes
        assert tasks_done(client)[cluster.workers[2].address] >= passes_left
    cluster.workers[0].expect(0)
    assert_same_bits(model, unbroken)


def test_a_fit_that_is_too_large_for_the_first_worker_waits_for_the_second(
    processes, store, unbroken, caplog
):
    pair = dict.fromkeys("ab", Worker(threads=1, memory=0))
    needed = plan_for_workers(rd.open_store(store)._matrix, Needs(OPTIONS["rank"]), None, pair).needed
    cluster, memory = Cluster(processes, workers=1), int(needed / 0.8) + 100
    with cluster.client() as client:
        with pytest.raises(rd.InputError, match="This fit needs"):
            fit(store, client=client, memory=memory // 2)
        assert "Waiting" not in caplog.text, "no number of workers would do"
        with add_worker_once(cluster, lambda: "Waiting" in caplog.text):
            assert_same_bits(fit(store, client=client, memory=memory), unbroken)


def test_a_frozen_worker_is_given_up(processes, store, unbroken):
    cluster = Cluster(processes, workers=1, config={"distributed.scheduler.worker-ttl": "5s"})
    cluster.add_worker((signal_at_call, TASK, 12, signal.SIGSTOP))
    with cluster.client() as client:
        assert_same_bits(fit(store, client=client), unbroken)
        assert len(client.nthreads()) == 1


def test_the_order_in_which_tasks_finish_changes_no_bit(processes, store, unbroken):
    cluster = Cluster(processes, workers=0)
    for seed, threads in enumerate((1, 3)):
        cluster.add_worker((delay_calls, TASK, seed), nthreads=threads)
    with cluster.client() as client:
        assert_same_bits(fit(store, client=client), unbroken)
        assert all(tasks_done(client).values())


def test_without_workers_a_fit_waits_says_so_and_gives_up(processes, store, unbroken, tmp_path):
    cluster = Cluster(processes, workers=0)
    cluster.add_worker((signal_at_call, TASK, unbroken.report.history[1].passes + 1))
    command = ("fit", store, *FLAGS, "--out", tmp_path / "m", "--scheduler", cluster.address)

    log = processes.command(*command, "--worker-timeout", "0.5s").expect(1).log
    assert "no workers. Waiting up to 0.5 s" in log
    assert "Gave up after waiting 0.5 s" in log
    assert "Traceback" not in log

    cluster.add_worker()
    assert processes.command(*command).expect(0).result["resumed_from"] == 2
    assert_same_bits(tmp_path / "m", unbroken)


def test_a_lost_scheduler_is_a_clear_error_and_the_fit_resumes(processes, store, unbroken, tmp_path):
    cluster = Cluster(processes)
    command = ("fit", store, *FLAGS, "--out", tmp_path / "m", "--checkpoint", tmp_path / "c")
    script = [(signal_at_iteration, 2, signal.SIGKILL, cluster.scheduler.pid)]

    log = processes.command(*command, "--scheduler", cluster.address, script=script).expect(1).log
    assert "connection to the Dask scheduler was lost" in log
    assert "Traceback" not in log

    assert processes.command(*command).expect(0).result["resumed_from"] == 2
    assert_same_bits(tmp_path / "m", unbroken)


def test_a_frozen_scheduler_is_a_clear_error(processes, store):
    cluster = Cluster(processes, workers=1)
    with cluster.client() as client:

        def freeze():
            stack.enter_context(dask.config.set({"distributed.comm.timeouts.tcp": "0.25s"}))
            os.kill(cluster.scheduler.pid, signal.SIGSTOP)

        with ExitStack() as stack, pytest.raises(rd.ClusterError, match="scheduler"):
            fit(store, client=client, callback=at_iteration(1, freeze))
        os.kill(cluster.scheduler.pid, signal.SIGCONT)


def test_a_stop_needs_neither_workers_nor_scheduler(processes, store, tmp_path):
    """At the end of a wall time, every process of the job gets its signal at once."""
    cluster = Cluster(processes, workers=1)
    script = [(signal_at_iteration, 2, signal.SIGKILL, p.pid) for p in (*cluster.workers, cluster.scheduler)]
    script.append((signal_at_iteration, 2, signal.SIGTERM))
    command = ("fit", store, *FLAGS, "--out", tmp_path / "m", "--scheduler", cluster.address)
    assert (
        processes.command(*command, script=script, config=EVERY_ITERATION).expect(75).result["iterations"]
        == 2
    )


def test_ctrl_c_in_python_keeps_the_work_and_leaves_the_cluster_usable(processes, store, unbroken, tmp_path):
    cluster = Cluster(processes, workers=1)
    cluster.add_worker(
        (signal_at_call, TASK, unbroken.report.history[1].passes + 1, signal.SIGINT, os.getpid())
    )
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with cluster.client() as client:
            report = fit(store, client=client, checkpoint=tmp_path / "c").report
            assert (report.stop_reason, report.iterations) == ("interrupted", 2)
            wait_until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
            model = fit(store, client=client, checkpoint=tmp_path / "c")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert model.report.resumed_from == 2
    assert_same_bits(model, unbroken)


def test_a_store_that_the_workers_cannot_see_is_reported_before_the_fit(processes, csv):
    private = rd.ingest(csv, "memory://faults/private", block_entries=1600, client=False, overwrite=True)
    steps = []
    with Cluster(processes, workers=1).client() as client, pytest.raises(rd.InputError, match="cannot see"):
        fit(private, client=client, callback=steps.append)
    assert steps == []


def test_a_worker_that_the_command_started_comes_back_however_slow_its_restart():
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}),
        logging_to_stderr(LineFormatter("text", []), logging.ERROR),
        connect(Given(workers=1, threads=1)) as client,
    ):
        first = client.submit(os.getpid, pure=False).result()
        os.kill(first, signal.SIGKILL)
        assert client.submit(os.getpid, pure=False).result(timeout=60) != first
