"""Clusters that are not as a job expects: other installs, tunnels, event loops, and tasks that fail."""

import asyncio
import errno
import logging
import operator
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import r2rils_dist as rd
from r2rils_dist._folders.place import Place
from r2rils_dist._folders.visible import blind_worker
from r2rils_dist._runtime.parallel import ordered_map, resolve_client
from tests.faults.jobs import TASK, assert_same_bits, at_iteration, fit
from tests.faults.processes import Cluster, before_each_call, fill_disk


def uninstall():
    for name in [name for name in sys.modules if name.partition(".")[0] == "r2rils_dist"]:
        del sys.modules[name]
    sys.modules["r2rils_dist"] = None


def install_version(version):
    rd.__version__ = version


def install_other_sources(folder):
    Path(folder, "__init__.py").write_text("")
    rd.__spec__.loader.path = str(Path(folder, "__init__.py"))


def fail_tasks(error, log):
    def fail(call):
        with open(log, "a") as file:
            file.write(".")
        raise error

    before_each_call(TASK, fail)


def log_plans():
    logging.basicConfig(level=logging.INFO, force=True)


def move_to_host(name):
    socket.gethostname = lambda: name


@pytest.mark.parametrize("job", ["fit", "ingest", "evaluate", "recommend"])
def test_a_worker_without_the_package_is_named_and_left_alive(processes, store, unbroken, tmp_path, job):
    cluster = Cluster(processes, workers=1)
    stranger = cluster.add_worker((uninstall,))
    rows = np.resize(unbroken.row_factors.index, 100_000)
    with cluster.client() as client:
        run = {
            "fit": lambda: fit(store, client=client),
            "ingest": lambda: rd.ingest(store, tmp_path / "copy", block_entries=900, client=client),
            "evaluate": lambda: unbroken.evaluate(store, client=client),
            "recommend": lambda: unbroken.recommend(rows, client=client),
        }[job]
        with pytest.raises(rd.ClusterError, match=f"the worker {stranger.address} lacks r2rils-dist. Inst"):
            run()
        assert client.submit(abs, -1, workers=[stranger.address]).result() == 1


def test_the_scheduler_and_other_installs_are_named(processes, store, tmp_path):
    cluster = Cluster(processes, workers=0, script=[(uninstall,)])
    older = cluster.add_worker((install_version, "0.0.1"))
    edited = cluster.add_worker((install_other_sources, tmp_path))
    with cluster.client() as client, pytest.raises(rd.ClusterError) as caught:
        fit(store, client=client)
    assert "the scheduler lacks r2rils-dist" in str(caught.value)
    assert f"{older.address} has r2rils-dist 0.0.1" in str(caught.value)
    assert f"{edited.address} has another build" in str(caught.value)


def test_a_job_goes_on_without_a_stranger_that_joins(processes, store, unbroken, caplog):
    cluster = Cluster(processes, workers=1)
    with cluster.client() as client:
        join = at_iteration(1, lambda: cluster.workers.append(cluster.add_worker((uninstall,))))
        assert_same_bits(fit(store, client=client, callback=join), unbroken)
        assert f"{cluster.workers[1].address} lacks" in caplog.text
        client.retire_workers([cluster.workers[1].address], close_workers=True)

        results = ordered_map(operator.add, range(20), resolve_client(client), label="test", shared=(100,))
        found = [next(results)]
        stranger = cluster.add_worker((uninstall,))
        assert [*found, *results] == list(range(100, 120))
        assert client.run(lambda dask_worker: dask_worker.state.executed_count)[stranger.address] == 0


@pytest.mark.parametrize("error", [KeyError("column"), OSError(errno.EMFILE, "Too many open files")])
def test_an_error_in_a_task_is_raised_at_once_as_it_is(processes, store, tmp_path, error):
    cluster = Cluster(processes, workers=0)
    cluster.add_worker((fail_tasks, error, tmp_path / "calls"))
    with cluster.client() as client, pytest.raises(type(error), match=str(error.args[-1])):
        fit(store, client=client)
    assert (tmp_path / "calls").read_text() == "."


def test_a_worker_that_can_read_a_folder_but_not_write_there_is_found(processes, tmp_path):
    (tmp_path / "mark").write_text("here")
    file, cluster = Place.of(tmp_path) / "mark", Cluster(processes, workers=1)
    with cluster.client() as client:
        assert blind_worker(file, client, write=True) is None
        full = cluster.add_worker((fill_disk, tmp_path))
        assert blind_worker(file, client) is None
        assert blind_worker(file, client, write=True).startswith(f"Worker {full.address}: Cannot write")
    assert [path.name for path in tmp_path.iterdir()] == ["mark"]


def test_a_fit_inside_a_task_plans_for_its_worker(processes, store):
    cluster = Cluster(processes, workers=0)
    worker = cluster.add_worker((log_plans,), memory_limit="1000MiB")
    with cluster.client() as client:
        client.submit(fit, store).result()
    assert "of 800MiB in this process" in worker.log


@pytest.mark.parametrize("tunnel", [False, True])
def test_workers_behind_a_tunnel_are_reached_through_the_scheduler(processes, store, unbroken, tunnel):
    cluster = Cluster(processes, workers=0)
    worker = cluster.add_worker(*[(move_to_host, "node-17")] * tunnel)
    with cluster.client() as client:
        assert_same_bits(fit(store, client=client), unbroken)
        assert (worker.address in client.rpc.available) != tunnel


def test_an_asynchronous_client_is_refused_with_a_cure_that_works(processes, store, unbroken):
    async def run(address):
        async with Client(address, asynchronous=True, set_as_default=False) as client:
            with pytest.raises(rd.InputError, match=r"asynchronous.*asyncio\.to_thread"):
                fit(store, client=client)
            return await asyncio.to_thread(fit, store, client=client)

    assert_same_bits(asyncio.run(run(Cluster(processes, workers=1).address)), unbroken)
