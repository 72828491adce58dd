"""The solvers that are compared, and a record of their runs from which a long experiment can resume."""

import json
import time
import warnings
from functools import cache

import numpy as np

import r2rils_dist as rd

from .als import als

OURS, PLAIN, SCALED, ALS = "r2rils-dist", "Algorithm 1 alone", "Algorithm 1, column-scaled", "ALS"

_OPTIONS = {OURS: {}, PLAIN: {"safeguard": False}, SCALED: {"safeguard": False, "scale_columns": True}}
# Once it has blown up, Algorithm 1 takes a thousand LSQR steps an iteration. A run that recovers takes 30.
_MOST_PLAIN_PASSES = 10_000


def fit(observed, rank, **options):
    """Through the public interface, with ``ridge=0``. A run that fails is an outcome here, not a surprise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rd.DataWarning)
        warnings.simplefilter("ignore", rd.ConvergenceWarning)
        return rd.complete(observed, rank, ridge=0, progress=False, **options)


def solve(solver, observed, rank, **options):
    """An estimate that ``Planted`` can measure, and the facts of the run. Seconds are CPU time."""
    _load_kernels(rank)
    began = time.process_time()
    if solver == ALS:
        estimate, errors = als(observed, rank, **options)
        facts = {"train_rmse": errors[-1], "iterations": len(errors), "warned": False}
    else:
        if solver != OURS:
            options["callback"] = lambda step: step.passes > _MOST_PLAIN_PASSES
        estimate = fit(observed, rank, **_OPTIONS[solver], **options)
        report = estimate.report
        facts = {
            "train_rmse": report.train_rmse,
            "iterations": report.iterations,
            "warned": bool(report.warnings),
        }
    return estimate, facts | {"seconds": time.process_time() - began}


@cache
def _load_kernels(rank):
    """A small run that stalls, so that no timed one pays for compiling."""
    rng = np.random.default_rng(0)
    X = np.where(rng.random((6 * rank, 4 * rank)) < 0.7, rng.standard_normal((6 * rank, 4 * rank)), np.nan)
    fit(X, rank, update="naive", max_iter=40)


class Bench:
    """Where results go, how large the experiments are, and the runs so far."""

    def __init__(self, out, mode, seed, data, resume):
        self.out, self.mode, self.seed, self.data = out, mode, seed, data
        out.mkdir(parents=True, exist_ok=True)
        self._log = out / "paper-runs.jsonl"
        if not resume:
            self._log.unlink(missing_ok=True)
        lines = self._log.read_text().splitlines() if self._log.exists() else []
        self._done = dict(map(json.loads, lines))

    def pick(self, full, quick, tiny):
        return {"full": full, "quick": quick, "tiny": tiny}[self.mode]

    def runs(self, count, trial, *case):
        """``trial(*case, seed)`` for ``count`` seeds, or fewer in a smaller mode: an array a fact."""
        seeds = range(self.seed, self.seed + min(count, self.pick(count, 2, 1)))
        results = [self._run(trial, *case, seed) for seed in seeds]
        return {fact: np.array([result[fact] for result in results]) for fact in results[0]}

    def _run(self, trial, *args):
        key = f"{trial.__name__}({', '.join(map(str, args))})"
        if key not in self._done:
            self._done[key] = trial(*args)
            with self._log.open("a") as log:
                print(json.dumps([key, self._done[key]]), file=log)
        return self._done[key]


def tally(hits):
    return f"{np.count_nonzero(hits)} of {len(hits)}"


def median(values):
    """To two digits, which is all that a few dozen runs give."""
    return float(f"{np.median(values):.2g}")
