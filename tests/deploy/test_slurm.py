"""The SLURM set-ups with real Dask processes on loopback. Small scripts stand in for SLURM's own commands."""

import logging
import re
import runpy
import signal
import sys
from pathlib import Path
from unittest.mock import Mock

import dask
import psutil
import pytest
from dask.utils import parse_timedelta
from distributed.system import MEMORY_LIMIT
from distributed.worker_memory import parse_memory_limit

import r2rils_dist as rd
from tests.faults.jobs import OPTIONS, assert_same_bits, fit
from tests.faults.processes import wait_until

FOLDER = Path(__file__).parents[2] / "deploy" / "slurm"
LOOPBACK = next(name for name, found in psutil.net_if_addrs().items() if found[0].address == "127.0.0.1")
ALLOCATION = {
    "SLURM_JOB_ID": "42",
    "SLURM_CPUS_PER_TASK": "1",
    "SLURM_NTASKS_PER_NODE": "1",
    "SLURM_MEM_PER_NODE": "4096",
    "NETWORK_INTERFACE": LOOPBACK,
}


def install(tmp_path, **scripts):
    for name, text in scripts.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)


def test_the_batch_script_requeues_at_the_wall_time_and_then_finishes(launch, store, tmp_path):
    install(
        tmp_path, srun='while [ "$1" != dask ]; do shift; done; exec "$@"', scontrol='echo "$@" >>requests'
    )
    options = f"--rank={OPTIONS['rank']}", f"--ridge={OPTIONS['ridge']}", "--tol=0"
    command = "bash", FOLDER / "fit.sbatch", store, *options, "--out", "my model", "--checkpoint", "state"

    job = launch(command, **ALLOCATION, DASK_R2RILS__ROWS="workers")
    wait_until(lambda: "iteration 1 " in job.log() or job.poll() is not None)
    helpers = psutil.Process(job.pid).children()
    for process in psutil.Process(job.pid).children(recursive=True):  # as scancel would signal them
        if "fit" not in process.cmdline() and "python" in process.cmdline()[0]:
            process.terminate()
    job.send_signal(signal.SIGUSR1)
    assert job.wait() == 75, job.log()
    assert not any(process.is_running() for process in helpers)
    assert "of 1 workers" in job.log()
    assert "makes their rows again" not in job.log()
    reached = int(re.findall(r"iteration (\d+) ", job.log())[-1])

    job = launch(command, **ALLOCATION, SLURM_RESTART_COUNT="1", R2RILS_MAX_ITER=str(reached + 2))
    assert job.wait() == 0, job.log()
    assert (tmp_path / "requests").read_text() == "requeue 42\n"
    assert rd.load_model(tmp_path / "my model").report.resumed_from == reached
    assert_same_bits(tmp_path / "my model", fit(store, tol=0, max_iter=reached + 2))
    assert list(tmp_path.glob(".r2rils-*")) == []


@pytest.mark.parametrize(
    ("memory", "expected"),
    [
        ({"SLURM_MEM_PER_NODE": "4096"}, 1536 * 2**20),
        ({"SLURM_MEM_PER_CPU": "1024"}, 768 * 2**20),
        ({"SLURM_MEM_PER_NODE": "0"}, int(0.375 * MEMORY_LIMIT)),
    ],
)
def test_the_workers_share_three_quarters_of_a_node(launch, tmp_path, memory, expected):
    install(
        tmp_path,
        dask='echo ready >"$3"; until [ -e limit ]; do sleep 0.02; done',
        srun='echo "${@: -1}" >draft; mv draft limit',
        r2rils="until [ -e limit ]; do sleep 0.02; done",
    )
    allocation = {"SLURM_JOB_ID": "42", "SLURM_CPUS_PER_TASK": "1", "SLURM_NTASKS_PER_NODE": "2"}
    job = launch(["bash", FOLDER / "fit.sbatch"], **allocation, **memory)
    assert job.wait() == 0, job.log()
    given = (tmp_path / "limit").read_text().strip()
    assert parse_memory_limit(given, 1, logger=logging.getLogger()) == expected


@pytest.mark.parametrize(
    ("walltime", "minutes"),
    [("20", 20), ("10:30", 10.5), ("08:00:00", 480), ("2-0", 2880), ("1-00:30", 1470), ("0-1:00:00", 60)],
)
def test_the_notebooks_workers_leave_shortly_before_any_wall_time(monkeypatch, walltime, minutes):
    jobqueue = Mock()
    monkeypatch.setitem(sys.modules, "dask_jobqueue", jobqueue)
    with dask.config.set({"distributed.dashboard.link": ""}):
        runpy.run_path(FOLDER / "jupyter_cluster.py")["start_cluster"](walltime=walltime)
    flags = dict(flag.split("=") for flag in jobqueue.SLURMCluster.call_args.kwargs["worker_extra_args"])
    life, stagger = parse_timedelta(flags["--lifetime"]), parse_timedelta(flags["--lifetime-stagger"])
    assert 60 * minutes - 600 < life - stagger < life + stagger <= 60 * minutes - 60


def notebook(store, out):
    sys.path.insert(0, str(FOLDER))
    from jupyter_cluster import start_cluster

    small = {"cores": 1, "memory": "2GiB", "interface": LOOPBACK, "nanny": False}
    with start_cluster(jobs=2, idle_seconds=10, **small) as cluster, cluster.get_client() as client:
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert cluster.scheduler_address.startswith("tls://")
        assert re.fullmatch(r"/user/me/proxy/\d+/status", cluster.dashboard_link)
        assert not client.nthreads()

        def until_all_have_come(step):
            wait_until(lambda: len(client.nthreads()) == 2)

        fit(store, client=client, callback=until_all_have_come).save(out)
        wait_until(lambda: not client.nthreads())


def test_the_notebooks_cluster_grows_for_a_fit_and_shrinks_after_it(
    launch, processes, store, tmp_path, monkeypatch
):
    install(
        tmp_path,
        sbatch='job=$(<"$1"); timeout 200 bash -c "$job" &>>workers.log & echo "Submitted batch job $!"',
        scancel='kill "$1" || true',
    )
    monkeypatch.setenv("JUPYTERHUB_SERVICE_PREFIX", "/user/me/")
    processes.start(notebook, store, tmp_path / "model").expect(0)
    assert_same_bits(tmp_path / "model", fit(store))
