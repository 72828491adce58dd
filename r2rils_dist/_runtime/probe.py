"""Which workers of a cluster have the same code as this process, asked before any of ours is sent there.

A worker that cannot unpickle a task shuts down, and the cluster may be shared with others. So a job begins
only if the scheduler and every worker pass the probe, and a worker that joins later and fails is left alone.
"""

from __future__ import annotations

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any, cast
from weakref import WeakKeyDictionary

from .._errors import ClusterError
from .control import check_stop
from .scheduler import POLL_SECONDS, ask_scheduler
from .workers import Workers, running_workers

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.cluster")

ANSWER_SECONDS = 8  # a worker that takes longer joins the job once it has answered
_NAMED = 3  # workers in a message

Findings = dict[str, Any]


def _inspector() -> Callable[[], Findings]:
    """A nested function is pickled whole, not by its name, so it runs where this package is missing."""

    def findings() -> Findings:
        import hashlib
        import importlib.resources
        import importlib.util
        import os
        import socket

        import psutil

        found: dict[str, Any] = {"host": socket.gethostname(), "pid": os.getpid()}
        found["started"] = psutil.Process().create_time()
        needed = "r2rils_dist", "numba", "pandas", "pyarrow", "scipy", "threadpoolctl", "xxhash", "zarr"
        found["missing"] = [name for name in needed if importlib.util.find_spec(name) is None]
        if not found["missing"]:
            # Installs from two commits can have one version, so the sources are compared too.
            digest, waiting = hashlib.sha256(), [importlib.resources.files("r2rils_dist")]
            while waiting:
                entry = waiting.pop()
                if entry.name.endswith(".py") and entry.name[:-3].isidentifier():
                    digest.update(entry.read_bytes().replace(b"\r\n", b"\n"))
                elif entry.name.isidentifier() and entry.name != "__pycache__" and entry.is_dir():
                    waiting += sorted(entry.iterdir(), key=lambda inner: inner.name)
            found["version"] = importlib.import_module("r2rils_dist").__version__
            found["sources"] = digest.hexdigest()
        return found

    return findings


@cache
def _own() -> Findings:
    return _inspector()()


def _problem(findings: Findings) -> str | None:
    if "error" in findings:
        return f"cannot load r2rils-dist ({findings['error']})"
    if findings["missing"]:
        return "lacks " + ", ".join(findings["missing"]).replace("_", "-")
    if findings["version"] != _own()["version"]:
        return f"has r2rils-dist {findings['version']}"
    if findings["sources"] not in (_own()["sources"], _now_on_disk(findings)):
        return f"has another build of r2rils-dist {findings['version']}"
    return None


def _now_on_disk(findings: Findings) -> str:
    """A checkout that the client and its workers share may have been edited since the client looked."""
    return (_own() if findings["sources"] == _own()["sources"] else _inspector()())["sources"]


def _describe(problems: Mapping[str, str]) -> str:
    named = [f"{who} {problem}" for who, problem in list(problems.items())[:_NAMED]]
    more = f"; and {len(problems) - _NAMED} more" if len(problems) > _NAMED else ""
    return (
        f"{'; '.join(named)}{more}. Install this client's r2rils-dist {_own()['version']} on the scheduler "
        "and on every worker, and start them again."
    )


@dataclass
class _Known:
    """What one client has learned of its cluster. Workers go by their addresses."""

    passed: dict[str, Findings] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)
    asked: dict[str, Future[Findings | None]] = field(default_factory=dict)
    scheduler_passed: bool = False
    job_has_workers: bool = False


_known: WeakKeyDictionary[Client, _Known] = WeakKeyDictionary()


def begin_job(client: Client) -> None:
    """Those that failed an earlier job's probe are asked again, and must pass."""
    known = _known.setdefault(client, _Known())
    known.failed, known.job_has_workers = set(), False


def usable_workers(client: Client) -> Workers:
    """The workers that take tasks now, and have passed the probe."""
    workers, known = running_workers(client), _known.setdefault(client, _Known())
    problems = {} if known.scheduler_passed else _probe_scheduler(client)
    known.scheduler_passed = not problems
    problems |= _probe_workers(client, known, workers.keys() - known.passed.keys() - known.failed)
    if problems and not known.job_has_workers:
        begin_job(client)
        raise ClusterError(f"The cluster cannot run this job: {_describe(problems)}")
    if problems:
        log.warning("The job goes on without some that joined: %s", _describe(problems))
    usable = {address: worker for address, worker in workers.items() if address in known.passed}
    known.job_has_workers |= bool(usable)
    return usable


def _probe_scheduler(client: Client) -> dict[str, str]:
    def ask() -> Findings:
        try:
            return client.run_on_scheduler(_inspector())
        except (OSError, CancelledError):
            raise
        except Exception as error:
            return {"error": repr(error)}

    problem = _problem(ask_scheduler(client, ask))
    return {"the scheduler": problem} if problem else {}


def _probe_workers(client: Client, known: _Known, addresses: set[str]) -> dict[str, str]:
    """Each is asked by itself, so that one that is frozen does not hold up the rest."""

    async def ask(address: str) -> Findings | None:
        try:
            return (await client.run(_inspector(), workers=[address], asynchronous=True)).get(address)
        except (OSError, CancelledError):  # it has left, or will be asked again
            return None
        except Exception as error:
            return {"error": repr(error)}

    start = partial(asyncio.run_coroutine_threadsafe, loop=cast(Any, client.loop).asyncio_loop)
    new = {address: start(ask(address)) for address in addresses - known.asked.keys()}
    known.asked |= new
    deadline = time.monotonic() + ANSWER_SECONDS
    while wait(new.values(), POLL_SECONDS).not_done and time.monotonic() < deadline:
        check_stop()

    problems = {}
    for address, answer in sorted(known.asked.copy().items()):
        if not answer.done() or known.asked.pop(address, None) is None or answer.cancelled():
            continue
        if (findings := answer.result()) is None or address not in addresses:
            continue
        if problem := _problem(findings):
            problems[f"the worker {address}"] = problem
            known.failed.add(address)
        else:
            known.passed[address] = findings
    return problems


def on_this_machine(client: Client, addresses: Iterable[str]) -> bool:
    """Whether these usable workers run here. Through a tunnel, 127.0.0.1 is another machine's address."""
    import psutil

    with suppress(psutil.Error):
        return all(
            findings["host"] == socket.gethostname()
            and abs(psutil.Process(findings["pid"]).create_time() - findings["started"]) < 2
            for findings in (_known[client].passed[address] for address in addresses)
        )
    return False
