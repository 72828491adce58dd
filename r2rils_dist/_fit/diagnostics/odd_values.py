"""Warnings about values that least squares fits badly: a long tail, strays far from the rest, mixed units."""

from __future__ import annotations

import reprlib

import numpy as np

from ..._kernels.survey import HIGH, HIGH_AT, LOW, LOW_AT
from ..._store.matrix import Matrix
from .long_tail import has_a_long_tail
from .strays import Strays, beyond_a_gap, within_columns
from .survey import Survey
from .units import variables, ways_to_try

_NAMED = 3
_LOPSIDED = 0.02  # the mean weight against the largest


def value_warnings(survey: Survey, matrix: Matrix, standardised: bool) -> list[str]:
    """At most one, since each of these faults distorts the signs of the others."""
    values, columns, survey = matrix.values, survey, variables(survey)
    # A stored weight is a share of the largest, so the product is the total in units of that.
    if (
        matrix.mean_weight
        and matrix.mean_weight < _LOPSIDED
        and matrix.mean_weight * matrix.n_entries < sum(matrix.shape)
    ):
        return [
            f"The largest weight is {1 / matrix.mean_weight:,.0f} times their mean, so a few entries decide "
            "the fit. Cap the weights, or use their square roots."
        ]
    if has_a_long_tail(survey):
        return [
            f"The values are very skewed: their mean is {values.mean:.4g} and the largest is "
            f"{values.high:.4g}, so a few large ones decide the fit. Fit their logarithms"
            f"{'' if values.low else ', as log(1 + value)'}; or, if they count clicks, plays or purchases, "
            'use implicit feedback: feedback="implicit" (--feedback implicit).'
        ]
    unlike = ways_to_try(survey) == (True,)
    strays = beyond_a_gap(survey) or within_columns(survey, standardised or unlike)
    if strays is not None:
        return [_about(strays, survey, matrix)]
    # Marks in every row of a table that lies on its side hide that it does.
    if columns.across is not None and (strays := within_columns(columns.across, False)) is not None:
        return [_about(strays, columns.across, matrix)]
    if unlike and not standardised and survey is columns:
        return [
            "The columns' spreads differ so much that they seem to be in different units, and the widest "
            "decide the fit. Give each its own scale with standardize=True (--standardize)."
        ]
    return []


def _about(strays: Strays, survey: Survey, matrix: Matrix) -> str:
    table = survey.table
    found = [
        (float(table[column, extreme]), int(table[column, at]), int(column))
        for extreme, at, columns, sign in ((HIGH, HIGH_AT, strays.high, -1), (LOW, LOW_AT, strays.low, 1))
        for column in columns[np.argsort(sign * table[columns, extreme], kind="stable")[:_NAMED]]
    ]
    found.sort(key=lambda stray: -abs(stray[0] - matrix.values.mean))
    named = []
    for value, along, line in found[:_NAMED]:
        i, j = (line, along) if survey.of_rows else (along, line)
        ids = matrix.row_ids.take([i])[0].as_py(), matrix.col_ids.take([j])[0].as_py()
        row, column = map(reprlib.repr, ids[:: -1 if matrix.transposed else 1])
        named.append(f"{_typed(value)} in row {row}, column {column}")
    count, mark = max(strays.number, len(found)), _typed(found[0][0])
    how_many = "1 value lies" if count == 1 else f"{'About ' * strays.estimated}{count:,} values lie"
    return (
        f"{how_many} far outside the rest: {'; '.join(named)}"
        f"{'; and more' if count > len(named) else ''}. One can spoil many predictions. Correct it, or, if "
        f"it marks a missing value, read the data with missing={mark} "
        f"(--missing{'=' if mark.startswith('-') else ' '}{mark})."
    )


def _typed(value: float) -> str:
    """With all its digits, so that it matches when it is typed."""
    return repr(value).removesuffix(".0")
