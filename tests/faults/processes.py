"""Real processes that start in milliseconds, and fail at a scripted moment.

Each is forked from a server that has already loaded Dask and the kernels: see ``warm.py``.
"""

import asyncio
import errno
import functools
import itertools
import json
import logging
import multiprocessing
import os
import pkgutil
import random
import resource
import signal
import sys
import time
from pathlib import Path

import dask
from distributed import Client, Scheduler, Worker

from r2rils_dist._cli import main

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.faults.warm"])
PATIENCE = 200  # seconds; a cold compiler on a busy machine is slow


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def _child(folder, environ, config, script, function, args):
    for stream, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_APPEND), stream)
    os.environ.update(environ)
    os.chdir(folder)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    dask.config.set(config)
    for step, *arguments in script:
        step(*arguments)
    sys.exit(function(*args))


class Process:
    """``function(*args)`` in a new process, after each ``(step, *arguments)`` of the script."""

    def __init__(self, folder, function, *args, script=(), config=None):
        self.folder = folder
        for name in ("stdout", "stderr"):
            (folder / name).touch()
        everything = (folder, dict(os.environ), config or {}, script, function, args)
        self._process = _FORKS.Process(target=_child, args=everything)
        self._process.start()
        self.pid = self._process.pid

    @property
    def log(self):
        return (self.folder / "stderr").read_text()

    @property
    def result(self):
        return json.loads((self.folder / "stdout").read_text())

    def first_line(self):
        """What a server prints when it is ready."""
        wait_until(lambda: "\n" in (self.folder / "stdout").read_text() or not self._process.is_alive())
        assert self._process.is_alive(), self.log
        return (self.folder / "stdout").read_text().partition("\n")[0]

    def wait(self):
        self._process.join(PATIENCE)
        assert self._process.exitcode is not None, f"it hangs:\n{self.log}"
        return self._process.exitcode

    def expect(self, status):
        assert self.wait() == status, self.log
        return self

    def kill(self):
        self._process.kill()
        self._process.join()


class Processes:
    """Starts processes, and leaves none behind."""

    def __init__(self, new_folder):
        self._new_folder, self._started = new_folder, []

    def start(self, function, *args, **options):
        self._started.append(Process(self._new_folder("process"), function, *args, **options))
        return self._started[-1]

    def command(self, *words, **options):
        return self.start(main, [*map(str, words), "--json"], **options)

    def close(self):
        for process in self._started:
            process.kill()


# Steps of a script.


def signal_at_iteration(iteration, number, pid=None):
    def watch(record):
        if record.fields["iteration"] == iteration:
            os.kill(pid or os.getpid(), number)
        return True

    logging.getLogger("r2rils_dist.progress").addFilter(watch)


def signal_at_file_change(folder, count, number=signal.SIGKILL):
    """Just before the ``count``-th file or directory in ``folder`` is made, renamed or deleted."""
    changes = {"os.mkdir", "os.rename", "os.link", "os.remove", "os.rmdir", "shutil.rmtree"}
    seen = itertools.count(1)

    def watch(event, args):
        if event in changes and str(args[0]).startswith(str(folder)) and next(seen) == count:
            os.kill(os.getpid(), number)

    sys.addaudithook(watch)


def before_each_call(target, action):
    owner, _, name = target.rpartition(".")
    owner = pkgutil.resolve_name(owner)
    original, calls = getattr(owner, name), itertools.count(1)

    @functools.wraps(original)
    def wrapper(*args, **kwargs):
        action(next(calls))
        return original(*args, **kwargs)

    setattr(owner, name, wrapper)


def signal_at_call(target, count, number=signal.SIGKILL, pid=None):
    before_each_call(target, lambda call: call == count and os.kill(pid or os.getpid(), number))


def delay_calls(target, seed):
    rng = random.Random(seed)
    before_each_call(target, lambda call: time.sleep(rng.choice([0, 0, 0.04])))


def fill_disk(prefix):
    """No file can be made whose path begins with ``prefix``."""

    def refuse(event, args):
        if event == "open" and str(args[0]).startswith(str(prefix)) and args[2] & os.O_CREAT:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    sys.addaudithook(refuse)


def fill_disk_at_iteration(iteration, prefix):
    def watch(record):
        if record.fields["iteration"] == iteration:
            fill_disk(prefix)
        return True

    logging.getLogger("r2rils_dist.progress").addFilter(watch)


def limit_file_size(size):
    """A write past this size fails part way, as it does on a full disk."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


# Servers, all on loopback.


def _serve(make):
    async def run():
        async with make() as server:
            print(server.address, flush=True)
            await server.finished()

    asyncio.run(run())


def scheduler(options):
    _serve(
        lambda: Scheduler(
            host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0", dashboard=False, **options
        )
    )


def worker(address, options):
    options = {"nthreads": 1, "memory_limit": "2GiB", "local_directory": Path.cwd()} | options
    _serve(lambda: Worker(address, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options))


class Cluster:
    """A scheduler and bare workers, which nothing restarts."""

    def __init__(self, processes, workers=2, config=None, script=(), **options):
        self._processes, self._options = processes, options
        self.scheduler = processes.start(scheduler, options, config=config, script=script)
        self.address = self.scheduler.first_line()
        self.workers = [self.add_worker() for _ in range(workers)]

    def add_worker(self, *script, **options):
        process = self._processes.start(worker, self.address, self._options | options, script=script)
        process.address = process.first_line()
        return process

    def client(self):
        return Client(self.address, set_as_default=False, **self._options)
