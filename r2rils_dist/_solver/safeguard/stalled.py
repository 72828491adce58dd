"""What a fit that has stalled tells its user."""

from __future__ import annotations

from ..determined import oversampling
from ..exact.problem import Problem
from .state import Rescuing

_SCARCE = 1.4  # entries for each degree of freedom; above it, their number is seldom what a fit lacks


def is_scarce(problem: Problem) -> bool:
    return oversampling(problem.engine.matrix, problem.rank) < _SCARCE


def stall_warning(problem: Problem, state: Rescuing) -> str:
    rank = problem.rank
    if is_scarce(problem):
        ratio = oversampling(problem.engine.matrix, rank)
        cause = (
            f"There are only {ratio:.2f} entries for each degree of freedom of rank {rank}, and recovery "
            f"needs 1.2 to {_SCARCE}. Add entries, lower the rank, or use a ridge."
        )
    elif state.awake is not None and state.awake < rank:
        cause = (
            f"Only {state.awake} of the {rank} components stand out from what is left over, so the data is "
            "noisy or its rank is lower. Use a ridge, or lower the rank."
        )
    else:
        cause = (
            "The entries are many enough, so either the matrix is not of this rank, or they link the rows "
            "and columns too weakly. Raise the rank, use a ridge, or try restarts."
        )
    share = state.estimates.best_rmse / problem.size
    return f"The fit stalled with an error of {100 * share:.2g} % of the entries' size. {cause}"
