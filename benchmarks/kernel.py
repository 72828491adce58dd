"""The kernel against the least that any pass must do, a pass against SciPy, and two threads against one.

short  ``eliminate`` on the long-tailed ratings at widths 8, 16 and 64, on one thread, against a bare loop
       that only reads a column's row, takes one product, and adds to a second array
pass   one pass at rank 15 against SciPy's ``X @ V`` plus ``X.T @ U``, and a fit on two threads against one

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
from numba import uintp

import r2rils_dist as rd
from r2rils_dist._kernels import layout
from r2rils_dist._kernels.eliminate import RowProblem, eliminate
from r2rils_dist._kernels.entries import Entries
from r2rils_dist._kernels.jit import kernel
from r2rils_dist._kernels.vector import axpy, load, mul, store, total

from .data import generated, long_tailed
from .harness import complete, parser_for, run_cases, timed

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


@kernel
def bare_loop(indptr, indices, values, R, C, gradient, width):
    W = uintp(len(width))
    for i in range(len(indptr) - 1):
        u = load(R, uintp(i) * W, width)
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            j = uintp(indices[e]) * W
            error = values[e] - total(mul(load(C, j, width), u))
            store(gradient, j, axpy(error, u, load(gradient, j, width)))


def short_rows(args):
    """On the first quarter of the rows, which is one block of a fit."""
    data = long_tailed(args.out, "ratings", 0.002 if args.tiny else 1)
    X = scipy.sparse.csr_array((data.train[2] - 3.5, data.train[:2]), shape=data.shape)[: data.shape[0] // 4]
    entries = Entries(X.indptr.astype(np.int64), X.indices.astype(np.uint32), X.data, X.data[:0])
    for width in (8,) if args.tiny else (8, 16, 64):
        yield _against_the_bare_loop(entries, X.shape[1], width, 2 if args.tiny else 8)


def _against_the_bare_loop(entries, n, width, turns):
    """The first pass of an iteration: one step for each row, with biases, and the gradient of the columns."""

    def padded(array):
        return layout.padded(np.atleast_2d(array), width, np.float32)

    rng, bias = np.random.default_rng(0), np.arange(width) == width - 1
    R, C = (padded(0.1 * rng.standard_normal((lines, width), np.float32)) for lines in (entries.rows, n))
    penalty, A, gradient = padded(np.outer([0, 0.02, 3], np.ones(width))), padded(0 * R), padded(0 * C)
    problem = RowProblem(C, padded([~bias, bias, bias]), penalty, 2 * penalty, padded(0.01 + bias), 1, 0.0)
    seconds = [
        (
            timed(eliminate, entries, R, problem, 1, -1, C, adjoint=gradient, A=A, sums=np.zeros(4))[0],
            timed(bare_loop, *entries[:3], R, C, gradient, layout.width_of(C))[0],
        )
        for _ in range(turns)
    ]
    case = f"eliminate against the bare loop at width {width}, in ns an entry"
    return compared(case, *np.transpose(seconds[1:]), len(entries.values) * 1e-9)


def whole_pass(args):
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
    return rows


CASES = {"short": short_rows, "pass": whole_pass}


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    return run_cases(parser.parse_args(argv), "kernel", CASES)


if __name__ == "__main__":
    main()
