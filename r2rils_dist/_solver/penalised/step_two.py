"""Step II with a penalty, and the next iterates to try after it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._kernels.columns import combine, inner_products
from .problem import Pair, PenalisedProblem

_MOST_MOMENTUM = 0.8
_HALVINGS = 5
_CLEAR_GAIN = 2e-5


def step_two(problem: PenalisedProblem, Z: Pair, changes: Pair, of_rows: np.ndarray, least: float) -> Pair:
    """Average Z with Step I's answer. ``of_rows`` are the ``inner_products`` of the rows and their change."""
    sums = of_rows, inner_products(Z.cols, changes.cols)
    old, new = zip(*(_multiples(products, problem.lanes.rank, least) for products in sums), strict=True)
    return problem.map(combine, old, Z, new, changes)


def proposals(
    problem: PenalisedProblem, Z: Pair, plain: Pair, last: Pair, streak: int, calm: int, exact: bool
) -> Iterator[tuple[Pair, float]]:
    """Step II's ``plain`` result with momentum from the ``last`` one, then without, then ever nearer Z.

    With each comes the least share of the value that it must gain. An ``exact`` step can cross a valley and
    land at the same height, which looks like convergence. So where momentum was too much it must clearly
    gain, and after a ``calm`` iteration half a step comes first.
    """
    if not (exact and calm):
        if streak:
            push = min((streak + 1) / (streak + 4), _MOST_MOMENTUM)
            yield problem.map(combine, 1 + push, plain, -push, last), 0.0
        yield plain, _CLEAR_GAIN if exact and streak else 0.0
    for halving in range(1, _HALVINGS + 1):
        yield problem.map(combine, 0.5**halving, plain, 1 - 0.5**halving, Z), 0.0


def _multiples(products: np.ndarray, rank: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """``ColNorm(ColNorm(P) + ColNorm(A)) · (‖P‖/2 + ‖A‖)`` as multiples of P and of the change ``A − P/2``.

    ``products`` are those of the two, by lane. A bias takes its change as it is.
    """
    pp, pc, cc = products[:, :rank]
    pa, p, a = pp / 2 + pc, np.sqrt(pp), np.sqrt(np.maximum(pp / 4 + pc + cc, 0))
    old, new = np.ones((2, products.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A strong penalty drives lanes to zero. Kept just alive, they can grow under a weaker one.
        length = np.maximum(p / 2 + a, least) / np.sqrt(2 + 2 * pa / (p * a))
        # Where A has turned against P that length would run away, and P/2 + A is the step.
        aligned = (pa > 0) & np.isfinite(length) & (a > 1e-3 * p)
        new[:rank] = np.where(aligned, length / a, 1.0)
        old[:rank] = np.where(aligned, length / p + new[:rank] / 2, 1.0)
    return old, new
