"""The fitted model: predict, evaluate, recommend, fold in, save."""

from .model import Model, fitted_model, load_model

__all__ = ["Model", "fitted_model", "load_model"]
