"""One pass at rank 15 against SciPy's ``X @ V`` plus ``X.T @ U``, and two threads against one.

A pass's time is that of a fit's later iterations over their passes, so it includes the algebra between them.
Two independent processes show what a second core is worth on the machine. Contenders take turns, and each
ratio is the median over the turns, so that a noisy neighbour slows both alike.
"""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import dask
import numpy as np
import scipy.sparse

import r2rils_dist as rd

from .data import generated
from .harness import complete, parser_for, timed, write_table

RANK, WIDTH, ITERATIONS = 15, 16, 8


class Fit(NamedTuple):
    seconds: float
    pass_seconds: float
    train_rmse: float


def fit(store, threads):
    with dask.config.set(num_workers=threads):
        seconds, model = timed(complete, store, RANK, ridge=1, tol=0, max_iter=ITERATIONS)
    first, *_, last = model.report.history
    return Fit(
        seconds, (last.seconds - first.seconds) / (last.passes - first.passes), model.report.train_rmse
    )


def compared(case, ours, theirs, unit=1.0):
    """``ours`` and ``theirs`` are the seconds of each turn."""
    times = {"time": np.median(ours) / unit, "against": np.median(theirs) / unit}
    return {"case": case, **times, "speed-up": np.median(np.divide(theirs, ours))}


def main(argv=None):
    args = parser_for(__doc__).parse_args(argv)
    data, rng = generated(args.out, "ratings", "tiny" if args.tiny else "10M"), np.random.default_rng(0)
    X = scipy.sparse.csr_array((data.train[2], data.train[:2]), shape=data.shape)
    U, V = (rng.standard_normal((side, WIDTH), np.float32) for side in X.shape)
    spawn, turns = multiprocessing.get_context("spawn"), []
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as other:
        store = rd.ingest(X, f"{folder}/store", client=False).path
        for _ in range(2 if args.tiny else 8):
            beside = other.submit(fit, store, 1)
            together = fit(store, 1), beside.result()
            turns.append((*together, fit(store, 1), fit(store, 2), timed(lambda: (X @ V, X.T @ U))[0]))
    *fits, products = zip(*turns[1:], strict=True)  # the first turn loads the compiled code
    here, there, one, two = (Fit(*np.transpose(runs)) for runs in fits)
    rows = [
        compared("a pass against SciPy, in ns an entry", one.pass_seconds, products, X.nnz * 1e-9),
        compared("two threads against one, in seconds", two.seconds, one.seconds),
        compared("two processes, in seconds a fit", (here.seconds + there.seconds) / 4, one.seconds),
    ]
    for row, runs in zip(rows, (one, two, there), strict=True):
        row["training RMSE"] = runs.train_rmse[-1]
    return write_table(args.out, "kernel", rows)


if __name__ == "__main__":
    main()
