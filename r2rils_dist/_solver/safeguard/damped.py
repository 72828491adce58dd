"""Levenberg-Marquardt on the reduced problem: Step I's operator, damped until the step lowers the objective.

The objective is ``‖P Qᵀ − X‖² + 2·shrinkage·‖P Qᵀ‖_*``, with the rows at their best for each Q. The nuclear
norm is written as ``‖P Σ^-½‖² + ‖Q Σ^½‖²``, with the singular values Σ of the present estimate. With no
shrinkage this is the damped Wiberg method (Okatani, Yoshida and Deguchi, 2011).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._engine.engine import Engine
from ..exact.inner import MOST_AUTO_STEPS, Effort, InnerSolver, Pull
from ..exact.step_one import operator_at, pad
from ..tangent import LowRank, low_rank

FIRST_DAMPING = 1e-2  # against the mean diagonal of KᵀK
_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e3


class DampedStep(NamedTuple):
    estimate: LowRank
    gain: float  # the share by which the objective fell; 0 if no step lowers it
    damping: float
    effort: Effort


def damped_step(
    engine: Engine,
    last: LowRank,
    shrinkage: float,
    damping: float,
    effort: Effort,
    tol: float | None,
    noise: float,
    most_steps: int = MOST_AUTO_STEPS,
) -> DampedStep:
    (m, n), r = engine.matrix.shape, last.Q.shape[1]
    density = engine.matrix.n_entries / (m * n)
    # A component that the shrinkage has removed keeps a trace, from which it can grow again.
    values = np.linalg.norm(last.P, axis=0)
    values = np.maximum(values, max(1e-3 * shrinkage / density, 1e-16 * values.max(), 1e-100))
    penalty = shrinkage / values
    # Damping the change of Q itself holds the weak components back most, which finds better minima.
    metric = np.mean(values**2) / values**2

    def best_for(Q: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, float]:
        operator = operator_at(engine, guess, Q, np.eye(r), penalty)
        product = operator.apply(1, np.zeros_like(operator.at.V), rows=True)
        assert product.rows is not None
        return product.rows[:, :r], product.norm2 + float(np.sum(penalty * (Q * values) ** 2))

    P, before = best_for(last.Q, last.P)
    # The unknown is the change of Q Σ, against which all components are of one size.
    solver = InnerSolver(operator_at(engine, P / values, last.Q, np.diag(values), penalty), effort, noise)
    least = _LEAST_DAMPING / float(metric.max())
    growth = 10
    while damping <= _MOST_DAMPING:
        weights = penalty + damping * density * metric
        pull = Pull(pad(weights[None])[0], pad(last.Q * (-shrinkage / weights)))
        Q = last.Q + solver.solve(tol, pull, most_steps)[:, :r] / values
        moved, after = best_for(Q, P)
        if after < before:
            return DampedStep(low_rank(moved, Q), 1 - after / before, max(damping / 10, least), solver.effort)
        if abs(math.sqrt(after) - math.sqrt(before)) <= noise:
            break
        # A solve that ran out of steps would do so again under a damping that is still next to none.
        ran_out = solver.effort.steps >= most_steps
        damping, growth = max(damping * growth, FIRST_DAMPING * ran_out), growth * 2
    return DampedStep(low_rank(P, last.Q), 0.0, FIRST_DAMPING, solver.effort)
