"""HTML summaries and plots. A store and a model reach them through ``_runtime/views.py``."""

from .plots import plot_model, plot_sampling
from .summaries import model_html, store_html

__all__ = ["model_html", "plot_model", "plot_sampling", "store_html"]
