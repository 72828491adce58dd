"""What a repeated pair means: it is refused, or merged into one entry.

rule           value                                  weight
first, last    that entry's                           that entry's
mean           the mean, weighted if weights exist    the sum, so that the squared error keeps its minimum
sum            the sum                                the mean, so that equal weights stay equal

First and last go by the times if there are any, and otherwise by the order of the input.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InputError
from .blocks import Log, Made, TimedBlock, stored_weights
from .matrix import Block, Events

DEFAULT_DUPLICATES = "auto"
DUPLICATES = (DEFAULT_DUPLICATES, "error", "first", "last", "mean", "sum")


def rule_for(duplicates: Any, implicit: bool) -> str:
    """``duplicates``, with "auto" settled: a log of interactions repeats pairs, and other data should not."""
    if not isinstance(duplicates, str) or duplicates not in DUPLICATES:
        raise InputError(f"duplicates must be one of {', '.join(DUPLICATES)}, not {duplicates!r}.")
    if duplicates == "auto":
        return "sum" if implicit else "error"
    return duplicates


class RepeatedPair(InputError):
    """In positions, since a worker does not have the ids."""

    def __init__(self, row: int, col: int, values: list[float]) -> None:
        super().__init__(row, col, values)
        self.row, self.col, self.values = row, col, values


def merged(log: Log, first_row: int, duplicates: str, weight_unit: float | None) -> Made:
    """The block that has one entry for each pair of the log. It may reorder the log's arrays."""
    again = np.zeros(len(log.indices) + 1, bool)  # whether line k has the pair of line k - 1
    np.equal(log.indices[1:], log.indices[:-1], out=again[1:-1])
    again[log.indptr] = False
    repeats = bool(again.any())
    if repeats and duplicates == "error":
        k = int(again.argmax())
        row = int(np.searchsorted(log.indptr, k, side="right")) - 1
        raise RepeatedPair(first_row + row, int(log.indices[k]), log.values[k - 1 : k + 1].tolist())
    if repeats and log.times is not None:
        _sort_by_time(log, again, keep_ties=duplicates in ("first", "last"))
    weights = log.weights
    if weights is not None and weight_unit is not None and weights.dtype != np.float32:
        weights = stored_weights(weights, weight_unit)
    block = Block(log.indptr, log.indices, log.values, weights)
    if not repeats:
        return block if log.times is None else TimedBlock(block, Events(log.times, weights=log.weights))
    starts = np.flatnonzero(~again)  # of each pair, and the end of the last
    counts = np.subtract(starts[1:], starts[:-1], out=np.empty(len(starts) - 1, np.uint32), casting="unsafe")
    block = _one_for_each_pair(block, again, starts, counts, duplicates)
    if log.times is None:
        return block
    return TimedBlock(block, Events(log.times, counts, log.values, log.weights))


def _sort_by_time(log: Log, again: np.ndarray, keep_ties: bool) -> None:
    """Order each pair's events. Ties go by value and weight, unless the input's order is to decide."""
    arrays = [array for array in (log.times, log.values, log.weights) if array is not None]
    keys = arrays[:1] if keep_ties else arrays
    tied, unsorted = np.flatnonzero(again), []
    for key in keys:
        this, before = key[tied], key[tied - 1]
        unsorted.append(tied[this < before])
        tied = tied[this == before]
    if not any(map(len, unsorted)):
        return
    pairs = np.cumsum(~again[:-1], dtype=np.uint32)
    chosen = np.zeros(int(pairs[-1]) + 1, bool)
    chosen[pairs[np.concatenate(unsorted)]] = True
    members = np.flatnonzero(chosen[pairs])
    order = members[np.lexsort([*(key[members] for key in keys[::-1]), pairs[members]])]
    for array in arrays:
        array[members] = array[order]


def _one_for_each_pair(
    block: Block, again: np.ndarray, starts: np.ndarray, counts: np.ndarray, duplicates: str
) -> Block:
    indptr, indices, values, weights = block
    kept = starts[1:] - 1 if duplicates == "last" else starts[:-1]
    result = Block(
        np.searchsorted(starts, indptr),
        indices[kept],
        values[kept] if duplicates in ("first", "last") else values[kept].astype(np.float64, copy=False),
        None if weights is None else weights[kept],
    )
    if duplicates in ("first", "last"):
        return result
    repeated, members = np.flatnonzero(counts > 1), again[:-1] | again[1:]
    sizes = counts[repeated].astype(np.int64)
    bounds = np.append(0, np.cumsum(sizes))  # of each repeated pair among the members
    group, shares = values[members], None if weights is None else weights[members]
    if duplicates == "sum" and shares is None and _sum_exactly(group):
        group = group.astype(np.float64)
    else:
        group, shares = _ascending(group, shares, sizes)
    result.values[repeated] = _sums(group, bounds) if duplicates == "sum" else _means(group, shares, bounds)
    if result.weights is not None and shares is not None:
        result.weights[repeated] = _sums(shares, bounds) / (sizes if duplicates == "sum" else 1)
    return result


def _sum_exactly(values: np.ndarray) -> bool:
    """Whether these are counts, whose sum is the same in any order."""
    return float(np.abs(values).max()) * len(values) < 2**53 and bool((np.rint(values) == values).all())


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
