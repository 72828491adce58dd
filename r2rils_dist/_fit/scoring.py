"""What a finished trial tells the search, and hands to the next fit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._solver.factors import Factors
from .._solver.method import Method, Start
from .._solver.ridge.held_ranking import held_out_ndcg
from .._solver.ridge.loop import Penalised, RidgeState
from .._solver.tangent import low_rank
from .search.trials import Candidate, Score

_ABOVE_THE_NOISE = 10  # a component's root mean square, against the noise's when it collapsed
_EARLY = 0.65  # a trial ends before its weak components have grown, so they are held against less noise
_WORST = float(np.finfo(float).max)


def scored(
    candidate: Candidate, method: Method, state: Any, held: bool
) -> tuple[Score, Start, np.ndarray | None]:
    """The score; a start for the next fit; and, where the noise collapsed, the directions for Algorithm 1."""
    if not isinstance(method, Penalised):
        result = method.result(state)
        rmse = method.held_out_rmse(state) if held else result.rmse
        start = Start(V=np.ascontiguousarray(result.factors.Q), col_bias=result.factors.col_bias)
        return Score(candidate, _finite(rmse), result.rmse, 0.0), start, None
    rmse = method.held_out_rmse(state) if held else math.nan
    score = Score(candidate, _finite(state.rmse if math.isnan(rmse) else rmse), state.rmse, state.ridge)
    if method.problem.view.implicit:
        score = score._replace(ndcg=held_out_ndcg(method.problem, state.Z))
    directions = None
    if state.objective.learns:
        score, directions = _with_what_was_learned(score, method, state)
    return score, method.onward(state), directions


def _with_what_was_learned(
    score: Score, method: Penalised, state: RidgeState
) -> tuple[Score, np.ndarray | None]:
    view, learned = method.problem.view, state.objective.record()
    supported = method.answers.supported_rank(state.Z, state.objective, _EARLY * state.rmse / view.scale)
    score = score._replace(effective_rank=supported, spread=learned["spread"] * view.scale)
    if not state.objective.collapsed:
        return score, None
    scales = view.scale if view.units is None else math.sqrt(np.mean(view.units.scale**2))
    sizes, directions = _whole_svd(method.result(state).factors)
    exact_rank = int(np.count_nonzero(sizes > _ABOVE_THE_NOISE * math.sqrt(learned["noise"]) * scales))
    return score._replace(exact_rank=exact_rank), directions


def _whole_svd(f: Factors) -> tuple[np.ndarray, np.ndarray]:
    """Of the estimate with its biases: each component's root mean square, and its right singular vector."""
    left = np.column_stack([np.asarray(f.P), f.mean + np.asarray(f.row_bias, np.float64), np.ones(len(f.P))])
    unit = float(np.abs(left[:, :-1]).max()) or 1.0
    P, Q = low_rank(left / unit, np.column_stack([f.Q, np.ones(len(f.Q)), f.col_bias]))
    return unit * np.linalg.norm(P, axis=0) / math.sqrt(len(P) * len(Q)), np.ascontiguousarray(Q)


def _finite(rmse: float) -> float:
    return rmse if math.isfinite(rmse) else _WORST
