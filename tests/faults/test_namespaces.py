"""A fit whose client, scheduler and workers each have a network of their own, as on separate machines.

They meet on a bridge in the scheduler's namespace. Nothing is added to this machine's own network.
"""

import ctypes
import os
import subprocess
from pathlib import Path

import pytest
from distributed import Scheduler, Worker

from tests.faults.jobs import FLAGS, assert_same_bits
from tests.faults.processes import _serve

_NEW_NETWORK = 0x40000000  # CLONE_NEWNET


def ip(*commands, within=None):
    enter = [] if within is None else ["nsenter", f"--target={within}", "--net"]
    subprocess.run([*enter, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def leave_for(number, hub=None):
    """A step of a script: from here on, this process has only the address 10.0.0.``number``."""
    assert ctypes.CDLL(None).unshare(_NEW_NETWORK) == 0
    kind = "bridge" if hub is None else f"veth peer name port{number} netns {hub}"
    ip(
        f"link add eth0 type {kind}",
        f"address add 10.0.0.{number}/24 dev eth0",
        "link set eth0 up",
        "link set lo up",
    )
    if hub is not None:
        ip(f"link set port{number} master eth0 up", within=hub)


def scheduler():
    _serve(lambda: Scheduler(host="10.0.0.1", port=0, dashboard_address="127.0.0.1:0", dashboard=False))


def worker(address, host):
    options = {"nthreads": 1, "local_directory": Path.cwd(), "dashboard_address": "127.0.0.1:0"}
    _serve(lambda: Worker(address, host=host, **options))


def test_rows_stay_on_workers_in_other_networks(processes, store, unbroken, tmp_path):
    trial = "ip link add one type bridge && ip link add two type veth peer name three && command -v nsenter"
    if subprocess.run(["sh", "-c", f"unshare --net sh -c '{trial}'"], capture_output=True).returncode:
        pytest.skip("this machine does not let us make network namespaces with iproute2")
    hub = processes.start(scheduler, script=[(leave_for, 1)])
    address = hub.first_line()
    workers = [
        processes.start(worker, address, f"10.0.0.{k}", script=[(leave_for, k, hub.pid)]) for k in (2, 3)
    ]
    assert [each.first_line().split(":")[1] for each in workers] == ["//10.0.0.2", "//10.0.0.3"]
    assert len({os.readlink(f"/proc/{each.pid}/ns/net") for each in (hub, *workers)}) == 3

    words = ("fit", store, *FLAGS, "--out", tmp_path / "m", "--scheduler", address, "--scratch", tmp_path)
    client = processes.command(*words, script=[(leave_for, 4, hub.pid)], config={"r2rils.rows": "workers"})
    assert "each of 2 workers" in client.expect(0).log
    assert "rows on their workers" in client.log
    assert_same_bits(tmp_path / "m", unbroken)
