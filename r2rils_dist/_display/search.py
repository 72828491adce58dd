"""The plot of what a fit tried on held-out entries. What it tried decides the plot's form."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from .scales import scale_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._report import Report, Trial

_FEATURE_NAMES = {"pattern": "pattern", "given": "side features"}


def draw_search(report: Report, ax: Axes) -> None:
    trials = report.trials
    if len({trial.rank for trial in trials}) > 1:
        _along("rank", report.rank, {"tried": trials}, ax)
        ax.locator_params(axis="x", integer=True)
    elif report.feedback == "implicit":
        _implicit(report, ax)
    elif any(trial.prior == "learned" for trial in trials):
        _side_by_side(trials, ax)
    else:
        _along("ridge", report.ridge, {"tried": trials}, ax)


def draw_lists(report: Report, ax: Axes) -> None:
    """A bar for each kind of list that was tried: the factors alone, with neighbours, and with times."""
    trials = report.blend_trials
    labels = [trial.parts.removeprefix("factors ") + ",\nwith repeats" * trial.repeats for trial in trials]
    colours = ["C0" if trial.chosen else "lightgrey" for trial in trials]
    bars = ax.barh(range(len(trials)), [trial.ndcg for trial in trials], color=colours)
    ax.bar_label(bars, [f"{trial.ndcg:.3g}" + " chosen" * trial.chosen for trial in trials], padding=3)
    ax.set_yticks(range(len(trials)), labels, fontsize="small")
    ax.set(title="Choice of lists", xlabel="held-out NDCG@20")
    ax.invert_yaxis()
    ax.margins(x=0.6)


def _along(name: str, choice: float, curves: dict[str, Iterable[Trial]], ax: Axes) -> None:
    """Each curve has its best trial at each value of the setting ``name``."""
    settings: set[float] = set()
    scores: list[float] = []
    ranked = False
    for label, trials in curves.items():
        best: dict[float, float] = {}
        for trial in trials:
            ranked = trial.ndcg is not None
            setting, score = getattr(trial, name), trial.rmse if trial.ndcg is None else trial.ndcg
            best[setting] = (max if ranked else min)(score, best.get(setting, score))
        ax.plot(*zip(*sorted(best.items()), strict=True), "o-", markersize=4, label=label)
        settings |= best.keys()
        scores += best.values()
    if name == "ridge" and scale_for(settings, span=8) == "log":
        least = min(filter(None, settings))
        if 0 in settings:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
        else:
            _plain_log_axis(ax)
    ax.axvline(choice, color="grey", linestyle="--", label=f"chosen: {choice:.3g}")
    measure = "held-out NDCG@20" if ranked else "held-out RMSE"
    ax.set(title=f"Choice of {name}", xlabel=name, ylabel=measure, yscale=scale_for(scores))
    ax.legend(fontsize="small" if len(curves) > 1 else None)


def _plain_log_axis(ax: Axes) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1000 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())


def _implicit(report: Report, ax: Axes) -> None:
    """Against the ridge, with a curve for each weight of the empty cells."""
    curves: dict[str, list[Trial]] = {}
    for trial in sorted(report.trials, key=lambda trial: (trial.zero_weight, trial.graded)):
        label = f"zero weight {trial.zero_weight:.3g}" + ", graded" * trial.graded
        curves.setdefault(label, []).append(trial)
    _along("ridge", report.ridge, dict(curves), ax)
    ax.set_title(f"Choice of ridge and zero weight ({report.zero_weight:.3g})")


def _side_by_side(trials: Iterable[Trial], ax: Axes) -> None:
    """A learned prior has no setting to run along, so each kind of fit gets a line of its own."""
    errors: dict[str, float] = {}
    for trial in trials:
        kind = "learned" if trial.prior == "learned" else f"ridge {trial.ridge:.3g}"
        kind += ", standardised" * trial.standardized
        label = "\n+ ".join([kind, *(_FEATURE_NAMES.get(name, name) for name in trial.features)])
        errors[label] = min(trial.rmse, errors.get(label, np.inf))
    ax.plot(list(errors.values()), range(len(errors)), "o")
    for place, error in enumerate(errors.values()):
        ax.annotate(f"{error:.4g}", (error, place), xytext=(0, 6), textcoords="offset points", ha="center")
    ax.set_yticks(range(len(errors)), list(errors))
    ax.set(title="Choice of prior", xlabel="held-out RMSE", xscale=scale_for(errors.values()))
    ax.set_ylim(len(errors) - 0.5, -0.5)
    ax.margins(x=0.25)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=4)
