"""Plots of a fit and of a store's sampling pattern. They need matplotlib, the extra ``plot``."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .scales import scale_for
from .search import draw_lists, draw_search

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._report import Report
    from .._store.matrix import Matrix

_CELLS = 200  # along each side of the sampling pattern
_CURES = {
    "convergence": "Let it run an iteration.",
    "search": 'Fit with ridge="auto" or rank="auto".',
    "lists": 'Fit with feedback="implicit", and leave neighbors to the search.',
}


def plot_model(report: Report, spectrum: np.ndarray, kind: str | None, ax: Axes | None) -> Figure:
    panels = {
        "convergence": partial(_convergence, report) if report.history else None,
        "search": partial(draw_search, report) if report.trials else None,
        "lists": partial(draw_lists, report) if report.blend_trials else None,
        "spectrum": partial(_spectrum, spectrum),
    }
    if not (isinstance(kind, str) and kind in panels) and (kind is not None or ax is not None):
        raise InputError(f"kind must be one of {', '.join(panels)}, not {kind!r}. One ax takes one kind.")
    kinds = ("search", "lists") if kind == "search" and (ax is None or not report.trials) else (kind,)
    wanted = [draw for name, draw in panels.items() if draw is not None and (kind is None or name in kinds)]
    if not wanted:
        raise InputError(f"This fit has no {kind} to draw. {_CURES[str(kind)]}")
    figure, axes = _canvas(ax, len(wanted), (4.2, 3.3))
    for draw, panel in zip(wanted, axes, strict=True):
        draw(panel)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure


def _canvas(ax: Any, count: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise InputError(f"ax must be one matplotlib Axes, not this {type(ax).__name__}.")
        return ax.figure, [ax]
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib, or this package's extra [plot]."
        ) from None
    figure, axes = plt.subplots(
        1, count, figsize=(count * size[0], size[1]), layout="constrained", squeeze=False
    )
    if "inline" in plt.get_backend():  # a notebook shows the returned figure, and would show it a second time
        plt.close(figure)
    return figure, list(axes[0])


def _convergence(report: Report, ax: Axes) -> None:
    passes = [step.passes for step in report.history]
    train = [step.train_rmse for step in report.history]
    ax.plot(passes, train, ".-", label="training")
    checked = {
        step.passes: step.validation_rmse for step in report.history if step.validation_rmse is not None
    }
    if checked:
        ax.plot(list(checked), list(checked.values()), ".-", label="validation")
    searching = [step.passes for step in report.history if step.stage == "search"]
    if searching:
        ax.axvspan(0, max(searching), color="grey", alpha=0.15, linewidth=0, label="search")
    ax.set(title="Convergence", xlabel="passes over the entries", ylabel="RMSE", yscale=scale_for(train))
    ax.set_xlim(left=0)
    ax.locator_params(axis="x", integer=True)
    ax.legend()


def _spectrum(values: np.ndarray, ax: Axes) -> None:
    ax.plot(np.arange(1, len(values) + 1), values, "o-", markersize=4)
    ax.set(title="Spectrum", xlabel="component", ylabel="singular value", yscale=scale_for(values))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    if ax.get_yscale() == "linear":
        ax.set_ylim(0, 1.08 * values.max() or 1)


def plot_sampling(matrix: Matrix, ax: Axes | None = None) -> Figure:
    """The share of entries that are observed, on a grid over the matrix. It reads each block once."""
    figure, (ax,) = _canvas(ax, 1, (5.6, 4.2))
    from matplotlib.colors import LogNorm, Normalize

    shares = observed_shares(matrix)
    m, n = matrix.shape[::-1] if matrix.transposed else matrix.shape
    seen = shares[shares > 0]
    scale = LogNorm() if scale_for([seen.min(), seen.max()]) == "log" else Normalize(0)
    extent = (-0.5, n - 0.5, m - 0.5, -0.5)
    image = ax.imshow(
        np.ma.masked_equal(shares, 0), norm=scale, aspect="auto", extent=extent, interpolation="nearest"
    )
    ax.set(
        title=f"Sampling pattern: {matrix.n_entries:,} entries",
        xlabel="column position",
        ylabel="row position",
    )
    ax.locator_params(integer=True, nbins=6)
    figure.colorbar(image, ax=ax, label="share observed (white: none)")
    return figure


def observed_shares(matrix: Matrix) -> np.ndarray:
    """In the user's orientation."""
    down, across = (np.arange(size) * min(size, _CELLS) // size for size in matrix.shape)
    areas = np.outer(np.bincount(down), np.bincount(across))
    counts = np.zeros(areas.size)
    for top, load in zip(matrix.row_starts, matrix.loaders, strict=False):
        indptr, indices, _ = load()[:3]
        cells = np.repeat(down[top : top + len(indptr) - 1] * areas.shape[1], np.diff(indptr))
        cells += across[indices]
        counts += np.bincount(cells, minlength=areas.size)
    shares = counts.reshape(areas.shape) / areas
    return shares.T if matrix.transposed else shares
