"""What a finished trial tells the search, and hands to the next fit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._solver.factors import Factors
from .._solver.method import Method, Result
from .._solver.penalised.held_ranking import held_out_ndcg
from .._solver.penalised.loop import Penalised, RidgeState
from .._solver.product_svd import Lines, product_svd
from .search.trials import Candidate, Score

_ABOVE_THE_NOISE = 10  # a component's root mean square, against the noise's when it collapsed
_EARLY = 0.65  # a trial ends before its weak components have grown, so they are held against less noise
_WORST = float(np.finfo(float).max)


def scored(
    candidate: Candidate, method: Method, state: Any, result: Result, held: bool
) -> tuple[Score, dict[str, Any] | None, np.ndarray | None]:
    """The score; what the next fit may go on with; and, if the noise collapsed, Algorithm 1's directions."""
    if not isinstance(method, Penalised):
        rmse = method.held_out_rmse(state) if held else result.rmse
        return Score(candidate, _finite(rmse), result.rmse, 0.0), None, None
    rmse = method.held_out_rmse(state) if held else math.nan
    score = Score(candidate, _finite(state.rmse if math.isnan(rmse) else rmse), state.rmse, state.ridge)
    if method.problem.view.implicit:
        score = score._replace(ndcg=held_out_ndcg(method.problem, state.Z))
    directions = None
    if state.objective.learns:
        score, directions = _with_what_was_learned(score, method, state, result.factors)
    return score, method.learned(state), directions


def _with_what_was_learned(
    score: Score, method: Penalised, state: RidgeState, factors: Factors
) -> tuple[Score, np.ndarray | None]:
    view, learned = method.problem.view, state.objective.record()
    supported = method.answers.supported_rank(state.Z, state.objective, _EARLY * state.rmse / view.scale)
    score = score._replace(effective_rank=supported, spread=learned["spread"] * view.scale)
    if not state.objective.collapsed:
        return score, None
    scales = view.scale if view.units is None else math.sqrt(np.mean(view.units.scale**2))
    sizes, directions = _whole_svd(factors)
    exact_rank = int(np.count_nonzero(sizes > _ABOVE_THE_NOISE * math.sqrt(learned["noise"]) * scales))
    return score._replace(exact_rank=exact_rank), directions


def _whole_svd(f: Factors) -> tuple[np.ndarray, np.ndarray]:
    """Of the estimate with its biases: each component's root mean square, and its right singular vector."""

    def left(run: slice) -> np.ndarray:
        bias = f.mean + f.row_bias[run].astype(np.float64)
        return np.column_stack([f.P[run], bias, np.ones_like(bias)])

    def right(run: slice) -> np.ndarray:
        return np.column_stack([f.Q[run], np.ones_like(f.col_bias[run]), f.col_bias[run]])

    return product_svd(Lines(len(f.P), left), Lines(len(f.Q), right))


def _finite(rmse: float) -> float:
    return rmse if math.isfinite(rmse) else _WORST
