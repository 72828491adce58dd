"""The share of a fit's time that goes into writing its checkpoints.

The writes are timed inside the fit: the difference between two fits would drown in their noise.
"""

import tempfile
from unittest.mock import patch

import r2rils_dist as rd
from benchmarks.harness import parser_for, timed, write_table
from r2rils_dist._fit.checkpoint import Checkpoint
from r2rils_dist._store.synth import synth


def measure(store, rank, checkpoint):
    writes, save = [], Checkpoint.save

    with patch.object(Checkpoint, "save", lambda *args: writes.append(timed(save, *args)[0])):
        report = rd.complete(store, rank, checkpoint=checkpoint, client=False, progress=False).report
    return {
        "entries": store.n_entries,
        "iterations": report.iterations,
        "seconds": report.seconds,
        "checkpoints": len(writes),
        "share": sum(writes) / report.seconds,
    }


def main(argv=None):
    args = parser_for(__doc__).parse_args(argv)
    shape, entries, rank = ((300, 100), 6000, 2) if args.tiny else ((70_000, 10_000), 10_000_000, 15)
    with tempfile.TemporaryDirectory(prefix="r2rils-checkpoints-") as folder:
        store = synth(
            f"{folder}/store", kind="ratings", shape=shape, entries=entries, rank=rank, client=False
        )
        result = measure(store, rank, f"{folder}/checkpoint")
    write_table(args.out, "checkpoints", [result])


if __name__ == "__main__":
    main()
