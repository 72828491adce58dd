"""What the rank and side features cost, and this checkout against another, on generated ratings.

fixed      a million ratings at a fixed ridge, to the fit's end, at ranks 15, 63 and 127
iteration  ten million ratings: one iteration at rank 255 against one at rank 63
default    ten million ratings: the default fit at rank 15
features   the same fit with 50 features on each side
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from .data import generated, generated_file
from .harness import complete, import_path, parser_for, run_cases, timed

HERE = Path(__file__).resolve().parent
RIDGE, FEATURES = 1.0, 50


def fit_by(checkout, file, rank, options):
    """In a process of its own."""
    command = [sys.executable, HERE / "one_fit.py", file, str(rank), json.dumps(options)]
    env = os.environ | {"PYTHONPATH": import_path(checkout)}
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def _ratings(args, size):
    return generated_file(args.out, "ratings", "tiny" if args.tiny else size)


def compared(args, case, file, rank, **options):
    row = {"case": case, "rank": rank, **fit_by(HERE.parent, file, rank, options)}
    if args.against:
        other = fit_by(args.against, file, rank, options)
        row |= {f"other's {name}": value for name, value in other.items()}
        row |= {"speed-up": other["seconds"] / row["seconds"], "error ratio": row["error"] / other["error"]}
    return row


def fixed(args):
    for rank in (3,) if args.tiny else (15, 63, 127):
        yield compared(args, "fixed", _ratings(args, "1M"), rank, ridge=RIDGE)


def default(args):
    yield compared(args, "default", _ratings(args, "10M"), 3 if args.tiny else 15)


def iteration(args):
    data, costs = generated(args.out, "ratings", "tiny" if args.tiny else "10M"), []
    for rank in (3, 15) if args.tiny else (63, 255):
        history = complete(data.train, rank, ridge=RIDGE, tol=0, max_iter=7).report.history
        costs.append(float(np.median(np.diff([step.seconds for step in history]))))
        yield {"case": "iteration", "rank": rank, "seconds": costs[-1], "cost ratio": costs[-1] / costs[0]}


def features(args):
    """The features are noisy mixtures of factors fitted to the test entries, so the fit has a use for them.

    That spoils the test error, and only the time counts.
    """
    data, rank = generated(args.out, "ratings", "tiny" if args.tiny else "10M"), 3 if args.tiny else 15
    rng, earlier = np.random.default_rng(0), complete(data.test, rank, ridge=RIDGE, max_iter=4)

    def table(factors):
        mixed = factors.to_numpy() @ rng.standard_normal((rank, FEATURES))
        noisy = mixed + 3 * mixed.std() * rng.standard_normal(mixed.shape)
        return pd.DataFrame(noisy, factors.index).add_prefix("feature ")

    given = {"row_features": table(earlier.row_factors), "col_features": table(earlier.col_factors)}
    complete(data.train, rank, max_iter=1, **given)  # loads the encoders
    costs = []
    for case, options in {"no features": {}, "features": given}.items():
        seconds, model = timed(complete, data.train, rank, **options)
        costs.append(seconds)
        row = {"case": case, "rank": rank, "seconds": seconds, "iterations": model.report.iterations}
        yield row | {"train RMSE": model.report.train_rmse, "cost ratio": seconds / costs[0]}


CASES = {case.__name__: case for case in (fixed, iteration, default, features)}


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--against", type=Path, metavar="PATH", help="another checkout, for fixed and default"
    )
    return run_cases(parser.parse_args(argv), "ranks", CASES)


if __name__ == "__main__":
    main()
