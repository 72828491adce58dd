"""HTML summaries and plots. They are given plain facts, and import neither the store nor the model."""

from .plots import plot_model, plot_sampling
from .summaries import model_html, store_html

__all__ = ["model_html", "plot_model", "plot_sampling", "store_html"]
