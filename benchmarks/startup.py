"""What a small job pays before any arithmetic: ``r2rils --help``, and a first and a second ``fit``.

Each package is copied and byte-compiled as by an install, and begins with no compiled kernels. With
``--against``, the runs of the two alternate.
"""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import r2rils_dist
from r2rils_dist._store.synth import ratings

from .harness import parser_for, timed, write_table

REPEATS = 7  # of all but the first fit; the median counts
LIBRARIES = "dask", "distributed", "numba", "pandas", "scipy.linalg", "scipy.sparse", "sklearn", "zarr"


def installed(checkout, folder):
    package = next(path for path in (checkout / "r2rils_dist", checkout / "src/r2rils_dist") if path.is_dir())
    shutil.copytree(package, folder / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(folder, quiet=1)
    return folder


def run(home, arguments, *python):
    """Seconds on the clock and of the processor, and what was printed on standard error."""
    words = [word.replace("{package}", home.name) for word in arguments]
    command, before = [sys.executable, *python, "-m", "r2rils_dist", *words], os.times()
    seconds, done = timed(subprocess.run, command, cwd=home, capture_output=True, text=True, check=True)
    after = os.times()
    processor = after.children_user + after.children_system - before.children_user - before.children_system
    return seconds, processor, done.stderr


def measure(name, arguments, homes, repeats):
    rounds = [[run(home, arguments)[:2] for home in homes] for _ in range(repeats)]
    medians = [[*map(statistics.median, zip(*runs, strict=True))] for runs in zip(*rounds, strict=True)]
    (seconds, processor), *others = medians
    row = {"command": name, "seconds": seconds, "CPU seconds": processor}
    for their_seconds, their_processor in others:
        row |= {"other's seconds": their_seconds, "ratio": seconds / their_seconds}
        row["CPU ratio"] = processor / their_processor
    return row


def loaded(home, arguments):
    """What a further run imports, and how many kernels it compiles."""
    log = run(home, [*arguments, "--verbose"], "-X", "importtime")[2]
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    libraries = [
        name for name in LIBRARIES if any(f"{module}.".startswith(f"{name}.") for module in imported)
    ]
    return {"loads": " ".join(libraries), "functions compiled": log.count(" Compiling ")}


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--against", type=Path, metavar="PATH", help="another checkout, to compare with")
    parser.add_argument("--rank", type=int, default=15)
    args = parser.parse_args(argv)
    checkouts = [Path(r2rils_dist.__file__).parents[1], *([args.against.resolve()] if args.against else [])]
    with tempfile.TemporaryDirectory() as folder:
        homes = checkouts[:1]  # where the first fit may find its code compiled
        if not args.tiny:
            homes = [installed(checkout, Path(folder, str(k))) for k, checkout in enumerate(checkouts)]
        train = Path(folder) / "train.csv"
        entries = zip(("user", "item", "rating"), ratings((600, 300), 20_000, 3)[0], strict=True)
        pd.DataFrame(dict(entries)).to_csv(train, index=False)
        fit = ["fit", str(train), f"--rank={args.rank}", f"--out={folder}/model-{{package}}", "--overwrite"]
        repeats = 1 if args.tiny else REPEATS
        rows = [
            measure("--help", ["--help"], homes, repeats) | loaded(homes[0], ["--help"]),
            measure("first fit", fit, homes, 1),
            measure("second fit", fit, homes, repeats) | loaded(homes[0], fit),
        ]
        return write_table(args.out, "startup", rows)


if __name__ == "__main__":
    main()
