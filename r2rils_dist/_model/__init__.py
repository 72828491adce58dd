"""The fitted model. ``Model`` gets its methods from the packages predict, rank, fold_in and io."""

from .._solver.prediction import values_at
from .from_fit import fitted_model
from .model import Model, load_model

__all__ = ["Model", "fitted_model", "load_model", "values_at"]
