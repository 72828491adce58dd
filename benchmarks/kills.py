"""Kill a worker, every worker or the client at seeded random moments, and count the right models.

A model is right if it has the same bits as that of an unbroken fit on this process's threads. Each fit is
the real command, with the ridge search and a checkpoint; a killed client is simply run again.
"""

import json
import logging
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import dask
from distributed import Client, LocalCluster

import r2rils_dist as rd
from benchmarks.harness import parser_for, timed, write_table
from r2rils_dist._store.synth import synth

VICTIMS = ("one worker", "client", "every worker")
WORKERS = 2
HANG_SECONDS = 600


class Fit:
    """One run of the command, followed up to the moment when it begins to use the workers."""

    def __init__(self, command):
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        self.log = ""
        while "Memory plan" not in self.log and (line := self.process.stderr.readline()):
            self.log += line

    def finish(self):
        """The command's JSON result, or None if it did not succeed."""
        try:
            out, err = self.process.communicate(timeout=HANG_SECONDS)
        except subprocess.TimeoutExpired:
            self.process.kill()
            out, err = self.process.communicate()
        self.log += err
        return json.loads(out) if self.process.returncode == 0 else None


def same_bits(a, b):
    names = "row_factors", "col_factors", "row_biases", "col_biases"
    return all(getattr(a, name).equals(getattr(b, name)) for name in names)


def kill_once(command_in, folder, client, victim, rng, seconds):
    """One fit with one kill. If the fit ends before the moment that was drawn, another is drawn."""
    while True:
        client.wait_for_workers(WORKERS, timeout=HANG_SECONDS)
        workers = sorted(client.run(os.getpid).values())
        command = command_in(Path(tempfile.mkdtemp(dir=folder)))
        fit, moment = Fit(command), rng.uniform(0, seconds)
        time.sleep(moment)
        if fit.process.poll() != 0:
            break
        fit.finish()
        seconds = moment

    pids = {"client": [fit.process.pid], "one worker": [rng.choice(workers)], "every worker": workers}[victim]
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    result = fit.finish()
    if victim == "client":
        fit = Fit(command)
        result = fit.finish()
    return moment, result, fit.log


def run(folder, kills, seed, options):
    store = synth(
        folder / "store", kind="ratings", shape=(2000, 300), entries=60_000, rank=3, block_entries=8000
    )
    expected, rng = rd.complete(store, client=False, progress=False, **options), random.Random(seed)
    flags = [f"--{name}={value}" for name, value in options.items()]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "365d"}),  # so that nannies always restart
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):

        def command_in(place):
            paths = f"--out={place}/model", f"--checkpoint={place}/checkpoint", "--overwrite", "--json"
            fit = sys.executable, "-m", "r2rils_dist", "fit", store.path
            return [*fit, *flags, *paths, f"--scheduler={cluster.scheduler_address}"]

        seconds, _ = timed(rd.complete, store, client=client, progress=False, **options)
        for number in range(kills):
            victim = VICTIMS[number % len(VICTIMS)]
            moment, result, log = kill_once(command_in, folder, client, victim, rng, seconds)
            right = result is not None and same_bits(rd.load_model(result["model"]), expected)
            outcome = "right" if right else f"WRONG\n{log}"
            print(f"{number + 1:3}  {victim:12}  after {moment:5.2f} s  {outcome}", flush=True)
            resumed = result is not None and result["resumed_from"] is not None
            counts = {
                "kills": 1,
                "right models": right,
                "resumed": resumed,
                "dealt anew": "workers left" in log,
            }
            yield victim, {name: int(count) for name, count in counts.items()}


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    options = {"rank": 3} | ({"ridge": 1, "tol": 0.01} if args.tiny else {})
    with tempfile.TemporaryDirectory(prefix="r2rils-kills-") as folder:
        runs = list(run(Path(folder), 2 if args.tiny else args.kills, args.seed, options))

    totals = defaultdict(Counter)
    for victim, counts in runs:
        totals[victim].update(counts)
    write_table(args.out, "kills", [{"killed": victim, **counts} for victim, counts in totals.items()])
    return 0 if all(counts["right models"] for _, counts in runs) else 1


if __name__ == "__main__":
    raise SystemExit(main())
