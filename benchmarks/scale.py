"""Large generated ratings, each fitted by the real command in a process of its own.

hundred   100 million on threads and on workers, resident and streamed, which must give the same bits
billion   a billion, streamed on two workers of 2 GiB, with a client of 700 MiB
sides     4 M x 2 M at rank 63, on two workers of 6 GiB, with a client of 4 GiB

Seconds are the fit's own, from the store on disk to the factors. The last two need about 20 GB of disk each.
"""

import json
import tempfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np

import r2rils_dist as rd
from r2rils_dist._engine.plan import Worker, plan_for_workers, plan_memory, reason_to_gather
from r2rils_dist._engine.plan.workers import WORKER_COMFORTABLE
from r2rils_dist._engine.sizes import Needs, sizes_of
from r2rils_dist._store.synth import synth

from .harness import MIB, fit_command, parser_for, timed, write_table

RANK, RIDGE = 15, 0.6
WORKERS = ("--workers=2", "--threads=1")


def fit(name, store, *flags, **process):
    """A row of the table, and the model's predictions for some pairs."""
    seconds, (model, peaks) = timed(fit_command, store, f"--rank={RANK}", *flags, **process)
    report = model.report
    row = {"case": name, "prior": report.prior, "iterations": report.iterations, "passes": report.passes}
    row |= {"stop": str(report.stop_reason), "seconds": report.seconds, "with saving": seconds}
    row |= {"ns an entry and pass": report.seconds / store.n_entries / report.passes * 1e9}
    row |= {"test RMSE": model.evaluate(Path(store.path).with_name("test.parquet")).rmse} | peaks
    print(json.dumps(row), flush=True)
    return row, model.predict(np.arange(200), np.arange(200))


def least_for_workers(store):
    """The limit of each of two workers under which no entries stay resident."""
    two = dict.fromkeys("ab", Worker(threads=1, memory=0))
    why_gathered = reason_to_gather(store._matrix, Needs(RANK))
    plan = plan_for_workers(store._matrix, Needs(RANK), None, two, why_gathered)
    rows = 0 if why_gathered else sizes_of(store._matrix, Needs(RANK)).rows / 2
    return int((plan.needed + rows) / WORKER_COMFORTABLE) + MIB


def generated(folder, shape, entries, **options):
    if (folder / "store").exists():
        return rd.open_store(folder / "store")
    options |= {"kind": "ratings", "rank": RANK, "test": folder / "test.parquet", "client": False}
    seconds, store = timed(synth, folder / "store", shape=shape, entries=entries, memory="2GiB", **options)
    print(f"Generated {entries:,} entries in {store.n_blocks} blocks in {seconds:.0f} s.", flush=True)
    return store


def hundred(args, folder):
    if args.tiny:
        store = generated(folder, (2000, 300), 40_000, block_entries=10_000)
    else:
        store = generated(folder, (480_189, 17_770), 10**8)
    least = plan_memory(store._matrix, Needs(RANK)).needed + MIB  # leaves no room for resident entries
    cases = {"threads": (), "workers": WORKERS, "threads, streamed": (f"--memory={least}B",)}
    cases["workers, streamed"] = (*WORKERS, f"--memory={least_for_workers(store)}B")
    names = list(cases)[:: 3 if args.tiny else 1]
    runs = [fit(f"100 M, {name}", store, f"--ridge={RIDGE}", *cases[name]) for name in names]
    return [row | {"same bits": np.array_equal(predicted, runs[0][1])} for row, predicted in runs]


def billion(args, folder):
    store = generated(folder, (4_800_000, 17_770), 10**9)
    flags = *WORKERS, "--memory=2GiB", f"--scratch={folder}"
    for ridge in args.ridges:
        yield fit("a billion", store, *flags, f"--ridge={ridge}", client_mib=700)[0]
        if args.against:
            yield fit("the other checkout", store, *flags, f"--ridge={ridge}", checkout=args.against)[0]


def sides(args, folder):
    store = generated(folder, (4_000_000, 2_000_000), 4 * 10**7)
    flags = *WORKERS, "--memory=6GiB", "--rank=63", f"--scratch={folder}"
    for ridge in args.ridges:
        yield fit("4 M x 2 M", store, *flags, f"--ridge={ridge}", client_mib=4096)[0]


CASES = {"hundred": hundred, "billion": billion, "sides": sides}


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--ridges", nargs="+", default=[RIDGE, "auto"], help="for the last two cases")
    parser.add_argument("--against", type=Path, metavar="PATH", help="another checkout, for the billion")
    parser.add_argument("--stores", type=Path, help="a folder that keeps the stores for another run")
    args, rows = parser.parse_args(argv), []
    for case in args.cases[: 1 if args.tiny else None]:
        with nullcontext(args.stores / case) if args.stores else tempfile.TemporaryDirectory() as folder:
            rows += CASES[case](args, Path(folder))
    return write_table(args.out, "scale", rows)


if __name__ == "__main__":
    main()
