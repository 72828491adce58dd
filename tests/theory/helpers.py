"""The solver's own Step I and iteration, on small dense matrices with NaN for what is not observed."""

from contextlib import closing, contextmanager

import numpy as np

from r2rils_dist._engine.engine import Engine
from r2rils_dist._engine.sizes import Needs
from r2rils_dist._engine.view import View
from r2rils_dist._options import Settings
from r2rils_dist._solver.exact.inner import Effort
from r2rils_dist._solver.exact.step_one import step_one
from r2rils_dist._solver.method import Start
from r2rils_dist._solver.safeguard.guarded import exact_method
from r2rils_dist._solver.tangent import LowRank
from r2rils_dist._store import as_store


@contextmanager
def engine_for(X, rank):
    """X must be tall, or it would be stored transposed."""
    matrix = as_store(X, client=False)._matrix
    assert not matrix.transposed
    with closing(Engine(matrix)) as engine:
        engine.plan_for(View(np.dtype(np.float64)), Needs.of_algorithm_one(rank))
        yield engine


def solve_step_one(X, U, V):
    noise = np.finfo(float).eps * np.linalg.norm(np.nan_to_num(X))  # all that is left at a fixed point
    with engine_for(X, U.shape[1]) as engine:
        return step_one(engine, U, V, LowRank(0 * U, V), Effort(), 1e-13, noise)[:2]


def iterates(X, U, V, count, update="average"):
    """The subspaces (U, V) of Algorithm 1, from the given ones on."""
    rank = U.shape[1]
    with engine_for(X, rank) as engine:
        method = exact_method(
            engine, Settings(rank, 0.0, inner_tol=1e-13, safeguard=False, update=update), rank
        )
        states = [method.start(Start(U=U, V=V), np.random.default_rng(0))]
        for _ in range(count):
            states.append(method.iterate(states[-1]))
    return [state.subspaces for state in states]
