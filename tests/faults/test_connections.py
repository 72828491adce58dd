"""Starting a cluster and joining one: loopback, TLS, and a Ctrl-C that reaches the whole terminal."""

import json
import os
import signal
import socket

import psutil
import pytest
from distributed import Security

from tests.faults.jobs import FLAGS, assert_same_bits
from tests.faults.processes import Cluster, signal_at_iteration, wait_until

IMPATIENT = {"distributed.comm.timeouts.connect": "0.3s"}


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_own_workers_listen_on_loopback_and_end_quietly_after_ctrl_c(processes, store, tmp_path):
    script = [(os.setsid,), (signal_at_iteration, 2, signal.SIGSTOP)]
    command = (
        "fit",
        store,
        *FLAGS,
        "--out",
        tmp_path / "m",
        "--workers=2",
        "--memory=1GiB",
        "--log-format=json",
    )
    run = processes.command(*command, script=script)
    client = psutil.Process(run.pid)
    wait_until(lambda: client.status() == psutil.STATUS_STOPPED)
    family = [client, *client.children(recursive=True)]
    listening = [c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"]
    os.killpg(run.pid, signal.SIGINT)
    client.resume()

    lines = [json.loads(line) for line in run.expect(75).log.splitlines()]
    assert len(listening) >= 5
    assert set(listening) == {"127.0.0.1"}
    assert any("of 1024MiB in each of 2 workers" in line["message"] for line in lines)
    assert not any("traceback" in line or line["level"] == "error" for line in lines)
    wait_until(lambda: not any(is_alive(process) for process in family))


def test_tls_is_set_by_flags_or_by_dasks_settings(processes, store, unbroken, tmp_path):
    security, cert, key = Security.temporary(), tmp_path / "cert.pem", tmp_path / "key.pem"
    cert.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    address = Cluster(processes, workers=1, security=security, protocol="tls").address
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": address}))
    command = "fit", store, *FLAGS, "--out", tmp_path / "m", "--overwrite"

    flags = "--scheduler-file", tmp_path / "scheduler.json", "--tls-ca-file", cert, "--tls-cert", cert
    assert "of 1 workers" in processes.command(*command, *flags, "--tls-key", key).expect(0).log
    assert_same_bits(tmp_path / "m", unbroken)

    tls = {"ca-file": cert, "client.cert": cert, "client.key": key}
    config = {"scheduler-address": address} | {f"distributed.comm.tls.{name}": str(tls[name]) for name in tls}
    assert (
        "of 1 workers"
        in processes.command("info", store, "--rank=2", config=config).expect(0).result["memory_plan"]
    )

    assert "TLS files" in processes.command(*command, "--scheduler", address).expect(2).log
    assert "Cannot load the TLS files" in processes.command(*command, *flags).expect(2).log


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--scheduler=tcp://127.0.0.1:{port}"], 1, "Cannot reach a Dask scheduler"),
        (["--scheduler=pigeon://127.0.0.1:{port}"], 2, "Give tcp://HOST:PORT"),
        (["--scheduler-file=absent.json"], 1, "No scheduler wrote its address"),
        (["--workers=1", "--memory=50MiB"], 2, "Raise --memory"),
    ],
)
def test_a_cluster_that_cannot_be_had_is_a_clear_error(processes, store, flags, status, message):
    with socket.socket() as deaf:  # holds a port on which nothing listens
        deaf.bind(("127.0.0.1", 0))
        flags = [flag.format(port=deaf.getsockname()[1]) for flag in flags]
        log = processes.command("fit", store, *FLAGS, "--out=m", *flags, config=IMPATIENT).expect(status).log
    assert message in log
    assert "Traceback" not in log
