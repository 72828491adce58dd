"""What a small job pays before any arithmetic: ``r2rils --help``, and a first and a second ``fit``."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from r2rils_dist._store.synth import ratings

from .harness import parser_for, timed, write_table


def run(name, arguments, environment):
    command = [sys.executable, "-X", "importtime", "-m", "r2rils_dist", *arguments]
    seconds, done = timed(
        subprocess.run, command, env=environment, capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    return {
        "command": name,
        "seconds": seconds,
        "loads Dask or Numba": bool(imported & {"dask", "numba"}),
        "functions compiled": done.stdout.count("[cache] data saved"),
    }


def main(argv=None):
    args = parser_for(__doc__).parse_args(argv)
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
        if not args.tiny:  # or else the first fit may find its code compiled
            environment["NUMBA_CACHE_DIR"] = f"{folder}/cache"
        train = Path(folder) / "train.csv"
        entries = zip(("user", "item", "rating"), ratings((600, 300), 20_000, 3)[0], strict=True)
        pd.DataFrame(dict(entries)).to_csv(train, index=False)
        fit = ["fit", train, "--rank=15", f"--out={folder}/model", "--overwrite"]
        commands = {"--help": ["--help"], "first fit": fit, "second fit": fit}
        return write_table(args.out, "startup", [run(*command, environment) for command in commands.items()])


if __name__ == "__main__":
    main()
