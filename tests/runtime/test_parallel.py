import itertools
import operator
import os
import threading
import time

import dask
import dask.system
import psutil
import pytest
from distributed import Client, LocalCluster

from r2rils_dist import ClusterError, InputError
from r2rils_dist._errors import Stopped
from r2rils_dist._runtime.control import check_stop, stop_on
from r2rils_dist._runtime.machine import cgroup_cores, cgroup_limits, local_threads, memory_budget
from r2rils_dist._runtime.parallel import ordered_map, resolve_client
from tests.faults.processes import Cluster, Processes


@pytest.fixture(params=["threads", "cluster"])
def where(request):
    with dask.config.set(num_workers=3):
        yield request.getfixturevalue("client") if request.param == "cluster" else None


@pytest.fixture
def bare_cluster(tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp)
    yield Cluster(processes, workers=1)
    processes.close()


def slow_when_even(item, offset):
    time.sleep(0.02 * (item % 2 == 0))
    return item + offset[0]


def test_results_come_in_order_and_few_items_are_taken_ahead(where):
    items = itertools.count()
    results = ordered_map(slow_when_even, items, where, label="test", shared=([100],))
    assert list(itertools.islice(results, 12)) == list(range(100, 112))
    assert next(items) <= 12 + 4


@pytest.mark.parametrize("error", [InputError, OSError, RuntimeError, TimeoutError])
def test_an_error_reaches_the_caller(where, error):
    def fail_at_three(item):
        if item == 3:
            raise error("three")

    with pytest.raises(error, match="three"):
        list(ordered_map(fail_at_three, range(9), where, label="test"))


def test_a_stop_ends_the_map(where):
    event = threading.Event()
    with stop_on(event):
        results = ordered_map(abs, itertools.count(), where, label="test")
        next(results)
        event.set()
        with pytest.raises(Stopped):
            list(results)


def test_an_error_ends_the_long_calls_beside_it():
    running = threading.Event()

    def fail_or_go_on(item):
        while item:
            running.set()
            check_stop()
        running.wait()
        raise InputError("bad line")

    with dask.config.set(num_workers=2), pytest.raises(InputError):
        list(ordered_map(fail_or_go_on, [0, 1], None, label="test"))


def test_threads_bounds_the_calls_at_once():
    with dask.config.set(num_workers=8):
        names = ordered_map(
            lambda _: time.sleep(0.002) or threading.get_ident(), range(30), None, label="t", threads=2
        )
        assert len(set(names)) <= 2


def test_the_client_is_the_current_one_but_never_inside_a_task(client):
    assert resolve_client(None) is None
    with client.as_current():
        assert (resolve_client(None), resolve_client(False)) == (client, None)
        assert list(ordered_map(lambda _: Client.current(), range(2), None, label="test")) == [client] * 2
    assert client.submit(lambda: (resolve_client(None), local_threads())).result() == (None, 1)


def test_the_map_outlives_the_only_worker_and_what_was_sent_to_it(bare_cluster):
    with bare_cluster.client() as client:
        results = ordered_map(operator.add, range(10), client, label="test", shared=(100,))
        found = [next(results)]
        bare_cluster.workers[0].kill()
        bare_cluster.add_worker()
        assert [*found, *results] == list(range(100, 110))


@pytest.mark.parametrize(
    ("victim", "message"), [("worker", "no workers. Gave up after waiting 0.2 s"), ("scheduler", "scheduler")]
)
def test_the_map_never_hangs(bare_cluster, victim, message):
    with bare_cluster.client() as client, dask.config.set({"r2rils.worker-timeout": 0.2}):
        results = ordered_map(operator.add, range(10), client, label="test", shared=(100,))
        next(results)
        (bare_cluster.scheduler if victim == "scheduler" else bare_cluster.workers[0]).kill()
        with pytest.raises(ClusterError, match=message):
            list(results)


def test_an_adaptive_cluster_is_woken():
    options = {
        "processes": False,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
        assert list(ordered_map(abs, [-1, -2], client, label="test")) == [1, 2]


@pytest.mark.parametrize(
    ("given", "size"), [("1GiB", 2**30), ("1.5 GB", 15 * 10**8), (4096, 4096), (2e9, 2 * 10**9)]
)
def test_a_budget_is_bytes_or_text(given, size):
    assert memory_budget(given) == size


@pytest.mark.parametrize(
    "given", ["", "GiB", "4 gigs", "-1GB", 0, 0.5, True, float("nan"), float("inf"), [1]]
)
def test_anything_else_is_no_budget(given):
    with pytest.raises(InputError, match="not a size"):
        memory_budget(given)


def test_the_default_budget_is_what_slurm_allows(monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLURM_MEM_PER_NODE": "0"})  # 0 asks for all of the node
    assert 2**28 < memory_budget(None) <= psutil.virtual_memory().total
    os.environ.update(SLURM_MEM_PER_CPU="50", SLURM_CPUS_ON_NODE="4")
    assert memory_budget(None) == 200 * 2**20
    os.environ.update(SLURM_MEM_PER_NODE="120")
    assert memory_budget(None) == 120 * 2**20


def test_the_limits_of_enclosing_cgroups_count(tmp_path):
    limits = {
        "job/memory.max": "500\n",
        "job/step/memory.max": "max\n",
        "memory/old/memory.limit_in_bytes": "700",
    }
    for name, text in limits.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "cgroup").write_text("0::/job/step\n5:memory:/old\n4:cpu:/job\n")
    assert list(cgroup_limits(str(tmp_path / "cgroup"), str(tmp_path))) == [500, 700]


def test_quotas_of_processor_time_count(tmp_path):
    quotas = {
        "cpu.max": "max 100000",
        "job/cpu.max": "150000 100000",
        "cpu,cpuacct/old/cpu.cfs_quota_us": "300",
    }
    quotas |= {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}
    quotas |= {f"cpu,cpuacct/{group}cpu.cfs_period_us": "100" for group in ("", "old/")}
    for name, text in quotas.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "cgroup").write_text("0::/job\n4:cpu,cpuacct:/old\n")
    assert list(cgroup_cores(str(tmp_path / "cgroup"), str(tmp_path))) == [2, 3]
    with dask.config.set(num_workers=None):
        assert 1 <= local_threads() <= dask.system.cpu_count()
