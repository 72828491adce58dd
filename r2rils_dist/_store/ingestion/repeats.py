"""The repeated pairs of a sorted block: refused, or merged into one entry each.

rule           value                                  weight
first, last    that entry's                           that entry's
mean           the mean, weighted if weights exist    the sum, so that the squared error keeps its minimum
sum            the sum                                the mean, so that equal weights stay equal
"""

from __future__ import annotations

import numpy as np

from ..._errors import InputError
from ..matrix import Block


class RepeatedPair(InputError):
    """In positions, since a worker does not have the ids."""

    def __init__(self, row: int, col: int, values: list[float]) -> None:
        super().__init__(row, col, values)
        self.row, self.col, self.values = row, col, values


def without_repeats(block: Block, first_row: int, duplicates: str) -> Block:
    indptr, indices, values, weights = block
    again = np.zeros(len(indices) + 1, bool)  # whether entry k has the pair of entry k - 1
    np.equal(indices[1:], indices[:-1], out=again[1:-1])
    again[indptr] = False
    if not again.any():
        return block
    if duplicates == "error":
        k = int(again.argmax())
        row = int(np.searchsorted(indptr, k, side="right")) - 1
        raise RepeatedPair(first_row + row, int(indices[k]), values[k - 1 : k + 1].tolist())
    kept = ~(again[1:] if duplicates == "last" else again[:-1])
    merged = Block(
        indptr - np.searchsorted(np.flatnonzero(again), indptr),
        indices[kept],
        values[kept] if duplicates in ("first", "last") else values[kept].astype(np.float64, copy=False),
        None if weights is None else weights[kept],
    )
    if duplicates in ("mean", "sum"):
        repeated = again[1:][kept]
        members = again[:-1] | again[1:]
        starts = np.flatnonzero(np.append(kept[members], True))  # of each repeated pair among the members
        sizes = np.diff(starts)
        group, shares = _ascending(values[members], None if weights is None else weights[members], sizes)
        found = _sums(group, starts) if duplicates == "sum" else _means(group, shares, starts)
        merged.values[repeated] = found
        if merged.weights is not None and shares is not None:
            merged.weights[repeated] = _sums(shares, starts) / (sizes if duplicates == "sum" else 1)
    return merged


def _ascending(
    values: np.ndarray, weights: np.ndarray | None, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each pair's entries in ascending order, so that the input's order leaves no trace in their sum."""
    if weights is None and values.min() == values.max():  # as in a log of clicks
        return values.astype(np.float64), None
    pairs = np.repeat(np.arange(len(sizes)), sizes)
    order = np.lexsort((values, pairs) if weights is None else (weights, values, pairs))
    return values[order].astype(np.float64), None if weights is None else weights[order].astype(np.float64)


def _sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.add.reduceat(values, starts[:-1])
    if not np.isfinite(sums).all():
        raise InputError("The sum of a repeated pair's values is above 1.8e308. Scale the values down.")
    return sums


def _means(values: np.ndarray, weights: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
    firsts, sizes = starts[:-1], np.diff(starts)
    with np.errstate(over="ignore", invalid="ignore"):
        if weights is not None:
            means = np.add.reduceat(values * (weights / _sums(weights, starts).repeat(sizes)), firsts)
        else:
            means = np.add.reduceat(values, firsts) / sizes
            if not (finite := np.isfinite(means)).all():
                means = np.where(finite, means, np.add.reduceat(values / sizes.repeat(sizes), firsts))
    return means.clip(values[firsts], values[starts[1:] - 1])  # equal values stay exact
