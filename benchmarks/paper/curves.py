"""Single runs, iteration by iteration."""

from contextlib import closing

import numpy as np

from benchmarks import planted
from r2rils_dist._engine.engine import Engine
from r2rils_dist._options import UPDATES, Settings
from r2rils_dist._readers import ReadOptions
from r2rils_dist._solver.method import Start
from r2rils_dist._solver.safeguard.guarded import exact_method
from r2rils_dist._store import as_store

from ..harness import write_table
from .als import als
from .plots import STYLES, panels
from .recovery import SPECTRA
from .runs import ALS, OURS, PLAIN, fit, median


def _errors(problem, solver, iterations, **options):
    """On the observed entries, against their size."""
    if solver == ALS:
        errors = als(problem.observed, problem.rank, sweeps=iterations)[1]
    else:
        model = fit(problem.observed, problem.rank, max_iter=iterations, safeguard=solver == OURS, **options)
        errors = [step.train_rmse for step in model.report.history]
    return np.array(errors) / np.sqrt(np.mean(problem.values**2))


def convergence(bench):
    side, most, rows = bench.pick(1000, 1000, 40), bench.pick(100, 100, 30), []
    with panels(bench, "convergence", 1, 3) as axes:
        for ax, (condition, ratio) in zip(axes, ((1, 2.5), (10, 2.5), (100_000, 2.0)), strict=True):
            problem = planted.uniform((side, side), SPECTRA[condition], ratio, seed=bench.seed)
            title = f"condition {condition:,}, oversampling {ratio}"
            for solver, width in ((PLAIN, 3.5), (OURS, 1.5), (ALS, 1.5)):  # healthy runs coincide
                errors = _errors(problem, solver, most)
                ax.semilogy(
                    np.arange(len(errors)) + 1, errors, c=STYLES[solver]["color"], lw=width, label=solver
                )
                rows.append(
                    {
                        "case": title,
                        "solver": solver,
                        "iterations": len(errors),
                        "error": median(errors.min()),
                    }
                )
            ax.set(title=title, xlabel="iteration", ylabel="relative RMSE, observed entries")
    return write_table(bench.out, "paper-convergence", rows)


def updates(bench):
    """The choices for Step II, on the problem with which the paper shows the naive one to oscillate."""
    shape, most = bench.pick(((400, 500), 500), ((400, 500), 200), ((30, 40), 20))
    problem, rows = planted.uniform(shape, [1.0] * 3, 5, seed=bench.seed), []
    with panels(bench, "updates", 1, 2) as (curves, orbit):
        for update in (*UPDATES, ALS):
            errors = (
                _errors(problem, ALS, most) if update == ALS else _errors(problem, PLAIN, most, update=update)
            )
            curves.loglog(
                np.arange(len(errors)) + 1, errors, label=update, c="#777777" if update == ALS else None
            )
            rows.append({"update": update, "iterations": len(errors), "error": median(errors.min())})
        curves.set(title="Step II", xlabel="iteration", ylabel="relative RMSE, observed entries")

        path = _naive_path(problem, most)[-50:]
        left, values, _ = np.linalg.svd(path, full_matrices=False)
        orbit.plot(*(left[:, :2] * values[:2]).T, marker="o", lw=0.5, c="C3")
        orbit.set(title=f"naive: the first column of U, last {len(path)} iterations")
        orbit.set(xlabel="first singular component", ylabel="second singular component")
    return write_table(bench.out, "paper-updates", rows)


def _naive_path(problem, iterations):
    """The subspaces are no part of a model, so this one plot steps the solver itself."""
    store = as_store(problem.observed, duplicates="error", client=False, memory=None, options=ReadOptions())
    with closing(Engine(store._matrix)) as engine:
        method = exact_method(
            engine, Settings(problem.rank, 0.0, safeguard=False, update="naive"), problem.rank
        )
        state, path = method.start(Start(), np.random.default_rng(0)), []
        for _ in range(iterations):
            state = method.iterate(state)
            path.append(state.subspaces.U[:, 0])
    return np.array(path)
