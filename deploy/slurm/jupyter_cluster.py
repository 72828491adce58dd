"""A Dask cluster of SLURM jobs for a notebook. Keep this file beside the notebook, and there:

    from jupyter_cluster import start_cluster

    cluster = start_cluster(jobs=8, queue="compute", account="my-project", interface="ib0")
    model = r2rils_dist.complete("ratings.zarr", rank=15, client=cluster.get_client())

It needs dask-jobqueue and cryptography; the dashboard needs bokeh and jupyter-server-proxy.
"""

import os
import signal

import dask
from distributed.deploy import Adaptive


class WhileBusy(Adaptive):
    """All the workers while the scheduler has tasks or data, and none otherwise.

    Dask's own rule would stay at one worker, because a fit makes only as many tasks as there are threads.
    """

    async def target(self):
        return self.maximum if self.cluster.scheduler.tasks else 0


def start_cluster(jobs=8, idle_seconds=300, **options):
    """Up to ``jobs`` workers, given back after ``idle_seconds`` without work. Options go to SLURMCluster."""
    interrupt = signal.getsignal(signal.SIGINT)
    from dask_jobqueue import SLURMCluster

    signal.signal(signal.SIGINT, interrupt)  # that import makes Ctrl-C exit, which would lose a fit's work

    # The dashboard listens on loopback, and is reached through Jupyter's own login.
    prefix = os.environ.get("JUPYTERHUB_SERVICE_PREFIX", "/")
    dask.config.set({"distributed.dashboard.link": prefix + "proxy/{port}/status"})
    defaults = {
        "cores": 8,
        "processes": 1,
        "memory": "16GiB",
        "walltime": "01:00:00",
        "security": True,  # TLS with a new key: without it, any user of the cluster could run code as you
        "shared_temp_directory": os.getcwd(),
        "scheduler_options": {"dashboard_address": "127.0.0.1:0"},
        # Workers leave before their wall time ends, not all at once, and new ones take their place.
        "worker_extra_args": ["--lifetime=55m", "--lifetime-stagger=4m", "--dashboard-address=127.0.0.1:0"],
    }
    cluster = SLURMCluster(**defaults | options)
    cluster.adapt(Adaptive=WhileBusy, maximum_jobs=jobs, interval="1s", wait_count=idle_seconds)
    return cluster
