"""The former path of ``predict.evaluate``."""

from .predict.evaluate import Evaluation

__all__ = ["Evaluation"]
