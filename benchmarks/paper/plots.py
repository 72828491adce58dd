"""One look for all the plots."""

from contextlib import contextmanager

from .runs import ALS, OURS, PLAIN, SCALED

STYLES = {
    OURS: {"color": "#0072b2", "marker": "o"},
    PLAIN: {"color": "#e69f00", "marker": "s"},
    SCALED: {"color": "#009e73", "marker": "D"},
    ALS: {"color": "#777777", "marker": "^"},
}


@contextmanager
def panels(bench, name, rows=1, columns=1):
    """Yields the axes, and saves the figure. The first axes carry the legend."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"lines.markersize": 4, "axes.grid": True, "grid.alpha": 0.3, "font.size": 9}):
        figure = Figure(figsize=(max(4.2 * columns, 5.2), 3.1 * rows), layout="constrained")
        yield figure.subplots(rows, columns)
        figure.axes[0].legend()
        figure.savefig(bench.out / f"paper-{name}.png", dpi=100)
