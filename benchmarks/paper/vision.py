"""Real matrices without a ridge, against the best known RMSE on their observed entries.

The vision sets were collected by Hong and Fitzgibbon (github.com/jhh37/lrmf-datasets), and the values are
from table 4 of their paper (ICCV 2015). Jester is by Goldberg, Roeder, Gupta and Perkins (2001).
"""

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from ..harness import write_table
from .plots import STYLES, panels
from .runs import ALS, OURS, PLAIN, SCALED, median, solve, tally

BEST_KNOWN = {  # rank, RMSE
    "dino_trimmed": (4, 1.084673),
    "um_boy": (4, 1.266484),
    "dino": (4, 1.134558),
    "giraffe": (6, 0.322795),
    "face": (4, 0.022259),
    "jester": (7, 3.678013),
}
LAST_DIGIT = 1e-6


def load(folder, name):
    if name == "jester":
        values = pd.read_csv(folder / "jester-data-1.zip", header=None).to_numpy()[:, 1:]
        seen = values != 99
    else:
        arrays = scipy.io.loadmat(folder / "vision" / f"{name}.mat")
        values, seen = arrays["M"], arrays["W"] != 0
    return scipy.sparse.coo_array((values[seen].astype(float), np.nonzero(seen)), seen.shape)


def reached(rmse, name):
    return rmse < BEST_KNOWN[name][1] + LAST_DIGIT


def start_trial(solver, folder, name, seed):
    return solve(solver, load(folder, name), BEST_KNOWN[name][0], init="random", seed=seed)[1]


def restarts_trial(folder, name, seed):
    return solve(OURS, load(folder, name), BEST_KNOWN[name][0], restarts=10, seed=seed)[1]


def _has_data(bench):
    if not (found := (bench.data / "vision").is_dir()):
        print(f"Skipped: {bench.data} has no folder vision. Give --data.\n")
    return found


def single_starts(bench):
    if not _has_data(bench):
        return []
    rows, sets = [], [("dino_trimmed", 100), ("um_boy", 50)][: bench.pick(2, 2, 1)]
    with panels(bench, "vision", 1, 2) as axes:
        for ax, (name, count) in zip(axes, sets, strict=False):
            for solver in bench.pick(STYLES, STYLES, [OURS]):
                runs = bench.runs(20 if solver == ALS else count, start_trial, solver, bench.data, name)
                excess = np.maximum(runs["train_rmse"] / BEST_KNOWN[name][1] - 1, LAST_DIGIT)
                ax.ecdf(
                    excess,
                    label=solver,
                    c=STYLES[solver]["color"],
                    lw={PLAIN: 4, SCALED: 2.7}.get(solver, 1.5),
                )
                costs = {f"median {fact}": median(runs[fact]) for fact in ("iterations", "seconds")}
                rows.append(
                    {"set": name, "solver": solver, "reached": tally(reached(runs["train_rmse"], name))}
                    | costs
                )
            ax.set(
                title=name, xscale="log", xlabel="RMSE over the best known, less 1", ylabel="share of runs"
            )
    return write_table(bench.out, "paper-vision", rows)


def restarts(bench):
    if not _has_data(bench):
        return []
    rows = []
    for name in bench.pick(["dino", "giraffe", "face", "jester"], ["dino", "giraffe", "face"], ["face"]):
        runs = bench.runs(2 if name == "jester" else 10, restarts_trial, bench.data, name)
        rank, best = BEST_KNOWN[name]
        facts = {
            "set": name,
            "rank": rank,
            "best known": f"{best:.6f}",
            "worst run": f"{runs['train_rmse'].max():.6f}",
        }
        rows.append(
            facts
            | {"reached": tally(reached(runs["train_rmse"], name)), "median seconds": median(runs["seconds"])}
        )
    return write_table(bench.out, "paper-restarts", rows)
