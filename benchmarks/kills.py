"""Bring about one fault at a seeded random moment of each of many fits, and count the right models.

A model is right if it has the same bits as that of an unbroken fit on this process's threads. Each fit is
the real command, with a learned prior, its search and a checkpoint; a killed client is simply run again.
With the rows on their workers, snapshots are frequent, and some kills come in the middle of one.
"""

import json
import logging
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

import dask
import psutil
from distributed import Client, LocalCluster, Status
from distributed.utils import get_mp_context

import r2rils_dist as rd
from benchmarks.harness import parser_for, timed, write_table
from r2rils_dist import _cli
from r2rils_dist._engine.resident import worker
from r2rils_dist._store.synth import synth

FAULTS = (
    *("one worker killed", "client killed", "every worker killed", "a worker joins", "a worker pauses"),
    *("a worker retires", "scratch emptied", "scratch emptied, one worker killed"),
    *("one worker killed in a snapshot", "every worker killed in a snapshot"),
)
WITH_GATHERED_ROWS = 6  # the first so many
WORKERS = 2
HANG_SECONDS = 600
SETTINGS = {
    "distributed.deploy.lost-worker-timeout": "365d",  # so that nannies always restart
    "distributed.worker.multiprocessing-method": "forkserver",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.memory.pause": False,  # or a paused worker would resume by itself
    "r2rils.snapshot-interval": 0.5,
    "r2rils.worker-patience": 2,
}


def command(words, folder, settings):
    for stream, name in ((1, "out"), (2, "log")):
        os.dup2(os.open(folder / name, os.O_WRONLY), stream)
    dask.config.set(settings)
    sys.exit(_cli.main(words))


class Fit:
    """One run of the command, followed up to the moment when it begins to use the workers."""

    def __init__(self, words, folder):
        self._out, self._log, settings = folder / "out", folder / "log", {"r2rils": dask.config.get("r2rils")}
        for file in self._out, self._log:
            file.write_text("")
        self.process = get_mp_context().Process(target=command, args=(words, folder, settings))
        self.process.start()
        while "Memory plan" not in self.log and self.process.is_alive():
            time.sleep(0.02)

    @property
    def log(self):
        return self._log.read_text()

    def finish(self):
        """The command's JSON result, or None if it did not succeed."""
        self.process.join(HANG_SECONDS)
        self.process.kill()
        return json.loads(self._out.read_text()) if self.process.exitcode == 0 else None


def same_bits(a, b):
    names = "row_factors", "col_factors", "row_biases", "col_biases"
    return all(getattr(a, name).equals(getattr(b, name)) for name in names)


def kill(pids):
    for pid in sorted(pids, key=lambda pid: pid == os.getpid()):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def kill_in_next_snapshot(pids):
    """Runs on a worker, which then kills these as soon as it has written one block of one array."""
    write = worker.write_array

    def write_and_kill(*args, **options):
        write(*args, **options)
        kill(pids)

    worker.write_array = write_and_kill


def set_status(status, dask_worker):
    dask_worker.status = status


def bring_about(fault, fit, folder, client, workers, rng):
    """Returns the processes that are to die, if not at once."""
    address = rng.choice(sorted(workers))
    pids = list(workers.values()) if "every" in fault else [workers[address]]
    if "scratch" in fault:
        for each in folder.glob("r2rils-*"):
            shutil.rmtree(each, ignore_errors=True)
    if "snapshot" in fault:
        with suppress(OSError):  # it may die before it answers
            client.run(kill_in_next_snapshot, pids, workers=[address])
        return pids
    if "killed" in fault:
        kill([fit.process.pid] if "client" in fault else pids)
    elif "pauses" in fault:  # for less than the fit's patience, or for more
        client.run(set_status, Status.paused, workers=[address])
        fit.process.join(rng.choice([1, HANG_SECONDS]))
        client.run(set_status, Status.running, workers=[address])
    elif "worker" in fault:
        client.cluster.scale(WORKERS + (1 if "joins" in fault else -1))
    return []


def fit_with(fault, words_in, parent, client, rng, seconds):
    """One fit with one fault. If the fit ends before the moment that was drawn, another is drawn."""
    while True:
        workers = restarted_workers(client)
        folder = Path(tempfile.mkdtemp(dir=parent))
        fit, moment = Fit(words_in(folder), folder), rng.uniform(0, seconds)
        time.sleep(moment)
        if fit.process.exitcode != 0:
            break
        seconds = moment

    doomed = bring_about(fault, fit, folder, client, workers, rng)
    result = fit.finish()
    if "client" in fault:
        fit = Fit(words_in(folder), folder)
        return moment, fit.finish(), fit.log
    if any(map(psutil.pid_exists, doomed)) and result is not None and "has left" not in fit.log:
        kill(doomed)  # it came after the last snapshot
        return fit_with(fault, words_in, parent, client, rng, moment)
    return moment, result, fit.log


def restarted_workers(client):
    """Their process ids, once all answer."""
    client.cluster.sync(client.cluster._correct_state)
    client.cluster.scale(WORKERS)
    while True:
        client.wait_for_workers(WORKERS, timeout=HANG_SECONDS)
        if len(workers := client.run(os.getpid, on_error="ignore")) == WORKERS:
            return workers
        time.sleep(0.1)


def run(folder, kills, seed, rows, options):
    store = synth(
        folder / "store", kind="ratings", shape=(2000, 300), entries=60_000, rank=3, block_entries=8000
    )
    expected, rng = rd.complete(store, client=False, progress=False, **options), random.Random(seed)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    faults = FAULTS if rows == "workers" else FAULTS[:WITH_GATHERED_ROWS]
    with ExitStack() as stack:
        stack.enter_context(
            dask.config.set(SETTINGS | {"r2rils.rows": rows, "temporary-directory": str(folder)})
        )
        get_mp_context().set_forkserver_preload(["benchmarks.warm"])
        cluster = stack.enter_context(LocalCluster(n_workers=WORKERS, threads_per_worker=1, **local))
        client = stack.enter_context(Client(cluster))

        def words_in(place):
            paths = f"--out={place}/model", f"--checkpoint={place}/checkpoint", f"--scratch={place}"
            return [
                "fit",
                store.path,
                *flags,
                *paths,
                "--overwrite",
                "--json",
                f"--scheduler={cluster.scheduler_address}",
            ]

        seconds, _ = timed(rd.complete, store, client=client, progress=False, **options)
        for number in range(kills):
            fault = faults[number % len(faults)]
            moment, result, log = fit_with(fault, words_in, folder, client, rng, seconds)
            right = result is not None and same_bits(rd.load_model(result["model"]), expected)
            outcome = "right" if right else f"WRONG\n{log}"
            print(f"{number + 1:3}  {fault:36}  after {moment:5.2f} s  {outcome}", flush=True)
            resumed = result is not None and result["resumed_from"] is not None
            counts = {
                "fits": 1,
                "right models": right,
                "resumed": resumed,
                "dealt anew": "workers left" in log,
                "begun again": "goes back to" in log,
            }
            yield fault, {name: int(count) for name, count in counts.items()}


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--max-iter", type=int, help="a limit on each fit's iterations")
    parser.add_argument("--ridge", type=float, help="in place of the learned prior and its search")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", choices=["workers", "gathered"], default="workers")
    args = parser.parse_args(argv)
    given = {"ridge": 1 if args.tiny else args.ridge, "max_iter": args.max_iter}
    options = {"rank": 3, "tol": 0.01} | {name: value for name, value in given.items() if value}
    with tempfile.TemporaryDirectory(prefix="r2rils-kills-") as folder:
        runs = list(run(Path(folder), 2 if args.tiny else args.kills, args.seed, args.rows, options))

    totals = defaultdict(Counter)
    for fault, counts in runs:
        totals[fault].update(counts)
    write_table(args.out, "kills", [{"fault": fault, **counts} for fault, counts in totals.items()])
    return 0 if all(counts["right models"] for _, counts in runs) else 1


if __name__ == "__main__":
    raise SystemExit(main())
