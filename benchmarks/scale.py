"""Large generated ratings: threads, worker processes, streaming, a billion entries, and two huge sides.

Each case is the real command in a process of its own. Seconds are the fit's own, from the store on disk to
the factors. The billion needs about 12 GB of disk for its store and its model, and the two huge sides as much
for their snapshots.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import r2rils_dist as rd
from r2rils_dist._engine.plan import WORKER_EASY, Worker, plan_for_workers, plan_memory, reason_to_gather
from r2rils_dist._engine.sizes import Needs, sizes_of
from r2rils_dist._store.synth import synth

from .harness import MIB, parser_for, peak_memory, timed, write_table

RANK, RIDGE = 15, 0.6
CASES = ["hundred", "billion", "sides"]
WORKERS = ("--workers", "2", "--threads", "1")


def fit(name, store, *flags, client_mib=None):
    """A row of the table, and the model's predictions for some pairs."""
    folder = Path(store.path).parent
    command = [sys.executable, "-m", "r2rils_dist", "fit", store.path, f"--rank={RANK}", f"--ridge={RIDGE}"]
    with (
        subprocess.Popen(
            [*command, f"--out={folder}/model", "--overwrite", "--json", *flags],
            stdout=subprocess.DEVNULL,
            env=os.environ
            | ({"SLURM_MEM_PER_NODE": str(client_mib)} if client_mib else {}),  # the plan heeds it
        ) as process,
        peak_memory(process.pid) as peaks,
    ):
        if process.wait():
            raise SystemExit(f"The fit '{name}' failed.")
    model = rd.load_model(folder / "model")
    report, client = model.report, peaks.pop(process.pid, 0)
    row = {"case": name, "entries": store.n_entries, "iterations": report.iterations, "passes": report.passes}
    row |= {"stop": str(report.stop_reason), "seconds": report.seconds}
    row |= {"ns an entry": report.seconds / store.n_entries * 1e9}
    row |= {"ns an entry and pass": row["ns an entry"] / report.passes}
    row |= {"test RMSE": model.evaluate(folder / "test.parquet").rmse}
    row |= {"client MiB": client // MIB, "worker MiB": max(peaks.values(), default=0) // MIB}
    print(json.dumps(row), flush=True)
    return row, model.predict(np.arange(200), np.arange(200))


def least_for_workers(store):
    """The limit of each of two workers under which no entries stay resident."""
    two = dict.fromkeys("ab", Worker(threads=1, memory=0))
    why_gathered = reason_to_gather(store._matrix, Needs(RANK))
    plan = plan_for_workers(store._matrix, Needs(RANK), None, two, why_gathered)
    rows = 0 if why_gathered else sizes_of(store._matrix, Needs(RANK)).rows / 2
    return int((plan.needed + rows) / WORKER_EASY) + MIB


def generate(folder, shape, entries, **options):
    options |= {"kind": "ratings", "rank": RANK, "test": f"{folder}/test.parquet", "client": False}
    seconds, store = timed(synth, f"{folder}/store", shape=shape, entries=entries, memory="2GiB", **options)
    print(f"Generated {entries:,} entries in {store.n_blocks} blocks in {seconds:.0f} s.", flush=True)
    return store


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--max-iter", type=int, default=300, help="for the billion and the huge sides")
    parser.add_argument("--scratch", help="where the stores go")
    args = parser.parse_args(argv)
    rows = []
    if "hundred" in args.cases:
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            small = ((2000, 300), 40_000, {"block_entries": 10_000})
            shape, entries, options = small if args.tiny else ((480_189, 17_770), 10**8, {})
            store = generate(folder, shape, entries, **options)
            least = (
                plan_memory(store._matrix, Needs(RANK)).needed + MIB
            )  # leaves no room for resident entries
            cases = {"threads": (), "workers": WORKERS, "threads, streamed": (f"--memory={least}B",)}
            cases["workers, streamed"] = (*WORKERS, f"--memory={least_for_workers(store)}B")
            runs = [fit(name, store, *flags) for name, flags in cases.items()]
        rows += [row | {"same bits": np.array_equal(predicted, runs[0][1])} for row, predicted in runs]
    if "billion" in args.cases and not args.tiny:
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            store = generate(folder, (4_800_000, 17_770), 10**9)
            flags = *WORKERS, "--memory=2GiB", f"--max-iter={args.max_iter}"
            rows.append(fit("workers of 2 GiB, streamed", store, *flags, client_mib=700)[0])
    if "sides" in args.cases and not args.tiny:
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            store = generate(folder, (4_000_000, 2_000_000), 4 * 10**7)
            flags = (
                *WORKERS,
                "--memory=6GiB",
                "--rank=63",
                f"--max-iter={args.max_iter}",
                f"--scratch={folder}",
            )
            rows.append(fit("4 M x 2 M at rank 63, workers of 6 GiB", store, *flags, client_mib=4096)[0])
    return write_table(args.out, "scale", rows)


if __name__ == "__main__":
    main()
