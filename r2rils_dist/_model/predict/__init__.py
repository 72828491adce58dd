"""Predicted values for pairs of ids, and their error on test entries."""

from .pairs import Written, is_lazy, once

__all__ = ["Written", "is_lazy", "once"]
