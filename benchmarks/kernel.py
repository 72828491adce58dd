"""One fused pass (width 16, float32) against SciPy's ``X @ V`` plus ``X.T @ U``, and two threads against one.

Two independent processes show what a second core is worth on the machine. Contenders take turns, and each
ratio is the median over the turns, so that a noisy neighbour slows both alike.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import dask
import numpy as np
import scipy.sparse

import r2rils_dist as rd
from r2rils_dist._engine.engine import Engine
from r2rils_dist._engine.operator import Operator
from r2rils_dist._kernels import layout
from r2rils_dist._readers import ReadOptions
from r2rils_dist._solver.ridge.penalised import Penalised
from r2rils_dist._solver.settings import Settings
from r2rils_dist._store import as_store
from r2rils_dist._store.synth import ratings

from .harness import parser_for, timed, write_table

RANK, WIDTH = 15, 16


@cache
def data(shape, entries):
    rows, cols, values = ratings(shape, entries, RANK)[0]
    X = scipy.sparse.csr_array((values, (rows, cols)), shape=shape)
    return X, as_store(X, duplicates="error", client=False, memory=None, options=ReadOptions())


def pass_against_scipy(case, turns):
    X, store = data(*case)
    rng = np.random.default_rng(0)
    U, V = (layout.padded(rng.standard_normal((side, WIDTH)), WIDTH, np.float32) for side in X.shape)
    with dask.config.set(num_workers=1):
        problem = Penalised(Engine(store._matrix), Settings(RANK), RANK, 1.0)
    operator = Operator(problem.engine, U, problem.linearisation(V, doubled=True))
    operator.apply(1, V)  # builds the rows' Gram factors
    times = np.array(
        [[timed(operator.apply, 1, V)[0], timed(lambda: (X @ V, X.T @ U))[0]] for _ in range(turns)]
    )
    ours, theirs = np.median(times, axis=0) / X.nnz * 1e9
    ratio = np.median(times[:, 1] / times[:, 0])
    return {"case": "a pass against SciPy", "ns an entry": ours, "against": theirs, "speed-up": ratio}


def fit_seconds(case, threads):
    store, options = data(*case)[1], {"ridge": 1, "tol": 0, "callback": lambda step: step.iteration == 8}
    with dask.config.set(num_workers=threads):
        return timed(rd.complete, store, RANK, progress=False, **options)[0]


def second_core(case, turns):
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as other:
        times = []
        for _ in range(turns + 1):
            beside = other.submit(fit_seconds, case, 1)
            together = (fit_seconds(case, 1) + beside.result()) / 2
            times.append([fit_seconds(case, 1), fit_seconds(case, 2), together / 2])
    one, two, apart = np.array(times[1:]).T
    return [
        {
            "case": name,
            "seconds": np.median(seconds),
            "against": np.median(one),
            "speed-up": np.median(one / seconds),
        }
        for name, seconds in (("two threads against one", two), ("two processes, each fit", apart))
    ]


def main(argv=None):
    args = parser_for(__doc__).parse_args(argv)
    case, turns = (((400, 200), 12_000), 1) if args.tiny else (((70_000, 10_000), 10_000_000), 7)
    return write_table(args.out, "kernel", [pass_against_scipy(case, 3 * turns), *second_core(case, turns)])


if __name__ == "__main__":
    main()
