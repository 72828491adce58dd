"""Where a command's work runs: on threads, on workers that it starts, or on a cluster that it joins."""

from __future__ import annotations

import json
import logging
import os
import ssl
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from .._errors import ClusterError, InputError
from .._runtime.machine import LIBRARIES, MIB, local_threads, memory_budget
from .._runtime.settings import seconds, setting
from .logs import log, take_over
from .options import TLS, Given

if TYPE_CHECKING:
    from distributed import Client, Security

_CLOSE_SECONDS = 10

_OWN_CLUSTER = {
    # With Dask's value glibc maps every array anew, and page faults take a sixth of a streamed pass.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Dask closes a nanny for good if its worker is away 15 s after a loss: slow to restart, or lost again.
    "distributed.deploy.lost-worker-timeout": "365d",
    # These serve the dashboard, which this cluster does not have.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.client.scheduler-info-interval": "30s",
    # The nannies live in this process, whose time a fit needs.
    "distributed.worker.memory.monitor-interval": "250ms",
}


@contextmanager
def connect(given: Given) -> Iterator[Client | Literal[False]]:
    """What to pass as ``client=``."""
    settings = {"num_workers": given.get("threads"), "r2rils.worker-timeout": given.get("worker_timeout")}
    with ExitStack() as stack:
        _set({key: value for key, value in settings.items() if value}, stack)
        address = given.get("scheduler") or setting("scheduler-address")
        if not given.get("workers", address or given.get("scheduler_file")):
            yield False
            return

        import distributed  # noqa: F401  It gives its loggers handlers of their own, which are replaced below.

        for name in ("distributed", "distributed.client", "distributed.gc", "tornado", "tornado.application"):
            stack.enter_context(take_over(name, _dask_level(given), []))
        security = _security(given)
        if "workers" in given:
            yield _start(given, security, stack)
        elif "scheduler_file" in given:
            yield _join(_address_in(given["scheduler_file"]), security, stack)
        else:
            yield _join(address, security, stack)


def _set(settings: dict[str, Any], stack: ExitStack) -> None:
    if settings:
        import dask.config

        stack.enter_context(dask.config.set(settings))


def _security(given: Given) -> Security:
    """Dask's own TLS settings, with the flags in their place where given."""
    from distributed import Security

    files: dict[str, Any] = given.pick(*TLS)
    if files:
        for role in ("client", "scheduler", "worker"):
            files |= {
                f"tls_{role}_{part}": given[f"tls_{part}"]
                for part in ("cert", "key")
                if f"tls_{part}" in given
            }
        files = {key: value for key, value in files.items() if key not in ("tls_cert", "tls_key")}
        files["require_encryption"] = True
    try:
        security = Security(**files)
        has_context = security.get_connection_args("client")["ssl_context"] is not None
    except (OSError, ssl.SSLError, ValueError) as error:
        raise InputError(
            f"Cannot load the TLS files: {error}. Check their paths and their contents."
        ) from None
    if security.require_encryption and not has_context:
        raise InputError("TLS needs an authority and a certificate. Give both --tls-ca-file and --tls-cert.")
    return security


def _start(given: Given, security: Security, stack: ExitStack) -> Client:
    from distributed import LocalCluster

    from .worker import WorkerSetUp

    count = given["workers"]
    threads = given.get("threads") or max(1, local_threads() // count)
    memory = given.get("memory") or memory_budget(None) // count
    if memory < LIBRARIES:  # it would be killed and restarted for ever
        raise InputError(
            f"A worker cannot start in {memory / MIB:.0f}MiB of memory: it needs "
            f"{LIBRARIES // MIB}MiB before any data. Raise --memory, or lower --workers."
        )
    _set(_OWN_CLUSTER, stack)
    try:
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=threads,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            security=security,
            silence_logs=_dask_level(given),
        )
    except (OSError, RuntimeError) as error:
        raise ClusterError(f"The workers did not start: {error} Run with --verbose to see why.") from None
    stack.callback(_close, cluster)
    client = _join(cluster.scheduler_address, security, stack)
    client.register_plugin(WorkerSetUp(_dask_level(given)))
    log.info("Started %d workers with %d threads each.", count, threads)
    return client


def _join(address: str, security: Security, stack: ExitStack) -> Client:
    from distributed import Client

    try:
        client = Client(address, security=security, set_as_default=False)
    except OSError as error:
        raise ClusterError(
            f"Cannot reach a Dask scheduler at {address}: {error.__cause__ or error}. "
            "Check that it is running, its address, and the TLS settings."
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot connect to {address}: {error}. "
            "Give tcp://HOST:PORT, or tls://HOST:PORT with the TLS files."
        ) from None
    stack.callback(_close, client)
    return client


def _close(resource: Any) -> None:
    with suppress(Exception):  # a cluster that is already gone must not change the command's outcome
        resource.close(timeout=_CLOSE_SECONDS)


def _address_in(path: str) -> str:
    """The scheduler may be starting at this moment. Dask itself would wait for its file for ever."""
    patience = seconds("distributed.comm.timeouts.connect")
    deadline = time.monotonic() + patience
    if not os.path.exists(path):
        log.info("Waiting up to %g s for a scheduler to write %s.", patience, path)
    while True:
        with suppress(OSError, ValueError, LookupError, TypeError):
            return str(json.loads(Path(path).read_text())["address"])
        if time.monotonic() > deadline:
            raise ClusterError(
                f"No scheduler wrote its address to {path} in {patience:g} s. "
                "Check the path, and start one with: dask scheduler --scheduler-file FILE"
            )
        time.sleep(0.1)


def _dask_level(given: Given) -> int:
    """Dask logs a traceback for each lost connection, though the job recovers or explains it in a line."""
    return logging.INFO if given.get("verbose") else logging.CRITICAL
