"""A ledger as named arrays and plain values, as ``docs/formats.md`` has it, and back.

Every key is spelled out here, so that no change to a class can change the format. A key that an earlier
release did not write is read as that release behaved.
"""

from __future__ import annotations

from typing import Any

from .._report import Iteration
from .._solver.factors import Factors
from .._solver.fitted import ColumnUnits, FittedObjective, Side
from .._solver.method import Result, Start
from .._store.matrix import ValueSummary
from .diagnostics.trial_noise import TrialNoise
from .ledger import Anchor, Attempt, Leader, Ledger
from .search.trials import Candidate, Score

VERSION = 3
Tree = dict[str, Any]

# What a checkpoint stands for where it does not name an option.
FORMER_IDENTITY = {
    "prior": "ridge",
    "standardize": False,
    "feedback": "explicit",
    "zero_weight": "auto",
    "neighbors": "auto",
    "loss": "auto",
    "row_features": "none",
    "col_features": "none",
}

_ITERATION = ["iteration", "stage", "rank", "ridge", "train_rmse", "validation_rmse", "passes", "seconds"]
_CANDIDATE = ["kind", "rank", "ridge", "features", "standardised", "biases", "zero_weight", "graded", "loss"]
_SCORE = ["rmse", "train_rmse", "ridge", "ndcg", "effective_rank", "spread", "exact_rank", "cut_short_at"]
_ATTEMPT = ["objective", "stop_reason", "iterations"]
_FACTORS = ["P", "Q", "row_bias", "col_bias", "mean"]
_OBJECTIVE = ["shift", "scale", "noise", "weight_unit", "implicit", "unobserved", "graded_from", "threshold"]
_SIDE = ["penalty", "biased", "coefficients", "information", "average", "mass", "basis", "given"]
_UNITS = ["centre", "scale", "low", "high"]


def _fields(item: Any, names: list[str]) -> Tree:
    return {name: getattr(item, name) for name in names}


def ledger_to_tree(ledger: Ledger) -> Tree:
    anchor, leader = ledger.anchor, ledger.leader
    return {
        "history": [_fields(step, _ITERATION) for step in ledger.history],
        "scores": [
            {"candidate": _fields(s.candidate, _CANDIDATE)}
            | _fields(s, _SCORE)
            | {"noise": s.noise and s.noise.record()}
            for s in ledger.scores
        ],
        "anchor": anchor
        and {
            "score": anchor.score,
            "Q": anchor.start.V,
            "col_bias": anchor.start.col_bias,
            "learned": anchor.start.learned,
        },
        "directions": ledger.directions,
        "lists": ledger.lists,
        "attempts": [_fields(attempt, _ATTEMPT) for attempt in ledger.attempts],
        "best": ledger.best and _result_to_tree(ledger.best),
        "run": ledger.run,
        "leader": leader
        and {"result": _result_to_tree(leader.result), "rmse": leader.rmse, "iteration": leader.iteration},
    }


def ledger_from_tree(tree: Tree) -> Ledger:
    anchor, best, leader = tree["anchor"], tree["best"], tree["leader"]
    history = tuple(Iteration(**step) for step in tree["history"])
    ridge = history[-1].ridge
    return Ledger(
        history=history,
        scores=tuple(map(_score, tree["scores"])),
        anchor=anchor
        and Anchor(
            anchor["score"], Start(V=anchor["Q"], col_bias=anchor["col_bias"], learned=anchor.get("learned"))
        ),
        directions=tree.get("directions"),
        lists=tree.get("lists"),
        attempts=tuple(Attempt(**attempt) for attempt in tree["attempts"]),
        best=best and _result(best, ridge),
        run=tree["run"],
        leader=leader and Leader(_result(leader["result"], ridge), leader["rmse"], leader["iteration"]),
    )


def _score(tree: Tree) -> Score:
    candidate: Tree
    if "candidate" not in tree:
        candidate = {
            "rank": tree["rank"],
            "ridge": tree["ridge"],
            "biases": False if tree["ridge"] == 0 else None,
        }
    else:
        candidate = tree["candidate"] | {"features": tuple(tree["candidate"]["features"])}
    facts = {name: tree[name] for name in _SCORE if name in tree}
    candidate.setdefault("kind", _former_kind(candidate))
    return Score(
        Candidate(**candidate), **facts, noise=tree.get("noise") and TrialNoise.restored(tree["noise"])
    )


def _former_kind(candidate: Tree) -> str:
    """Before version 3, a candidate did not name its kind."""
    if candidate["ridge"] is None:
        return "learned"
    if candidate.get("zero_weight") is not None:
        return "implicit"
    return "exact" if candidate["ridge"] == 0 and candidate["biases"] is False else "ridge"


def _result_to_tree(result: Result) -> Tree:
    fitted = None
    if result.fitted is not None:
        fitted = _fields(result.fitted, _OBJECTIVE)
        for name, side in ("rows", result.fitted.rows), ("cols", result.fitted.cols):
            fitted[name] = _fields(side, _SIDE) | {"units": side.units and _fields(side.units, _UNITS)}
    others = _fields(result, ["rmse", "objective", "warnings", "ridge", "effective_rank", "values"])
    return others | {"factors": _fields(result.factors, _FACTORS), "fitted": fitted}


def _result(tree: Tree, ridge: float) -> Result:
    fitted = tree.get("fitted")
    if fitted is not None:
        rows, cols = (
            Side(**side | {"units": side["units"] and ColumnUnits(**side["units"])})
            for side in (fitted["rows"], fitted["cols"])
        )
        fitted = FittedObjective(**fitted | {"rows": rows, "cols": cols})
    factors, warnings = Factors(**tree["factors"]), tuple(tree["warnings"])
    return Result(
        factors,
        tree["rmse"],
        tree["objective"],
        warnings,
        fitted,
        tree.get("ridge", ridge),
        tree.get("effective_rank"),
        tree.get("values") and ValueSummary(*tree["values"]),
    )
