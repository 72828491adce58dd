"""The fitted model. ``Model`` gets its methods from the packages predict, rank, fold_in and io."""

from .from_fit import fitted_model, knowing_order
from .model import Model, load_model

__all__ = ["Model", "fitted_model", "knowing_order", "load_model"]
