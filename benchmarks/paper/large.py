"""Exact recovery of large matrices from few entries, and the passes that it takes."""

import tempfile
import time
import warnings

import numpy as np

import r2rils_dist as rd
from benchmarks import planted
from r2rils_dist._engine.plan import plan_for_workers
from r2rils_dist._engine.sizes import Needs
from r2rils_dist._runtime.workers import Worker

from ..harness import MIB, fit_command, write_table
from .plots import panels
from .runs import median, tally

RECOVERED = 1e-9
MOST_PASSES = 1500
PLAIN, RANK_ONLY, FROM_TRUTH, WORKERS = "ridge=0", "only the rank", "from the truth", "two workers"

# The runs, and then the arguments of ``large_trial``.
CASES = [
    (10, 200_000, 10_000, 5, 5, 1.5, 0.0, PLAIN),
    (5, 200_000, 10_000, 5, 5, 1.25, 0.0, PLAIN),
    (5, 200_000, 10_000, 5, 5, 2, 0.0, RANK_ONLY),
    (5, 200_000, 10_000, 5, 100_000, 2, 0.0, PLAIN),
    (3, 200_000, 10_000, 5, 5, 1.5, 1e-3, PLAIN),
    (3, 200_000, 10_000, 5, 5, 1.5, 1e-3, FROM_TRUTH),
    (1, 1_000_000, 50_000, 5, 5, 1.5, 0.0, WORKERS),
    (1, 100_000, 100_000, 10, 5, 2, 0.0, PLAIN),
    (3, 20_000, 1000, 20, 100, 1.5, 0.0, PLAIN),
    (3, 200_000, 10_000, 5, 5, 1.0, 0.0, PLAIN),
]


def large_trial(m, n, rank, condition, oversampling, noise, way, seed):
    problem = planted.tall((m, n), np.geomspace(condition, 1, rank), oversampling, noise=noise, seed=seed)
    options = {"progress": False, "callback": lambda step: step.passes > MOST_PASSES}
    options |= {} if way == RANK_ONLY else {"ridge": 0}
    options |= {"init": (problem.P, problem.Q)} if way == FROM_TRUTH else {}
    began, facts = time.process_time(), {}
    with warnings.catch_warnings(action="ignore", category=rd.ConvergenceWarning):
        if way == WORKERS:
            model, facts = _on_workers(problem)
        else:
            model = rd.complete(problem.observed, rank, client=False, **options)
            facts = {"seconds": time.process_time() - began}
    return facts | {"passes": model.report.passes, "error": problem.rel_rmse(model)}


def _on_workers(problem):
    """The command in a process of its own, so that the client's peak is the fit's alone."""
    with tempfile.TemporaryDirectory() as folder:
        store = rd.ingest(problem.observed, f"{folder}/store", client=False)
        workers = dict.fromkeys("ab", Worker(threads=1, memory=2048 * MIB))
        plan = plan_for_workers(store._matrix, Needs.of_algorithm_one(problem.rank), None, workers)
        flags = f"--rank={problem.rank}", "--ridge=0", "--workers=2", "--threads=1", "--memory=2GiB"
        model, peaks = fit_command(store, *flags)
    return model, peaks | {"client's plan": plan.client // MIB, "worker's plan": plan.expected // MIB}


def large(bench):
    rows, shrink = [], bench.pick(1, 10, 250)
    for count, m, n, rank, condition, ratio, noise, way in CASES[: bench.pick(None, None, 1)]:
        runs = bench.runs(count, large_trial, m // shrink, n // shrink, rank, condition, ratio, noise, way)
        case = {"shape": f"{m // shrink:,} x {n // shrink:,}", "rank": rank, "condition": condition}
        case |= {"oversampling": ratio, "noise": noise, "way": way}
        passes, errors = runs.pop("passes"), runs.pop("error")
        outcome = {"recovered": tally(errors < RECOVERED), "passes": f"{passes.min()} to {passes.max()}"}
        outcome |= {"worst error": median(errors.max())}
        rows.append(case | outcome | {fact: round(np.median(values)) for fact, values in runs.items()})
    return write_table(bench.out, "paper-large", rows)


def passes(bench):
    """Against the size, with twenty rows for each column."""
    sizes, rows = bench.pick([2000, 10_000, 40_000, 200_000, 1_000_000], [2000, 10_000], [800]), []
    with panels(bench, "passes") as ax:
        for m in sizes:
            count, way = (1, WORKERS) if m >= 1_000_000 else (3, PLAIN)
            runs = bench.runs(count, large_trial, m, m // 20, 5, 5, 1.5, 0.0, way)
            ax.semilogx([m] * len(runs["passes"]), runs["passes"], "o", c="#0072b2", alpha=0.4)
            recovered = tally(runs["error"] < RECOVERED)
            rows.append({"rows": m, "recovered": recovered, "passes": int(np.median(runs["passes"]))})
        ax.semilogx(sizes, [row["passes"] for row in rows], c="#0072b2", label="median of the runs")
        ax.set(title="m x m/20, rank 5, condition 5, oversampling 1.5", xlabel="m", ylim=(0, None))
        ax.set(ylabel="passes of the whole fit")
    return write_table(bench.out, "paper-passes", rows)
