"""Check the options against one another and the data, and settle what an earlier model decides."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._errors import InputError
from .._model import Model
from .._options import Settings
from .._store.matrix import Matrix

MOST_RANK = 4096  # a row of a factor is one compiled vector


def check_together(settings: Settings, features: bool, weights: bool, validation: bool) -> None:
    """Refuse options that contradict one another, by name."""
    s = settings
    if s.implicit:
        senseless = {
            "ridge=0": s.ridge == 0,
            "zero_weight=0": s.zero_weight == 0,
            'prior="learned"': s.prior == "learned",
            "biases=True": s.biases,
            "standardize=True": s.standardize,
            "inner_tol": s.inner_tol is not None,
            "update": s.update != Settings.update,
            "scale_columns": s.scale_columns,
            'loss="robust"': s.loss == "robust",
            "validation": validation,
        }
        if names := [name for name, given in senseless.items() if given]:
            raise InputError(
                f'{" and ".join(names)} cannot be used with feedback="implicit". Leave it out: every '
                "interaction counts as a 1, and the settings are chosen on held-out ones."
            )
    elif s.zero_weight is not None:
        raise InputError(
            'zero_weight is the weight of unobserved cells: set feedback="implicit", or leave it out.'
        )
    elif s.neighbors:
        raise InputError('neighbors improve lists of interactions: set feedback="implicit", or leave it out.')
    if s.prior == "learned" and s.ridge is not None:
        raise InputError(
            f'prior="learned" learns its own penalty, so ridge={s.ridge:g} has no place. Leave one out.'
        )
    if (s.update != Settings.update or s.scale_columns) and (s.ridge != 0 or s.biases or weights):
        raise InputError(
            "update and scale_columns vary the paper's algorithm: set ridge=0, without biases or weights."
        )
    if s.ridge == 0 and (features or s.standardize):
        name = "row_features and col_features" if features else "standardize=True"
        raise InputError(
            f"{name} cannot be used with ridge=0, which fits the entries alone. Leave ridge out."
        )
    if s.standardize and s.biases is False:
        raise InputError(
            "standardize=True gives each column a centre, which biases=False forbids. Leave one out."
        )


def for_data(settings: Settings, matrix: Matrix, init: Any, earlier_prior: str | None) -> Settings:
    """Settle the prior, and take what was left open from the model that the fit starts from.

    ``earlier_prior`` is that of a checkpoint, which resumes as what it was.
    """
    s = settings
    if isinstance(init, Model):
        s = _from_model(s, init)
    former = "ridge" if earlier_prior == "ridge" else "learned"
    prior = s.prior or ("ridge" if s.ridge is not None or s.implicit else former)
    s = replace(s, prior=prior)
    if s.standardize is None and (prior == "ridge" or s.biases is False):
        s = replace(s, standardize=False)
    if s.rank is not None and s.rank > min(*matrix.shape, MOST_RANK):
        m, n = matrix.shape[::-1] if matrix.transposed else matrix.shape
        limit = f"the smaller side of this {m} x {n} matrix" if s.rank > min(m, n) else "the limit"
        raise InputError(
            f"The rank, {s.rank}, is above {limit}. Choose a rank from 1 to {min(m, n, MOST_RANK)}."
        )
    return s


def _from_model(s: Settings, model: Model) -> Settings:
    report, objective = model.report, model._objective
    s = replace(s, rank=s.rank or report.rank)
    if s.feedback != report.feedback or s.prior not in (None, report.prior):
        return s
    if s.ridge is None and s.loss is None and report.loss == "robust":
        s = replace(s, loss="robust")
    if s.ridge is None and not (report.ridge == 0 and s.standardize):
        same_ridge = s.rank == report.rank and report.prior == "ridge"
        s = replace(s, prior=report.prior, ridge=report.ridge if same_ridge else None)
    # Standardised rows are no option's doing, and are found in the data again.
    if s.standardize is None and s.biases is not False and s.ridge != 0 and objective.rows.units is None:
        s = replace(s, standardize=objective.cols.units is not None)
    if s.implicit and s.rank == report.rank:
        s = replace(
            s, zero_weight=s.zero_weight or report.zero_weight, graded=objective.graded_from is not None
        )
    return s
