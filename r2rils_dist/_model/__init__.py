"""The fitted model: predict, evaluate, recommend, fold in, save."""

from .from_fit import fitted_model
from .model import Model, load_model
from .values import values_at

__all__ = ["Model", "fitted_model", "load_model", "values_at"]
