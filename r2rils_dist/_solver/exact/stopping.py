"""The paper's three stopping rules for a fit without a ridge, each made free of the data's unit."""

from __future__ import annotations

from ..._report import StopReason

EXACT_FIT = 4e-15  # the error, against the size of the entries
SMALL_STEP = 1e-13  # the step, against the size of the estimate
SMALL_CHANGE = 1e-9  # the change of the error, against the error

# An error below this that has ceased to fall is rounding, which grows with the rank and the condition.
ROUNDING = 1e-12


def stopping_rule(error: float, last_error: float, step: float, tol: float | None) -> str | None:
    """Errors and step are relative, as above."""
    if error <= EXACT_FIT or last_error / 2 < error <= ROUNDING:
        return StopReason.EXACT_FIT
    if not error < 1e50:
        return StopReason.DIVERGED
    if step <= SMALL_STEP:
        return StopReason.EXACT_FIT if error <= ROUNDING else StopReason.SMALL_STEP
    small = abs(error - last_error) < (SMALL_CHANGE if tol is None else tol) * error
    return StopReason.SMALL_CHANGE if small else None
