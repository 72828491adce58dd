"""The share of a fit's time that goes into writing its checkpoints.

The writes are timed inside the fit: the difference between two fits would drown in their noise.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import r2rils_dist as rd
from r2rils_dist._checkpoint import Checkpoint
from r2rils_dist._synth import synth


def measure(store, rank, checkpoint):
    writes, save = [], Checkpoint.save

    def timed_save(*args):
        began = time.perf_counter()
        save(*args)
        writes.append(time.perf_counter() - began)

    with patch.object(Checkpoint, "save", timed_save):
        report = rd.complete(store, rank, checkpoint=checkpoint, client=False, progress=False).report
    return {
        "entries": store.n_entries,
        "iterations": report.iterations,
        "seconds": report.seconds,
        "checkpoints": len(writes),
        "share": sum(writes) / report.seconds,
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    args = parser.parse_args(argv)
    shape, entries, rank = ((300, 100), 6000, 2) if args.tiny else ((70_000, 10_000), 10_000_000, 15)
    with tempfile.TemporaryDirectory(prefix="r2rils-checkpoints-") as folder:
        store = synth(
            f"{folder}/store", kind="ratings", shape=shape, entries=entries, rank=rank, client=False
        )
        result = measure(store, rank, f"{folder}/checkpoint")
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "checkpoints.json").write_text(json.dumps(result, indent=1))
    print(
        "{checkpoints} checkpoints in {iterations} iterations took {share:.1%} of {seconds:.1f} s".format(
            **result
        )
    )


if __name__ == "__main__":
    main()
