"""The survey of the values without the strays, from which a robust fit takes its centres and scales."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.engine import Engine
from ..._engine.shard import BlockData
from ..._engine.tree import Sums
from ..._engine.work import Pass
from ..._solver.fences import Fences, fences, line_medians
from ..._store.blocks import offsets
from ..._store.matrix import Block, ValueSummary
from .survey import Survey, block_survey

_FOR_A_LINE, _FEWEST, _MOST = 64, 2**16, 2**20  # sampled values
_RUN, _PILE = 16, 0.45
_REACH, _MOST_REACH, _FEWEST_IN_A_LINE = 6.0, 100.0, 8  # in a line's median sizes; in all; its values


class Bulk(NamedTuple):
    survey: Survey
    values: ValueSummary  # with the range of all values, strays too
    sizes: tuple[float, float]  # of the largest line along the survey's, and across them; see ``_largest``
    piled: bool  # whether about half of the values, or more, are their line's median: zeros, or five stars

    def reach(self, standardised: bool) -> float:
        """How many standard deviations from the mean a value may lie, because its row or column is large.

        A fit's start clips the values there. A line that it clipped as a whole would be slow to recover.
        """
        along, across = self.sizes
        return min(_REACH * max(1.0, across, 0.0 if standardised else along), _MOST_REACH)


def bulk_survey(engine: Engine, whole: Survey) -> Bulk:
    """In two passes: a sample gives each line its fences, and the values within them are surveyed."""
    matrix = engine.matrix
    size = min(max(_FOR_A_LINE * len(whole.table), _FEWEST), _MOST)
    (parts,), _ = engine.run(Pass("survey", _sample, (max(matrix.n_entries / size, 1.0),), as_stored=True))
    rows, cols, values = map(np.concatenate, zip(*parts, strict=True))
    everywhere = np.zeros(len(values), np.intp)
    pooled = fences(everywhere, values, 1)

    def surveyed(like: Survey) -> Survey:
        lines = rows if like.of_rows else cols
        own = fences(lines, values, len(like.table), pooled)
        inside = values[own.hold(lines, values)]
        if len(inside) < 2 or inside.min() == inside.max():
            return like
        scale = float(np.abs(inside).max())
        rough = ValueSummary(0.0, scale * float(np.std(inside / scale)), inside.min(), inside.max())
        args = like.of_rows, matrix.shape[1], rough, *own
        return engine.run(Pass("survey", _survey_inside, args, as_stored=True, all_columns=True)).sums[0]

    survey = surveyed(whole)
    if whole.across is not None:
        survey = replace(survey, across=surveyed(whole.across))
    summary, (means, spreads) = _pooled_moments(survey, matrix.values), survey.moments()
    along, across = (rows, cols) if survey.of_rows else (cols, rows)
    scales = np.where(spreads > 0, survey.unit * spreads, summary.std)
    sizes = (
        _largest(along, np.abs(values - summary.mean) / summary.std),
        _largest(across, np.abs(values - means[along]) / scales[along]),
    )
    piled = max(_share_at_medians(everywhere, values), _share_at_medians(along, values)) > _PILE
    return Bulk(survey, summary, sizes, piled)


def _share_at_medians(lines: np.ndarray, values: np.ndarray) -> float:
    counts = np.bincount(lines)
    same = values == line_medians(lines, values, len(counts))[lines]
    return np.count_nonzero(same & (counts[lines] >= _FEWEST_IN_A_LINE)) / len(values)


def _largest(lines: np.ndarray, sizes: np.ndarray) -> float:
    """The highest median of the sizes in any line that has enough of them, and is not half markers."""
    counts = np.bincount(lines)
    medians = line_medians(lines, sizes, len(counts))
    return float(medians[(counts >= _FEWEST_IN_A_LINE) & (medians < _MOST_REACH / 2)].max(initial=0))


def _pooled_moments(survey: Survey, values: ValueSummary) -> ValueSummary:
    (means, spreads), counts = survey.moments(), survey.counts
    mean = float(np.average(means, weights=counts))
    squares = counts @ np.where(counts > 0, (means - mean) / survey.unit, 0) ** 2
    squares += np.maximum(counts - 1, 0) @ spreads**2
    return values._replace(mean=mean, std=survey.unit * math.sqrt(squares / counts.sum()) or values.std)


def _sample(block: BlockData, stride: float) -> Sums:
    """Short runs of entries, so that a row has several or none, each from a random place in its stretch."""
    assert block.stored is not None
    indptr, indices, values = block.stored[:3]
    starts = np.arange(0, len(values), _RUN * stride)
    picks = (
        starts + _RUN * (stride - 1) * np.random.default_rng(block.first_row).random(len(starts))
    ).astype(np.intp)
    picks = np.add.outer(picks, np.arange(_RUN)).ravel()
    picks = picks[picks < len(values)]
    rows = block.first_row - 1 + np.searchsorted(indptr, picks, "right")
    return ([(rows, indices[picks].astype(np.intp), values[picks].astype(np.float64))],)


def _survey_inside(
    block: BlockData, of_rows: bool, n: int, rough: ValueSummary, low: np.ndarray, high: np.ndarray
) -> Sums:
    assert block.stored is not None
    indptr, indices, values = block.stored[:3]
    lines = block.first_row + np.repeat(np.arange(len(indptr) - 1), np.diff(indptr)) if of_rows else indices
    kept = Fences(low, high).hold(lines, values)
    inside = Block(offsets(kept)[indptr], indices[kept], values[kept])
    return (block_survey(block._replace(stored=inside), of_rows, n, rough, False),)
