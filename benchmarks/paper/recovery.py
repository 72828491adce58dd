"""The experiments on matrices with a known answer."""

import math

import numpy as np

from benchmarks import planted

from ..harness import write_table
from .plots import STYLES, panels
from .runs import ALS, OURS, PLAIN, median, solve, tally

RUNS = 20
SOLVERS = (OURS, PLAIN, ALS)
SPECTRA = {1: [1.0] * 5, 10: planted.CONDITION_10, 100_000: np.logspace(5, 0, 5)}
RECOVERED, RECOVERED_ILL_CONDITIONED, RECOVERED_POWER_LAW = 1e-4, 1e-7, 1e-2


def uniform_trial(solver, side, condition, oversampling, noise, seed):
    problem = planted.uniform((side, side), SPECTRA[condition], oversampling, noise=noise, seed=seed)
    estimate, facts = solve(solver, problem.observed, problem.rank)
    return facts | {"error": problem.rel_rmse(estimate)}


def power_law_trial(solver, side, alpha, multiple, seed):
    problem = planted.power_law((side, side), 5, alpha, multiple * side * math.log(side), seed=seed)
    estimate, facts = solve(solver, problem.observed, problem.rank)
    return facts | {"error": problem.rel_error(estimate)}


def size_trial(solver, m, rank, seed):
    problem = planted.uniform((m, m + 100), [1.0] * rank, 2.5, seed=seed)
    estimate, facts = solve(solver, problem.observed, rank)
    return facts | {"error": problem.rel_rmse(estimate)}


def _uniform(bench, solver, condition, oversampling, noise=0.0):
    return bench.runs(RUNS, uniform_trial, solver, bench.pick(1000, 1000, 40), condition, oversampling, noise)


def _power_law(bench, solver, alpha, multiple):
    return bench.runs(RUNS, power_law_trial, solver, bench.pick(500, 500, 50), alpha, multiple)


def targets(bench):
    """The cases that the project is held to."""
    cases = {
        f"condition {condition:g}, oversampling {ratio}": (_uniform, condition, ratio, limit)
        for condition, ratio, limit in (
            (10, 2.0, RECOVERED),
            (10, 1.6, RECOVERED),
            (10, 1.5, RECOVERED),
            (100_000, 2.0, RECOVERED_ILL_CONDITIONED),
        )
    } | {"power law 0.8, 10 n ln n entries": (_power_law, 0.8, 10, RECOVERED_POWER_LAW)}
    rows = []
    for name, (runs_of, *case, limit) in list(cases.items())[: bench.pick(None, None, 1)]:
        runs = {solver: runs_of(bench, solver, *case) for solver in SOLVERS}
        recovered = {solver: tally(runs[solver]["error"] < limit) for solver in SOLVERS}
        ours = {f"median {fact}": median(runs[OURS][fact]) for fact in ("error", "iterations", "seconds")}
        rows.append({"case": name} | recovered | ours)
    return write_table(bench.out, "paper-targets", rows)


def recovery(bench):
    ratios, rows = bench.pick([1.3, 1.4, 1.5, 1.6, 2.0, 2.5, 3.5], [1.5, 2.0, 3.5], [2.0]), []
    with panels(bench, "recovery", 2, 2) as axes:
        for condition, (errors, shares) in zip((1, 10), axes, strict=True):
            for solver in SOLVERS:
                points = [_uniform(bench, solver, condition, ratio) for ratio in ratios]
                errors.plot(ratios, [np.median(p["error"]) for p in points], label=solver, **STYLES[solver])
                shares.plot(ratios, [np.mean(p["error"] < RECOVERED) for p in points], **STYLES[solver])
                counts = [tally(p["error"] < RECOVERED) for p in points]
                rows.append(
                    {"condition": condition, "solver": solver}
                    | dict(zip(map(str, ratios), counts, strict=True))
                )
            title = f"condition {condition}"
            errors.set(title=title, xlabel="oversampling", ylabel="median rel-RMSE", yscale="log")
            shares.set(title=title, xlabel="oversampling", ylabel="share recovered", ylim=(-0.05, 1.05))
    return write_table(bench.out, "paper-recovery", rows)


def noise(bench):
    levels = bench.pick([1e-10, 1e-8, 1e-6, 1e-4, 1e-3], [1e-10, 1e-4], [1e-10, 1e-4])
    rows = []
    with panels(bench, "noise") as ax:
        for solver in (OURS, ALS):
            errors = [np.median(_uniform(bench, solver, 10, 2.5, level)["error"]) for level in levels]
            ax.loglog(levels, errors, label=solver, **STYLES[solver])
            slope = round(float(np.polyfit(np.log(levels), np.log(errors), 1)[0]), 3)
            by_level = {f"{level:.0e}": median(error) for level, error in zip(levels, errors, strict=True)}
            rows.append({"solver": solver, "slope": slope} | by_level)
        ax.set(title="condition 10, oversampling 2.5", xlabel="standard deviation of the noise")
        ax.set(ylabel="median rel-RMSE")
    return write_table(bench.out, "paper-noise", rows)


def power_law(bench):
    multiples, rows = bench.pick([4, 6, 10], [10], [10]), []
    with panels(bench, "power-law", 1, 2) as axes:
        for alpha, ax in zip((0.4, 0.8), axes, strict=True):
            for solver in SOLVERS:
                hits = [_power_law(bench, solver, alpha, k)["error"] < RECOVERED_POWER_LAW for k in multiples]
                ax.plot(multiples, np.mean(hits, axis=1), label=solver, **STYLES[solver])
                counts = {f"{k} n ln n": tally(hit) for k, hit in zip(multiples, hits, strict=True)}
                rows.append({"alpha": alpha, "solver": solver} | counts)
            ax.set(
                title=f"α = {alpha}",
                xlabel="entries / (n ln n)",
                ylabel="share recovered",
                ylim=(-0.05, 1.05),
            )
    return write_table(bench.out, "paper-power-law", rows)


def size(bench):
    sides, rows = bench.pick([200, 400, 700, 1400, 2800], [200, 700], [30]), []
    with panels(bench, "size", 1, 2) as (times, errors):
        for rank, line in bench.pick({5: "-", 10: "--", 15: ":"}, {5: "-", 10: "--"}, {2: "-"}).items():
            for solver in (OURS, ALS):
                points = [bench.runs(3, size_trial, solver, m, rank) for m in sides]
                style = STYLES[solver] | {"linestyle": line, "label": f"{solver}, rank {rank}"}
                times.loglog(sides, [np.median(p["seconds"]) for p in points], **style)
                errors.loglog(sides, [np.median(p["error"]) for p in points], **style)
                seconds = {f"m = {m}": median(p["seconds"]) for m, p in zip(sides, points, strict=True)}
                recovered = tally(np.concatenate([p["error"] for p in points]) < RECOVERED)
                rows.append({"rank": rank, "solver": solver, "recovered": recovered} | seconds)
        for ax, label in ((times, "median CPU seconds"), (errors, "median rel-RMSE")):
            ax.set(title="m x (m + 100), oversampling 2.5", xlabel="m", ylabel=label)
            ax.set_xticks(sides, map(str, sides))
            ax.set_xticks([], minor=True)
    return write_table(bench.out, "paper-size", rows)
