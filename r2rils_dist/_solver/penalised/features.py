"""What a prior is told of each line: a constant, its pattern, and the user's features.

*Which* columns a row has entries in says much about its values. So take a rough SVD of the pattern B, which
has a one for each entry. A row's pattern features are the sum of the right singular vectors over its
columns, as ``fitted.pattern_features`` scales it; a column's are alike, with the left ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._engine.shard import BlockData
from ..._engine.sizes import PATTERN
from ..._engine.tree import Sums
from ..._engine.work import Pass
from ..._kernels import layout
from ..._kernels.start import pattern_step
from ..fitted import pattern_features
from ..terms.centres import CentreRegression, RidgeCentres
from .problem import Pair, PatternBasis, PenalisedProblem
from .start import random_lanes
from .tall import cross, inverse_root, orthonormalised, precise_gram, slices_of, summed, turned

_ROUNDS = 2


class GivenFeatures(NamedTuple):
    """The user's encoded features of one side's lines."""

    width: int
    of_lines: Callable[[slice], np.ndarray]


def add_features(
    problem: PenalisedProblem,
    pattern: bool,
    basis: np.ndarray | None,
    given: tuple[GivenFeatures | None, GivenFeatures | None],
    seed: int,
) -> None:
    """Set ``problem.features``. ``basis`` holds the right singular vectors, if they are known."""
    n, dtype = len(problem.mass.cols), problem.lanes.dtype
    parts: list[Pair] = []
    if pattern:
        basis = _basis(problem, seed) if basis is None else layout.padded(np.asarray(basis), PATTERN, dtype)
        (sums, counts), rows = problem.rows.sweep(Pass("pattern", _pattern_sums, (basis, True), PATTERN + 1))
        # BᵀB V is at hand, and with it the turn that makes the left vectors B V orthonormal.
        gram = summed(cross, basis, sums)
        whitening = inverse_root((gram + gram.T) / 2 + 1e-5 * np.trace(gram) * np.eye(PATTERN))
        problem.pattern = PatternBasis(problem.engine.shelf.put(basis), whitening)
        del basis
        parts.append(Pair(rows, pattern_features(turned(sums, whitening), counts)))
        del sums
    widths = [0 if side is None else side.width for side in given]
    row_parts = [part.rows for part in parts]
    if given[0] is not None and widths[0]:
        row_parts.append(problem.rows.place(given[0].of_lines, widths[0]))
    common = 1 + (PATTERN + 1) * pattern
    rows = problem.rows.map(_side_by_side, common + widths[0], problem.mass.rows, *row_parts, lasting=True)
    cols = np.empty((n, common + widths[1]), dtype)
    for some in slices_of(cols):
        own = [] if given[1] is None else [given[1].of_lines(some)]
        _side_by_side(cols[some], problem.mass.cols[some], *(part.cols[some] for part in parts), *own)
    problem.features = Pair(rows, cols)
    problem.feature_grams = [gram for (gram,) in problem.sum(_gram, problem.features)]


def add_ridge_features(
    problem: PenalisedProblem, given: tuple[GivenFeatures | None, GivenFeatures | None]
) -> None:
    """Set ``problem.features`` as ``RidgeCentres`` takes them."""
    add_features(problem, False, None, given, 0)
    assert problem.features is not None
    rows, cols = problem.features
    wide = np.empty((len(cols), 2 * cols.shape[1]), cols.dtype)
    _with_rooted(wide, cols, problem.mass.cols)
    width = 2 * len(problem.feature_grams[0])
    problem.features = Pair(
        problem.rows.map(_with_rooted, width, rows, problem.mass.rows, lasting=True), wide
    )
    problem.feature_grams = [gram for (gram,) in problem.sum(_gram, problem.features)]


def ridge_centres(problem: PenalisedProblem) -> tuple[RidgeCentres | None, ...]:
    """The centres of each side that has more features than the constant."""
    grams = problem.feature_grams or [np.empty((0, 0))] * 2
    return tuple(RidgeCentres.of(gram, problem.lanes.width) if len(gram) > 2 else None for gram in grams)


def regressions(
    problem: PenalisedProblem, pattern: bool, given: bool
) -> tuple[CentreRegression, CentreRegression]:
    """Each side's regression on those of the problem's features that are asked for."""
    width = 0 if problem.pattern is None else PATTERN + 1
    rows, cols = (CentreRegression.of(gram, width, pattern, given) for gram in problem.feature_grams)
    return rows, cols


def left_vectors(out: np.ndarray, features: np.ndarray, whitening: np.ndarray) -> None:
    """Write the pattern's left singular vectors for a block of rows, from their features."""
    roots = np.exp(features[:, 1 + PATTERN, None] / 2)
    np.matmul(features[:, 1 : 1 + PATTERN] * roots, whitening.astype(out.dtype), out=out)


def _basis(problem: PenalisedProblem, seed: int) -> np.ndarray:
    basis = random_lanes(
        np.random.default_rng([seed, PATTERN]), len(problem.mass.cols), PATTERN, problem.lanes.dtype
    )
    for _ in range(_ROUNDS):
        (image, _), _ = problem.rows.sweep(Pass("pattern", _pattern_sums, (basis, False)))
        basis = orthonormalised(layout.padded(image, PATTERN, basis.dtype))
    return basis


def _pattern_sums(block: BlockData, V: np.ndarray, features: bool) -> Sums:
    """``BᵀB V``; with ``features``, also the columns' counts, and the rows' features as the output."""
    entries, image = block.entries, block.zeros(V.shape, V.dtype)
    sums = layout.empty((entries.rows if features else 0, PATTERN), V.dtype)
    pattern_step(entries.pattern(), V, image, sums)
    if not features:
        return image, np.empty(0)
    block.out[:] = pattern_features(sums, np.diff(entries.indptr))
    counts = block.zeros((len(V),), np.float64)
    np.add.at(counts, entries.indices, 1.0)
    return image, counts


def _side_by_side(out: np.ndarray, mass: np.ndarray, *parts: np.ndarray) -> None:
    """Join a constant and the parts. A line without entries gets zeros, to stay out of the regression."""
    np.concatenate([np.ones_like(mass), *parts], axis=1, out=out)
    out[mass[:, 0] == 0] = 0


def _with_rooted(out: np.ndarray, features: np.ndarray, mass: np.ndarray) -> None:
    plain, rooted = np.split(out, 2, axis=1)
    plain[:] = features
    np.multiply(features, np.sqrt(np.maximum(mass, 1)), out=rooted)


def _gram(features: np.ndarray) -> Sums:
    return (precise_gram(features),)
