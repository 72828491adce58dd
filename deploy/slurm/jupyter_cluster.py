"""A Dask cluster of SLURM jobs for a notebook. Keep this file beside the notebook, and there:

    from jupyter_cluster import start_cluster

    cluster = start_cluster(jobs=8, queue="compute", account="my-project", interface="ib0")
    model = r2rils_dist.complete("ratings.zarr", rank=15, client=cluster.get_client())

It needs dask-jobqueue and cryptography; the dashboard needs bokeh and jupyter-server-proxy.
"""

import os
import re
import signal

import dask


def lifetime(walltime):
    """Arguments that make workers leave before their wall time ends, and not all at once."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", str(walltime))
    if match is None:  # such as UNLIMITED
        return []
    days, *parts = match.groups()
    parts = [int(part) for part in parts if part is not None]
    # SLURM reads M, M:S and H:M:S, but D-H, D-H:M and D-H:M:S.
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    seconds = 86400 * int(days or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    margin = min(300, seconds / 4)
    return [f"--lifetime={seconds - margin:.0f}s", f"--lifetime-stagger={margin * 0.6:.0f}s"] * (seconds > 0)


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
    }
    options = defaults | options
    # The caller's own arguments come last, and so prevail.
    ours = [*lifetime(options["walltime"]), "--dashboard-address=127.0.0.1:0"]
    options["worker_extra_args"] = [*ours, *(options.get("worker_extra_args") or ())]
    cluster = SLURMCluster(**options)
    cluster.adapt(maximum_jobs=jobs, interval="1s", wait_count=idle_seconds)
    return cluster
