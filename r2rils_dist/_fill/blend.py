"""The weights of the corrections, from a regression on held-out gaps.

A correction's weight is linear in the conditions of a gap: how blind its row is, and how near the known
cells are in each neighbourhood. A neighbourhood is used only if it gains beyond doubt in cross-validation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .terms import Terms

FOLDS = 16
_PENALTIES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # beside each term's own sum of squares
_LEAST_GAIN = 0.004  # of the squared error
_LEAST_T = 2.5  # the gain over its standard error among the folds
_ROWS = 1 << 14  # of the design, at a time


class Blend(NamedTuple):
    used: list[int]  # positions among the neighbourhoods
    weights: np.ndarray  # by correction and by condition
    least: np.ndarray  # of each condition: a gap deeper than all held-out ones counts as the deepest of those

    def correction(self, terms: Sequence[Terms], blind: np.ndarray) -> np.ndarray:
        """What to add to the low-rank fill. ``terms`` are those of the neighbourhoods in use."""
        total, weights = np.zeros_like(blind), self.weights.astype(blind.dtype)
        least = self.least.astype(blind.dtype)[:, None]
        for start in range(0, len(blind) if terms else 0, _ROWS):
            corrections, conditions = _factors(terms, blind, slice(start, start + _ROWS))
            np.maximum(conditions, least, out=conditions)
            total[start : start + _ROWS] = np.einsum("kc,kc->c", weights @ conditions, corrections)
        return total


def _factors(terms: Sequence[Terms], blind: np.ndarray, cells: slice | np.ndarray) -> tuple[np.ndarray, ...]:
    conditions = [
        np.ones_like(blind[cells]),
        blind[cells],
        *(x[cells] for each in terms for x in each.nearness),
    ]
    return np.array([x[cells] for each in terms for x in each.corrections]), np.array(conditions)


def fit_blend(
    terms: Sequence[Terms], blind: np.ndarray, errors: np.ndarray, units: np.ndarray, folds: np.ndarray
) -> tuple[Blend, np.ndarray]:
    """The blend that best predicts the low-rank fill's ``errors``, and what it leaves of them out of fold.

    An error counts in its own one of the ``units``.
    """
    blend, left = Blend([], np.empty((0, 2)), np.zeros(2)), errors
    members = [cells for k in range(FOLDS) if len(cells := np.flatnonzero(folds == k))]
    if not terms or len(members) < 4 or not errors.any():
        return blend, left
    grams = np.array([_gram(terms, blind, errors, units, cells) for cells in members])
    of_corrections = np.repeat(np.arange(len(terms)), [len(each.corrections) for each in terms])
    of_conditions = np.repeat(np.arange(-1, len(terms)), [2, *(len(each.nearness) for each in terms)])
    losses, by_fold = grams[:, -1, -1], None
    while len(blend.used) < len(terms):
        trials = []
        for k in sorted(set(range(len(terms))) - set(blend.used)):
            used = sorted([*blend.used, k])
            rows, columns = np.isin(of_corrections, used), np.isin(of_conditions, [-1, *used])
            chosen = np.append(np.flatnonzero(np.outer(rows, columns)), -1)
            own = grams[:, chosen[:, None], chosen]
            tried = min((_validated(own, penalty) for penalty in _PENALTIES), key=lambda each: each[0].sum())
            if _gains(tried[0], losses):
                trials.append((tried[0], used, tried[1].reshape(-1, rows.sum(), columns.sum())))
        if not trials:
            break
        losses, used, by_fold = min(trials, key=lambda trial: trial[0].sum())
        least = [1, 0, *(x.min() for k in used for x in terms[k].nearness)]
        blend = Blend(used, by_fold[-1], np.array(least))
    if by_fold is not None:
        left = errors.copy()
        for cells, weights in zip(members, by_fold, strict=False):
            corrections, conditions = _factors([terms[k] for k in blend.used], blind, cells)
            left[cells] -= np.einsum("kc,kc->c", weights @ conditions, corrections)
    return blend, left


def _gram(
    terms: Sequence[Terms], blind: np.ndarray, errors: np.ndarray, units: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Of every correction times every condition, and last of the errors."""
    total: np.ndarray | float = 0.0
    for part in np.array_split(cells, -(-len(cells) // _ROWS)):
        corrections, conditions = (each.astype(np.float64) for each in _factors(terms, blind, part))
        design = np.vstack([(corrections[:, None] * conditions).reshape(-1, len(part)), errors[part]])
        design /= units[part]
        total = total + design @ design.T
    return np.asarray(total)


def _validated(grams: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """Each fold's loss under weights from the others; and those weights, followed by the ones from all."""
    total = grams.sum(axis=0)
    others, sizes = np.concatenate([total - grams, total[None]]), np.diag(total)[:-1]
    # A term that the held-out gaps hardly show must not get a large weight for being small there.
    ridge = penalty * sizes + 1e-5 * total[-1, -1]
    weights = np.linalg.solve(others[:, :-1, :-1] + np.diag(ridge), others[:, :-1, -1:])[..., 0]
    signed = np.column_stack([weights[:-1], -np.ones(len(grams))])
    return np.einsum("fi,fij,fj->f", signed, grams, signed), weights


def _gains(losses: np.ndarray, before: np.ndarray) -> bool:
    """By each fold's relative gain, so that one fold of large errors does not decide alone."""
    gains = (before - losses) / np.maximum(before + losses, np.finfo(float).tiny)
    certain = gains.mean() > _LEAST_T * gains.std(ddof=1) / np.sqrt(len(gains))
    return bool(certain and losses.sum() < (1 - _LEAST_GAIN) * before.sum())
