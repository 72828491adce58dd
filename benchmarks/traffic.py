"""What an iteration on a cluster costs: each process's CPU time, and the bytes that are sent.

A few cores cannot show how a fit scales, but these figures decide it. The workers have one thread each and
are started as by ``r2rils fit --workers``, so the scheduler runs within the client and counts as part of it.
The figures are means over some iterations after the first two, without those that have a snapshot or more
passes than the rest, as the first of each fit of a search has.
"""

import logging
import tempfile
import time
from pathlib import Path

import dask
import numpy as np

import r2rils_dist as rd
from r2rils_dist._cli.cluster import connect
from r2rils_dist._cli.logs import LineFormatter, logging_to_stderr
from r2rils_dist._cli.options import Given
from r2rils_dist._store.synth import synth

from .harness import parser_for, write_table

RANK, RIDGE, WARM_UP = 15, 0.6, 2
CASES = {"dense": ((480_189, 17_770), 10**8), "tall": ((4_000_000, 20_000), 4 * 10**7)}


def meter():
    """This process's CPU seconds, and the bytes that it has sent since the first call."""
    from distributed.comm.tcp import TCP

    if not hasattr(TCP, "bytes_sent"):
        write, TCP.bytes_sent = TCP.write, 0

        async def counted(*args, **options):
            size = await write(*args, **options)
            TCP.bytes_sent += size
            return size

        TCP.write = counted
    return time.process_time(), TCP.bytes_sent


class SnapshotTimes(logging.Handler):
    def __init__(self):
        super().__init__()
        self.seconds = []

    def emit(self, record):
        if "wrote a snapshot" in record.msg:
            self.seconds.append(record.args[0])


def measure(store, workers, rows, iterations, ridge, rest_seconds):
    costs, last, snapshots, log = [], [], SnapshotTimes(), logging.getLogger("r2rils_dist.engine")
    given = Given({"workers": workers, "threads": 1, "memory": 2**33})
    with (
        logging_to_stderr(LineFormatter("text", []), logging.ERROR),
        connect(given) as client,
        dask.config.set({"r2rils.rows": rows}),
    ):

        def look(step):
            before = meter()
            theirs = np.sum(list(client.run(meter).values()), axis=0)
            rest = *theirs, step.passes, time.perf_counter(), sum(snapshots.seconds)
            if step.iteration > WARM_UP:
                costs.append(np.subtract([*before, *rest], last.pop()))
            last[:] = [[*meter(), *rest]]
            return len(costs) == iterations

        level, log.propagate = log.level, False
        log.addHandler(snapshots)
        log.setLevel(logging.DEBUG)
        try:
            rd.complete(store, RANK, ridge, tol=0, client=client, callback=look, progress=False)
        finally:
            log.removeHandler(snapshots)
            log.setLevel(level)
            log.propagate = True
        began = time.process_time()
        time.sleep(rest_seconds)
        idle = (time.process_time() - began) / rest_seconds
    costs = np.array(costs)
    usual = (costs[:, -1] == 0) & (costs[:, -3] == costs[:, -3].min())
    own, own_bytes, theirs, their_bytes, _, wall, _ = costs[usual].mean(axis=0).tolist()
    return {
        "workers": workers,
        "rows": rows,
        "workers' CPU s": theirs,
        "client's CPU ms": 1e3 * own,
        "ratio": theirs / own,
        "MB sent": (own_bytes + their_bytes) / 1e6,
        "MB by the client": own_bytes / 1e6,
        "wall s": wall,
        "idle client's CPU ms a s": 1e3 * idle,
        "snapshots": int(np.count_nonzero(costs[:, -1])),
        "% of the time": float(100 * costs[:, -1].sum() / costs[:, -2].sum()),
    }


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--workers", nargs="+", type=int, default=[2, 4, 8])
    parser.add_argument("--rows", nargs="+", choices=["workers", "gathered"], default=["workers"])
    parser.add_argument("--iterations", type=int, default=8)
    parser.add_argument("--learned", action="store_true", help="a learned prior in place of a ridge")
    parser.add_argument("--stores", type=Path, help="a folder that keeps the stores for another run")
    args, table = parser.parse_args(argv), []
    for case in args.cases[: 1 if args.tiny else None]:
        shape, entries = ((2000, 300), 40_000) if args.tiny else CASES[case]
        with tempfile.TemporaryDirectory() as folder:
            path, blocks = (args.stores or Path(folder)) / case, 10_000 if args.tiny else None
            if not path.exists():
                synth(
                    path,
                    kind="ratings",
                    shape=shape,
                    entries=entries,
                    rank=RANK,
                    block_entries=blocks,
                    client=False,
                )
            for workers in args.workers[: 1 if args.tiny else None]:
                for rows in args.rows:
                    figures = measure(
                        path,
                        workers,
                        rows,
                        args.iterations,
                        "auto" if args.learned else RIDGE,
                        0.1 if args.tiny else 5,
                    )
                    table.append({"matrix": f"{shape[0]:,} x {shape[1]:,}", "entries": entries} | figures)
                    print(table[-1], flush=True)
    return write_table(args.out, "traffic", table)


if __name__ == "__main__":
    main()
