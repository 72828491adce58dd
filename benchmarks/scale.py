"""Large generated ratings at rank 15: threads, worker processes, streaming, and a billion entries.

Each case is the real command in a process of its own. Seconds are the fit's own, from the store on disk to
the factors. The billion needs about 12 GB of disk for its store and its model.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import r2rils_dist as rd
from r2rils_dist._engine.plan import WORKER_EASY, Worker, plan_for_workers, plan_memory
from r2rils_dist._engine.sizes import Needs
from r2rils_dist._store.synth import synth

from .harness import MIB, parser_for, peak_memory, timed, write_table

RANK, RIDGE = 15, 0.6
WORKERS = ("--workers", "2", "--threads", "1")


def fit(name, store, *flags):
    """A row of the table, and the model's predictions for some pairs."""
    folder = Path(store.path).parent
    command = [sys.executable, "-m", "r2rils_dist", "fit", store.path, f"--rank={RANK}", f"--ridge={RIDGE}"]
    with (
        subprocess.Popen(
            [*command, f"--out={folder}/model", "--overwrite", "--json", *flags], stdout=subprocess.DEVNULL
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
    """The limit of each of two workers under which nothing stays resident."""
    two = dict.fromkeys("ab", Worker(threads=1, memory=0))
    return int(plan_for_workers(store._matrix, Needs(RANK), None, two).needed / WORKER_EASY)


def generate(folder, shape, entries, **options):
    options |= {"kind": "ratings", "rank": RANK, "test": f"{folder}/test.parquet", "client": False}
    seconds, store = timed(synth, f"{folder}/store", shape=shape, entries=entries, memory="2GiB", **options)
    print(f"Generated {entries:,} entries in {store.n_blocks} blocks in {seconds:.0f} s.", flush=True)
    return store


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=["hundred", "billion"], default=["hundred", "billion"])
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
            rows.append(fit("workers of 1 GiB, streamed", store, *WORKERS, "--memory=1GiB")[0])
    return write_table(args.out, "scale", rows)


if __name__ == "__main__":
    main()
