"""Ingest of 100 M shuffled CSV lines, beside the time that pyarrow takes just to read them.

Ingest is the real command in a process of its own, timed from its start to its exit, with the store
flushed to the disk. pyarrow reads the same cached file into one table, on all cores. About 4 GB of disk.

With --log, the lines are a shop's purchases in the order of their times, with repeated pairs. They are
ingested without and with their times, and then a day of 1 % more is added. About 8 GB of disk.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from r2rils_dist._store.synth import ratings

from .harness import MIB, parser_for, peak_memory, timed, write_table


def write_shuffled(path, shape, entries):
    """Row ids have gaps, as real ones do."""
    (rows, cols, values), _ = ratings(shape, entries, rank=5)
    rng = np.random.default_rng(0)
    row_ids = rng.choice(5 * shape[0], shape[0], replace=False)
    schema = pa.schema({"user": pa.int64(), "item": pa.int32(), "rating": pa.int8()})
    with pyarrow.csv.CSVWriter(path, schema) as writer:
        for some in np.array_split(rng.permutation(entries), 100):
            writer.write(
                pa.table([row_ids[rows[some]], cols[some], values[some].astype(np.int8)], schema=schema)
            )


def write_log(path, shape, lines, first=0, unix=False):
    """The lines from number ``first``, of a log with three a second."""
    rng = np.random.default_rng(0)
    user_ids = rng.choice(5 * shape[0], shape[0], replace=False)
    users, items = (rng.lognormal(0, spread, size) for spread, size in zip((1.2, 1.6), shape, strict=True))
    rng = np.random.default_rng(first + 1)
    time = pa.int64() if unix else pa.timestamp("s")
    schema = pa.schema({"user": pa.int64(), "item": pa.int64(), "quantity": pa.int64(), "time": time})
    with pyarrow.csv.CSVWriter(path, schema) as writer:
        for start in range(first, first + lines, 10**6):
            size = min(10**6, first + lines - start)
            user, item = (
                rng.permutation(np.repeat(np.arange(len(p)), rng.multinomial(size, p / p.sum())))
                for p in (users, items)
            )
            seconds = pa.array(1_700_000_000 + np.arange(start, start + size) // 3, time)
            writer.write(pa.table([user_ids[user], item, rng.geometric(0.6, size), seconds], schema=schema))


def log_cases(folder, shape, lines, unix):
    path, day = str(Path(folder, "log.csv")), str(Path(folder, "day.csv"))
    write_log(path, shape, lines, unix=unix)
    write_log(day, shape, lines // 100, lines, unix)
    if lines > 10**6:
        os.sync()
    rows = []
    for case, source, flags in (
        ("without times", path, ()),
        ("--time time", path, ("--time=time",)),
        ("1 % more", f"{path}.zarr", (day, "--time=time")),
    ):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds, (entries, peak) = timed(ingest, source, *flags, "--duplicates=sum")
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
        rows.append(
            {"case": case, "entries": entries, "seconds": seconds, "CPU": cpu, "peak MiB": peak // MIB}
        )
    return rows


def ingest(path, *flags):
    """The entries in the store, and the peak memory of the largest process."""
    out = f"--out={str(path).removesuffix('.zarr')}.zarr"
    command = [sys.executable, "-m", "r2rils_dist", "ingest", path, *flags, out, "--overwrite", "--json"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE) as process,
        peak_memory(process.pid) as peaks,
    ):
        output, _ = process.communicate()
    if process.returncode:
        raise SystemExit("The ingest failed.")
    return json.loads(output)["entries"], max(peaks.values(), default=0)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--scratch", help="where the file and the store go")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each case, of which the best counts")
    parser.add_argument("--log", choices=("dates", "unix"), help="measure a log with such times instead")
    parser.add_argument("--lines", type=float, default=1e8)
    args = parser.parse_args(argv)
    shape, entries, repeats = (
        ((2000, 300), 40_000, 1) if args.tiny else ((480_189, 17_770), int(args.lines), args.repeats)
    )
    cases = [()] if args.tiny else [(), ("--memory=600MiB",), ("--workers=2", "--memory=1GiB")]
    with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
        if args.log:
            return write_table(args.out, "ingest-log", log_cases(folder, shape, entries, args.log == "unix"))
        path = str(Path(folder, "ratings.csv"))
        write_shuffled(path, shape, entries)
        if not args.tiny:
            os.sync()  # or else the first ingest would wait for this file to reach the disk
        reading, lines = min(timed(lambda: len(pyarrow.csv.read_csv(path))) for _ in range(repeats))
        pa.default_memory_pool().release_unused()
        rows = [{"case": "pyarrow.csv.read_csv", "entries": lines, "seconds": reading, "ratio": 1.0}]
        for flags in cases:
            runs = [timed(ingest, path, *flags) for _ in range(repeats)]
            seconds, (stored, _) = min(runs)
            row = {"case": " ".join(["r2rils ingest", *flags]), "entries": stored, "seconds": seconds}
            rows.append(
                row | {"ratio": seconds / reading, "peak MiB": max(peak for _, (_, peak) in runs) // MIB}
            )
    return write_table(args.out, "ingest", rows)


if __name__ == "__main__":
    main()
