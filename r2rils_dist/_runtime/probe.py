"""Which workers of a cluster have the same code as this process, asked before any of ours is sent there.

A worker that cannot unpickle a task shuts down, and the cluster may be shared with others. So a job begins
only if the scheduler and every worker pass the probe, and a worker that joins later and fails is left alone.
The probe is itself bytecode, which crashes another version of Python, so that version is compared first.
"""

from __future__ import annotations

import asyncio
import logging
import math
import socket
import sys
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
from .workers import Listing, Workers, list_workers

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.cluster")

ANSWER_SECONDS = 8  # a worker that takes longer joins the job once it has answered
_NAMED = 3  # workers in a message
_REPEAT_SECONDS = 45  # between two warnings that say the same of one worker
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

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


def _other_python(versions: Mapping[str, Any]) -> Findings | None:
    """From Dask's own account of a process, for which no code is sent."""
    theirs = ".".join(versions["host"]["python"].split(".")[:2])
    return None if theirs == _PYTHON else {"python": theirs}


def _problem(findings: Findings) -> str | None:
    if "python" in findings:
        return f"runs Python {findings['python']}"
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
    cure = f"Install this client's r2rils-dist {_own()['version']} on the scheduler and on every worker"
    if any(problem.startswith("runs Python") for problem in problems.values()):
        cure = f"This client runs Python {_PYTHON}. Give the scheduler and every worker that version too"
    return f"{'; '.join(named)}{more}. {cure}, and start them again."


@dataclass
class _Known:
    """What one client has learned of its cluster. Workers go by their addresses."""

    passed: dict[str, Findings] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)
    asked: dict[str, Future[Findings | None]] = field(default_factory=dict)
    scheduler_passed: bool = False
    job_has_workers: bool = False
    seen: set[str] = field(default_factory=set)  # in this job, and not known to have left
    lost_unprobed: int = 0
    warned: dict[tuple[str, str], float] = field(default_factory=dict)


_known: WeakKeyDictionary[Client, _Known] = WeakKeyDictionary()


def begin_job(client: Client) -> None:
    """Those that failed an earlier job's probe are asked again, and must pass."""
    known = _known.setdefault(client, _Known())
    known.failed, known.job_has_workers = set(), False
    known.seen, known.lost_unprobed, known.warned = set(), 0, {}


def usable_workers(client: Client) -> Workers:
    """The workers that take tasks now, and have passed the probe."""
    listed = probed_workers(client).workers
    return {address: status.worker for address, status in listed.items() if status.holdup != "paused"}


def probed_workers(client: Client, **question: Any) -> Listing:
    """``list_workers``, with only those that have passed. The log names those that leave."""
    known = _known.setdefault(client, _Known())
    if not known.scheduler_passed:
        _prepare_scheduler(client, known)
    listing = list_workers(client, seen=list(known.seen), **question)
    _tell_of_changes(client, known, listing)
    running = {address for address, status in listing.workers.items() if status.holdup != "paused"}
    problems = _probe_workers(client, known, running - known.passed.keys() - known.failed)
    if problems and not known.job_has_workers:
        raise _refusal(client, problems)
    if problems:
        log.warning("The job goes on without some that joined: %s", _describe(problems))
    passed = {address: status for address, status in listing.workers.items() if address in known.passed}
    known.job_has_workers |= bool(passed)
    return listing._replace(workers=passed)


def warn_of_worker(client: Client, address: str, topic: str, text: str, once: bool = False) -> None:
    """Log "The worker ``address`` ``text``", unless the topic has come up lately (``once``: at all)."""
    warned = _known.setdefault(client, _Known()).warned
    if time.monotonic() - warned.get((address, topic), -math.inf) > _REPEAT_SECONDS:
        warned[address, topic] = math.inf if once else time.monotonic()
        log.warning("The worker %s %s.", address, text)


def _tell_of_changes(client: Client, known: _Known, listing: Listing) -> None:
    for address, cause in listing.left.items():
        if address in known.seen:
            known.lost_unprobed += address not in known.passed
            level = logging.INFO if "retired" in cause else logging.WARNING
            log.log(level, "The worker %s has left: %s.", address, cause)
    known.seen = known.seen - listing.left.keys() | listing.workers.keys()
    for address, status in listing.workers.items():
        if status.holdup in ("paused", "silent"):
            warn_of_worker(client, address, status.holdup, status.explained())


def _refusal(client: Client, problems: Mapping[str, str]) -> ClusterError:
    begin_job(client)
    return ClusterError(f"The cluster cannot run this job: {_describe(problems)}")


def _prepare_scheduler(client: Client, known: _Known) -> None:
    """Probe it, and install the plug-in. A refusal also names the workers that would be refused next."""
    from .plugin import install

    def ask() -> Findings:
        try:
            versions = client.sync(client.scheduler.versions)
            return _other_python(versions) or client.run_on_scheduler(_inspector())
        except (OSError, CancelledError):
            raise
        except Exception as error:
            return {"error": repr(error)}

    if problem := _problem(ask_scheduler(client, ask)):
        workers = set(ask_scheduler(client, client.nthreads))
        raise _refusal(client, {"the scheduler": problem} | _probe_workers(client, known, workers))
    ask_scheduler(client, partial(client.run_on_scheduler, install))
    known.scheduler_passed = True


def _probe_workers(client: Client, known: _Known, addresses: set[str]) -> dict[str, str]:
    """Each is asked by itself, so that one that is frozen does not hold up the rest."""

    async def ask(address: str) -> Findings | None:
        try:
            versions = await client.scheduler.broadcast(msg={"op": "versions"}, workers=[address])
            if address not in versions:
                return None
            return _other_python(versions[address]) or (
                await client.run(_inspector(), workers=[address], asynchronous=True)
            ).get(address)
        except (OSError, CancelledError):  # it has left, or will be asked again
            return None
        except Exception as error:
            return {"error": repr(error)}

    start = partial(asyncio.run_coroutine_threadsafe, loop=cast(Any, client.loop).asyncio_loop)
    new = {address: start(ask(address)) for address in addresses - known.asked.keys()}
    known.asked |= new
    # A worker that dies of the probe, and is restarted again and again, would hold the job up each time.
    deadline = time.monotonic() + ANSWER_SECONDS * (known.lost_unprobed < 2)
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
