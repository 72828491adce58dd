"""Learn from held-out gaps how to correct a model's fill, and fill a tile by that."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._runtime.blas import one_blas_thread
from .blend import FOLDS, Blend, fit_blend
from .error_bars import ErrorBars, Evidence, fit_error_bars
from .grid import Axis
from .low_rank import Side, by_gap, clipped, low_rank
from .matrix import Hidden, Matrix
from .scales import stray_size
from .seasons import blindness
from .terms import Neighbourhood, Terms, terms_of
from .tiles import Box, widened

log = logging.getLogger("r2rils_dist.fill")

_FEWEST_SAMPLES = 8


@dataclass(frozen=True)
class Filler:
    """With no neighbourhoods, the fill is the model's own."""

    kinds: Sequence[Neighbourhood] = ()
    blend: Blend | None = None
    bars: ErrorBars | None = None

    def __call__(self, core: Box, rows: Side, columns: Side, tile: np.ndarray, *patches: np.ndarray) -> Any:
        """The filled tile and, with error bars, its standard deviations, stacked."""
        own = rows.cut(core[:1]), columns.cut(core[1:])
        gaps = np.isnan(tile) & (own[1].count > 0)
        result = np.empty((1 + (self.bars is not None), *tile.shape), tile.dtype)
        with one_blas_thread():
            fill, terms = low_rank(*own, tile.dtype), []
            if self.blend is not None and gaps.any():
                terms = terms_of(self.kinds, patches, core, gaps, (rows, columns), self.bars is not None)
                fill[gaps] += self.blend.correction(terms, by_gap(blindness(own[0].count), gaps, tile.dtype))
            result[0] = np.where(gaps, clipped(fill, *own), tile)
            if self.bars is not None:
                result[1] = tile * 0
                if gaps.any():
                    result[1][gaps] = self.bars(Evidence.of(fill[gaps], gaps, *own).with_terms(terms))
        return result


class Scores(NamedTuple):
    """Root mean squared errors on the held-out cells."""

    cells: int
    rmse: float
    low_rank_rmse: float
    interpolation_rmse: float | None
    means_rmse: float
    order: list[str]  # the neighbourhoods that are used


def placed(sides: tuple[Side, Side], axes: Sequence[Axis]) -> tuple[Side, Side]:
    places = [None if axis.places is None else _with_spaced(axis.places) for axis in axes]
    return replace(sides[0], places=tuple(places[:1])), replace(sides[1], places=tuple(places[1:]))


def _with_spaced(places: np.ndarray) -> np.ndarray:
    """Local averages count a short step as a whole one, so that their reach stays within the halo."""
    return np.column_stack([places, np.cumsum(np.maximum(np.diff(places, prepend=-1), 1)) - 1])


class Sample(NamedTuple):
    """Held-out cells, with a number for each in every array."""

    truth: np.ndarray
    fill: np.ndarray  # the low-rank one
    means: np.ndarray
    unit: np.ndarray
    blind: np.ndarray
    folds: np.ndarray
    terms: list[Terms]
    evidence: Evidence | None


def samples_of(
    matrix: Matrix,
    hidden: Hidden,
    sides: tuple[Side, Side],
    means: np.ndarray,
    kinds: Sequence[Neighbourhood],
    most: int,
) -> Iterator[Sample]:
    """One for each window. ``sides`` and the columns' ``means`` know nothing of the ``hidden`` cells."""
    windows, bars = [box for box, _ in hidden.masks], sides[0].noise is not None
    wanted = [widened(box, kind.halo, matrix.shape) for box in windows for kind in kinds]
    found = matrix.gathered(windows + wanted)
    truths, patches = found[: len(windows)], map(hidden.taken_from, found[len(windows) :], wanted)
    rng = np.random.default_rng(0)
    for box, truth in zip(windows, truths, strict=True):
        own = sides[0].cut(box[:1]), sides[1].cut(box[1:])
        gaps = ~np.isnan(truth) & np.isnan(hidden.taken_from(truth, box)) & (own[1].count > 0)
        count = np.count_nonzero(gaps)
        gaps[gaps] = rng.random(count) * count * len(windows) < most
        terms = terms_of(kinds, [next(patches) for _ in kinds], box, gaps, sides, bars)
        fill = low_rank(*own, truth.dtype)[gaps]
        yield Sample(
            truth[gaps],
            fill,
            np.broadcast_to(means[box[1:]], gaps.shape)[gaps],
            np.broadcast_to(np.asarray(own[1].unit), gaps.shape)[gaps],
            by_gap(blindness(own[0].count), gaps, fill.dtype),
            _folds(gaps),
            terms,
            Evidence.of(fill, gaps, *own) if bars else None,
        )


def learn(
    samples: Sequence[Sample], kinds: Sequence[Neighbourhood], strays: bool
) -> tuple[Filler, Scores | None]:
    """With too few held-out cells to learn from, the fill is the model's own and has no scores.

    With ``strays``, the held-out values that a first blend misses by far count for less in a second.
    """
    if sum(len(sample.truth) for sample in samples) < _FEWEST_SAMPLES:
        return Filler(), None
    truth, fill, means, unit, blind, folds, terms, evidence = _joined(samples)
    errors = truth.astype(np.float64) - fill
    blend, left = fit_blend(terms, blind, errors, unit, folds)
    if strays:
        excess = np.maximum(np.abs(left / unit) / stray_size(left / unit), 1)
        blend, left = fit_blend(terms, blind, errors, unit * excess, folds)
    used, bars = [kinds[k] for k in blend.used], None
    if evidence is not None:
        evidence = evidence._replace(prediction=(truth - left).astype(fill.dtype))
        bars = fit_error_bars(evidence.with_terms([terms[k] for k in blend.used]), left, folds)
    plain = (each.plain for each in terms if each.plain is not None)
    best = min((_rms(np.where(np.isnan(each), truth - means, errors - each)) for each in plain), default=None)
    names = [kind.name for kind in used]
    scores = Scores(len(truth), _rms(left), _rms(errors), best, _rms(truth - means), names)
    return Filler(used, blend, bars), scores


def _folds(gaps: np.ndarray) -> np.ndarray:
    """Stretches of rows, since errors that lie together go together; or parts of them, if they are few."""
    rows, columns = np.nonzero(gaps.reshape(len(gaps), -1))
    stretches = rows * min(FOLDS, len(gaps)) // len(gaps)
    bands = max(FOLDS // 2 // max(len(np.unique(stretches)), 1), 1)
    return np.asarray((stretches + columns * bands // gaps[0].size * 7) % FOLDS)


def _joined(parts: Sequence[Any]) -> Any:
    """Like nests of tuples, lists and arrays as one, with their arrays end to end."""
    first = parts[0]
    if first is None or isinstance(first, np.ndarray):
        return None if first is None else np.concatenate(parts)
    members = [_joined(each) for each in zip(*parts, strict=True)]
    return first._make(members) if hasattr(first, "_make") else members


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors, dtype=np.float64))))
