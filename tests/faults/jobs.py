"""One small fit that every fault is thrown at, and the model that it gives when nothing goes wrong."""

import warnings

import numpy as np

import r2rils_dist as rd
from r2rils_dist._engine.plan import workers

ITERATIONS = 4
OPTIONS = {"rank": 2, "ridge": 0.1, "max_iter": ITERATIONS}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
TASK = "r2rils_dist._engine.shard:Shard.run"
EVERY_ITERATION = {"r2rils.checkpoint-share": 1}


def fit(store, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rd.ConvergenceWarning)
        return rd.complete(store, **OPTIONS | {"client": False} | options)


def stream_half_of_the_rows(monkeypatch):
    """As if the workers had no room for the rest, which they then read from snapshots."""
    monkeypatch.setattr(workers._Costs, "plan", _with_half_of_the_rows(workers._Costs.plan))


def _with_half_of_the_rows(plan):
    def halved(*args):
        whole = plan(*args)
        return whole._replace(allowance=whole.allowance._replace(rows=0.5))

    return halved


def at_iteration(iteration, action):
    """A callback."""

    def callback(step):
        if step.iteration == iteration:
            action()

    return callback


def assert_same_bits(model, expected):
    model = model if isinstance(model, rd.Model) else rd.load_model(model)
    for name in ("row_factors", "col_factors", "row_biases", "col_biases"):
        np.testing.assert_array_equal(getattr(model, name), getattr(expected, name))
    for name in ("ridge", "iterations", "train_rmse", "stop_reason"):
        assert getattr(model.report, name) == getattr(expected.report, name)


def largest_file(folder):
    return max((path for path in folder.rglob("*") if path.is_file() and path.suffix != ".json"), key=_size)


def _size(path):
    return path.stat().st_size, path.name
