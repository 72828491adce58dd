"""Redraw the paper's experiments: a table and a plot for each, and the table of targets."""

import argparse
from pathlib import Path

from threadpoolctl import threadpool_limits

from ..harness import parser_for
from . import curves, large, recovery, vision
from .runs import Bench

EXPERIMENTS = {
    "targets": recovery.targets,
    "recovery": recovery.recovery,
    "noise": recovery.noise,
    "power-law": recovery.power_law,
    "size": recovery.size,
    "large": large.large,
    "passes": large.passes,
    "convergence": curves.convergence,
    "updates": curves.updates,
    "vision": vision.single_starts,
    "restarts": vision.restarts,
}


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--quick", action="store_true", help="two runs at a few points")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--seed", type=int, default=1000, help="of each point's first run")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="holds vision/ and Jester")
    parser.add_argument(
        "--resume", action=argparse.BooleanOptionalAction, help="keep the runs already in OUT"
    )
    args = parser.parse_args(argv)
    mode = "tiny" if args.tiny else "quick" if args.quick else "full"
    bench = Bench(args.out, mode, args.seed, args.data, args.resume)
    tables = {}
    with threadpool_limits(1):
        for name in args.only:
            print(f"## {name}", flush=True)
            tables[name] = EXPERIMENTS[name](bench)
    return tables


if __name__ == "__main__":
    main()
