"""Run the benchmarks of speed and memory one after another, each in a fresh process."""

import subprocess
import sys

from .harness import parser_for

BENCHMARKS = (
    "race --rank 15",
    "race --rank 63 --peers cmfrec-scaled libmf libmf-quick",
    "ranks",
    "long_tail",
    "ranking --cases speed scale",
    "lists --cases cost",
    "plain",
    "kernel",
    "startup",
    "checkpoints",
    "recommend",
    "ingest",
    "scale",
    "traffic",
    "kills",
)

if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    for benchmark in BENCHMARKS:
        print(f"## {benchmark}", flush=True)
        name, *arguments = benchmark.split()
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments, *sys.argv[1:]], check=True)
