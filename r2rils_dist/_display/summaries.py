"""What a notebook shows for a store and for a model. Every piece of text is escaped in ``_card``."""

from __future__ import annotations

import re
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .._ids import Ids
    from .._model.predictor import Predictor
    from .._report import Report
    from .._store.matrix import Matrix, ValueSummary

_SHOWN_IDS, _ID_LENGTH = 3, 32
# Colours are inherited or translucent, so that light and dark themes both work. The classes keep MathJax
# from typesetting an id such as $x$.
_FRAME = (
    '<div class="tex2jax_ignore mathjax_ignore" style="display:inline-block;max-width:52em;'
    'padding:.5em .9em;border:1px solid #8886;border-radius:6px">'
)
_CELL = "text-align:left;vertical-align:top;padding:.15em 1.2em .15em 0"
_NOTE = "margin-top:.5em;padding-left:.6em;border-left:3px solid #e69f00"


def store_html(matrix: Matrix) -> str:
    sides = [(matrix.row_ids, matrix.row_counts), (matrix.col_ids, matrix.col_counts)]
    (row_ids, row_counts), (col_ids, col_counts) = sides[::-1] if matrix.transposed else sides
    m, n = len(row_ids), len(col_ids)
    facts = {
        "Entries": f"{matrix.n_entries:,} ({100 * matrix.n_entries / (m * n):.3g} % of the matrix)",
        "Values": _values(matrix.values),
        "Row ids": _some(row_ids),
        "Column ids": _some(col_ids),
        "Entries in a row": _spread(row_counts),
        "Entries in a column": _spread(col_counts),
        "Blocks": f"{len(matrix.loaders):,}",
        "Location": matrix.location or "in memory",
    }
    apart = f"The entries fall into {matrix.groups:,} groups that share no row or column."
    return _card("Store", f"{m:,} × {n:,}", facts, [apart] if matrix.groups > 1 else [])


def model_html(predictor: Predictor, report: Report) -> str:
    outcome = "converged" if report.converged else "did not converge"
    facts = _of_interactions(report) if report.feedback == "implicit" else _of_values(predictor, report)
    if report.effective_rank is not None:
        facts["Effective rank"] = f"{report.effective_rank} of {report.rank}"
    facts |= {
        "Row ids": _some(predictor.row_ids),
        "Column ids": _some(predictor.col_ids),
        "Fit": f"{outcome} ({report.stop_reason})",
        "Work": f"{report.iterations:,} iterations, {report.passes:,} passes, {report.seconds:,.1f} s",
    }
    size = f"{len(predictor.row_ids):,} × {len(predictor.col_ids):,}, rank {report.rank}"
    return _card("Model", size, facts, report.warnings)


def _of_interactions(report: Report) -> dict[str, str]:
    facts = {
        "Feedback": "implicit: scores rank the columns, and are no predicted values",
        "Ridge": _setting(report, "ridge"),
        "Zero weight": _setting(report, "zero_weight"),
    }
    scores = [trial.ndcg for trial in report.trials if trial.ndcg is not None]
    if scores:
        facts["Best held-out NDCG@20"] = f"{max(scores):.3g}"
    facts["Neighbours"] = "yes" if report.neighbors else "no"
    for repeats, name in (False, "Lists"), (True, "Lists with repeats"):
        if trials := [trial for trial in report.blend_trials if trial.repeats == repeats]:
            tried = (f"{trial.parts} {trial.ndcg:.3g}" + " (chosen)" * trial.chosen for trial in trials)
            facts[f"{name}, NDCG@20"] = "; ".join(tried)
    return facts


def _of_values(predictor: Predictor, report: Report) -> dict[str, str]:
    facts = {"Training RMSE": f"{report.train_rmse:.4g}"}
    if report.prior == "learned":
        facts["Prior"] = f"learned, about as strong as a ridge of {report.ridge:.3g}"
    else:
        facts["Ridge"] = _setting(report, "ridge")
    if report.loss == "robust":
        facts["Loss"] = "robust: stray values count for less"
    sides = {"row": predictor.objective.rows, "column": predictor.objective.cols}
    scaled = next((name for name, side in sides.items() if side.units is not None), None)
    if scaled:
        facts["Standardised"] = f"each {scaled} has its own centre and scale"
    if report.noise is not None:
        facts["Noise"] = f"standard deviation {report.noise:.3g}" + ", in standardised units" * bool(scaled)
    bounds = f"each {scaled}'s range" if scaled else "that range"
    return facts | {
        "Biases": "yes" if predictor.biases else "no",
        "Training values": _values(predictor.values),
        "Predictions": f"clipped to {bounds}" if predictor.clip else "not clipped",
    }


def _setting(report: Report, name: str) -> str:
    searched = len({getattr(trial, name) for trial in report.trials}) > 1
    return f"{getattr(report, name):.3g}" + ", chosen on held-out entries" * searched


def _values(values: ValueSummary) -> str:
    return (
        f"{values.low:.4g} to {values.high:.4g}, mean {values.mean:.4g}, standard deviation {values.std:.3g}"
    )


def _spread(counts: np.ndarray) -> str:
    return f"{counts.min():,} to {counts.max():,}, median {np.median(counts):,.0f}"


def _some(ids: Ids) -> str:
    texts = map(str, ids.take(np.arange(min(_SHOWN_IDS, len(ids)))).to_pylist())
    shown = [text if len(text) <= _ID_LENGTH else text[: _ID_LENGTH - 1] + "…" for text in texts]
    return ", ".join(shown + ["…"] * (len(ids) > _SHOWN_IDS))


def _card(title: str, size: str, facts: dict[str, str], notes: Iterable[str]) -> str:
    rows = "".join(
        f'<tr style="background:none"><th style="{_CELL};font-weight:normal;opacity:.7">{_text(name)}</th>'
        f'<td style="{_CELL}">{_text(value)}</td></tr>'
        for name, value in facts.items()
    )
    remarks = "".join(f'<div style="{_NOTE}">{_text(note)}</div>' for note in notes)
    table = f'<table style="margin:.4em 0 0;border:none;table-layout:auto">{rows}</table>'
    return f"{_FRAME}<b>{_text(title)}</b> {_text(size)}{table}{remarks}</div>"


def _text(text: str) -> str:
    """Escaped; control characters, and those that would turn the rest of the line around, become U+FFFD."""
    return escape(re.sub(r"[\x00-\x1f\x7f\u202a-\u202e\u2066-\u2069]", "\ufffd", text))
